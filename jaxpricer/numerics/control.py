"""Loops and branches that stay cheap under `vmap` and for a single step."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax

Carry = TypeVar("Carry")


def chain(step: Callable[[Carry, Any], Carry], carry: Carry, items: Any, reverse: bool = False) -> Carry:
    """Fold `step` over the first axis of `items`. Compile time does not grow with their number."""
    if len(jax.tree.leaves(items)[0]) == 1:
        return step(carry, jax.tree.map(lambda leaf: leaf[0], items))
    return lax.scan(lambda state, item: (step(state, item), None), carry, items, reverse=reverse)[0]


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """Whether any flag is set in any member of a `vmap`, where a batched `cond` would run both branches."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False
