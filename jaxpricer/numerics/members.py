"""`vmap` as a loop, for work that a CPU does faster one member at a time."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

Leading = TypeVar("Leading")
Rest = TypeVar("Rest")
Result = TypeVar("Result")


def one_at_a_time(function: Callable[[Leading, Rest], Result], leading: Leading, rest: Rest) -> Result:
    """`function(leading, rest)`, which a `vmap` over `leading` runs in turn. It must close over no tracer.

    Side by side, each member would take as many turns of every loop as the slowest, and they would outgrow the cache.
    Derivatives are those of the plain function, since a custom `vmap` has no reverse mode.
    """
    leaves, structure = jax.tree.flatten((leading, rest))
    leading_count = len(jax.tree.leaves(leading))

    def plain(*leaves: Array) -> Result:
        return function(*jax.tree.unflatten(structure, leaves))

    in_turn = jax.custom_batching.custom_vmap(plain)

    @in_turn.def_vmap
    def batched(size: int, is_batched: list[bool], *leaves: Array) -> tuple[Result, Result]:
        own = [leaf for leaf, flag in zip(leaves, is_batched, strict=True) if flag]

        def member(own: list[Array]) -> Result:
            return in_turn(*_merged(leaves, is_batched, own))

        def shared(own: list[Array]) -> Result:
            return plain(*_merged(leaves, is_batched, own))

        found = lax.map(member, own) if any(is_batched[:leading_count]) else jax.vmap(shared)(own)
        return found, jax.tree.map(lambda _: True, found)

    differentiable = jax.custom_jvp(lambda *leaves: in_turn(*leaves))

    def with_slopes(leaves: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Result, Result]:
        moves = [not isinstance(each, SymbolicZero) and each.dtype != jax.dtypes.float0 for each in tangents]
        own, directions = ([each for each, flag in zip(row, moves, strict=True) if flag] for row in (leaves, tangents))
        return jax.jvp(lambda own: plain(*_merged(leaves, moves, own)), (own,), (directions,))

    differentiable.defjvp(with_slopes, symbolic_zeros=True)
    return differentiable(*(leaf if isinstance(leaf, np.ndarray) else jnp.asarray(leaf) for leaf in leaves))


def _merged(leaves: Sequence[Array], is_replaced: Sequence[bool], others: Sequence[Array]) -> list[Array]:
    replacements = iter(others)
    return [next(replacements) if flag else leaf for leaf, flag in zip(leaves, is_replaced, strict=True)]
