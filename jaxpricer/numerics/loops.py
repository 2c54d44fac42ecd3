"""Loops that stay cheap under `vmap` and for a single step, and that pass `shard_map`'s type checks."""

import math
from collections.abc import Callable
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

State = TypeVar("State")
Item = TypeVar("Item")
Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable)


def _evenly_varying(step: Callable[[State, Item], State], state: State, item: Item) -> State:
    """Under `shard_map`, a loop's state must start as varying over each device axis that its step makes it vary on."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return state
    while True:
        following = jax.eval_shape(step, state, item)
        missing = jax.tree.map(lambda new, old: _varying_axes(new) - _varying_axes(jax.typeof(old)), following, state)
        if not any(jax.tree.leaves(missing)):
            return state
        state = jax.tree.map(lambda leaf, axes: lax.pcast(leaf, tuple(axes), to="varying"), state, missing)


def _varying_axes(array_type: jax.ShapeDtypeStruct) -> frozenset[str]:
    return frozenset() if array_type.manual_axis_type is None else array_type.manual_axis_type.varying


def varying_as(start: Array, inputs: object) -> Array:
    """Under `shard_map`, it varies over every device axis that any input does, as a branch on it may need."""
    axes = frozenset().union(*(_varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(inputs)))
    missing = tuple(axes - _varying_axes(jax.typeof(start)))
    return lax.pcast(start, missing, to="varying") if missing else start


def _first(items: Item) -> Item:
    return jax.tree.map(lambda leaf: leaf[0], items)


def recomputed(function: Function) -> Function:
    """`jax.checkpoint`, for the body of a loop. With `jit` off it is left out, so that the body sees real numbers."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function
    return cast(Function, jax.checkpoint(function, prevent_cse=False))


def scan(
    step: Callable[[State, Item], tuple[State, Output]], state: State, items: Item, reverse: bool = False
) -> tuple[State, Output]:
    """`lax.scan`."""
    if len(jax.tree.leaves(items)[0]) == 1:
        state, output = step(state, _first(items))
        return state, jax.tree.map(lambda leaf: leaf[None], output)
    state = _evenly_varying(lambda state, items: step(state, _first(items))[0], state, items)
    return lax.scan(step, state, items, reverse=reverse)


def fold(step: Callable[[State, Item], State], state: State, items: Item, reverse: bool = False) -> State:
    """Apply `step` along the first axis of `items`. Compile time does not grow with their number."""
    return scan(lambda state, item: (step(state, item), None), state, items, reverse)[0]


def fold_skipping(
    is_needed: Callable[[Item], Array], step: Callable[[State, Item], State], state: State, items: Item, reverse: bool
) -> State:
    """As `fold`, but past any item for which no flag of `is_needed` is set. Its step must then change nothing."""
    if len(jax.tree.leaves(items)[0]) == 1:
        return step(state, _first(items))

    def step_if_needed(state: State, item: Item) -> State:
        return lax.cond(anywhere(is_needed(item)), step, lambda same, _: same, state, item)

    state = _evenly_varying(lambda state, items: step(state, _first(items)), state, items)
    return fold(step_if_needed, state, items, reverse)


def count_up(low: int | Array, high: int | Array, step: Callable[[Array, State], State], state: State) -> State:
    """`lax.fori_loop`."""
    state = _evenly_varying(lambda state, turn: step(turn, state), state, jnp.asarray(low + 0 * high))
    return lax.fori_loop(low, high, step, state)


def count_up_reversibly(count: Array, most: int, step: Callable[[Array, State], State], state: State) -> State:
    """`count_up` from 0, for reverse mode, which needs a loop of fixed length. The turns past `count` are skipped."""

    def unless_finished(state: State, turn: Array) -> State:
        return lax.cond(turn < count, step, lambda _, same: same, turn, state)

    state = _evenly_varying(lambda state, turn: step(turn, state), state, 0 * count)
    return fold(recomputed(unless_finished), state, jnp.arange(most))


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set in any member of a `vmap`, where a batched `cond` would run both branches."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def repeat_while(
    goes_on: Callable[[State], Array], step: Callable[[State, Array], State], state: State, most: int, reversible: bool
) -> State:
    """Apply `step`, with the turn's number as a float, while any flag of `goes_on` is set, and at most `most` times."""
    state = _evenly_varying(step, state, jnp.zeros(()))
    if reversible:
        return _repeat_reversibly(goes_on, step, state, most)

    def is_unfinished(carry: tuple[State, Array]) -> Array:
        state, turn = carry
        return anywhere(goes_on(state)) & (turn < most)

    def advance(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, turn = carry
        return step(state, turn), turn + 1

    return lax.while_loop(is_unfinished, advance, (state, jnp.zeros(())))[0]


def _repeat_reversibly(
    goes_on: Callable[[State], Array], step: Callable[[State, Array], State], state: State, most: int
) -> State:
    """Reverse-mode derivatives need a loop of fixed length. It has two levels, so idle turns are skipped in runs."""

    def unless_finished(work: Callable[[State, Array], State]) -> Callable[[State, Array], State]:
        def guarded(state: State, turns: Array) -> State:
            is_unfinished = anywhere(goes_on(state)) & (turns.min() < most)
            return lax.cond(is_unfinished, work, lambda same, _: same, state, turns)

        return guarded

    # Checkpoints on both sides of the branch keep an idle turn from filling arrays of zeros for the backward pass.
    one_turn = recomputed(unless_finished(recomputed(step)))
    one_run = unless_finished(lambda state, turns: fold(one_turn, state, turns))
    run_length = math.ceil(math.sqrt(2 * most))
    runs = np.arange(float(run_length * math.ceil(most / run_length))).reshape(-1, run_length)
    return fold(one_run, state, jnp.asarray(runs))
