"""Loops and branches that stay cheap under `vmap` and for a single step."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Carry = TypeVar("Carry")


def chain(step: Callable[[Carry, Any], Carry], carry: Carry, items: Any, reverse: bool = False) -> Carry:
    """Fold `step` over the first axis of `items`. Compile time does not grow with their number."""
    if len(jax.tree.leaves(items)[0]) == 1:
        return step(carry, jax.tree.map(lambda leaf: leaf[0], items))
    return lax.scan(lambda state, item: (step(state, item), None), carry, items, reverse=reverse)[0]


def pointwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function whose each result depends only on the same place along its arguments' last axis.

    One reverse pass then gives every slope, however many directions are asked for.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(function, *primals)
        slopes = pull_back(jnp.ones_like(value))
        changes = [(a * b).reshape(-1, len(value)).sum(0) for a, b in zip(slopes, tangents, strict=True)]
        return value, sum(changes[1:], changes[0])

    return wrapped


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set in any member of a `vmap`, where a batched `cond` would run both branches."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def repeat(
    step: Callable[[Carry, Array], Carry], goes_on: Callable[[Carry], Array], carry: Carry, most: int, reversible: bool
) -> Carry:
    """Apply `step`, with the turn's number, while any flag of `goes_on` is set, and at most `most` times.

    Reverse-mode derivatives need a loop of fixed length. It has two levels, so that idle turns are skipped in runs.
    """
    if not reversible:
        return lax.while_loop(
            lambda state: anywhere(goes_on(state[0])) & (state[1] < most),
            lambda state: (step(state[0], state[1]), state[1] + 1),
            (carry, jnp.zeros(())),
        )[0]

    # Checkpoints on both sides of the branch keep an idle turn from filling arrays of zeros for the backward pass.
    single = jax.checkpoint(step, prevent_cse=False)

    def over(body: Callable[[Carry, Array], Carry], state: Carry, turns: Array) -> Carry:
        def maybe(state: Carry, turn: Array) -> Carry:
            return lax.cond(anywhere(goes_on(state)) & (turn.min() < most), body, lambda same, _: same, state, turn)

        return chain(jax.checkpoint(maybe, prevent_cse=False) if body is single else maybe, state, turns)

    run = math.ceil(math.sqrt(2 * most))
    turns = np.arange(float(run * math.ceil(most / run))).reshape(-1, run)
    return over(lambda state, some: over(single, state, some), carry, jnp.asarray(turns))


@jax.custom_jvp
def settle(values: Array) -> Array:
    """The same real values, computed once.

    XLA on a CPU repeats a chain of cheap operations in every kernel that uses its result, but never a division.
    """
    return values / lax.optimization_barrier(np.float64(1))


settle.defjvps(lambda tangent, *_: tangent)


def store(tree: Carry) -> Carry:
    """As `settle`, for arrays of any type and for their derivatives too, at the cost of a copy.

    Nothing is fused across a branch. The branch that is never taken only has to be one that XLA cannot turn into
    a `select`. Without this, second derivatives make kernels so large that they take minutes to compile.
    """

    def branch(tree: Carry) -> Carry:
        return lax.cond(lax.optimization_barrier(np.True_), lambda same: same, reverse, tree)

    def reverse(tree: Carry) -> Carry:
        return jax.tree.map(lambda leaf: lax.rev(leaf, range(leaf.ndim)), tree)

    return lax.platform_dependent(tree, cpu=branch, default=lambda same: same)
