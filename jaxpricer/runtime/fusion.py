"""Barriers against XLA's fusion on a CPU, which would otherwise repeat work in every loop that uses its result."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Tree = TypeVar("Tree")


@jax.custom_jvp
def fusion_barrier(values: Array) -> Array:
    """The same real values, computed once. XLA copies chains of cheap operations, but never a division.

    The divisor is a whole array, since XLA would multiply by the reciprocal of a single number.
    """
    return values / lax.optimization_barrier(jnp.ones(values.shape))


fusion_barrier.defjvps(lambda tangent, *_: tangent)


def materialise(tree: Tree) -> Tree:
    """As `fusion_barrier`, for arrays of any type and for their derivatives too.

    Nothing is fused across a branch. The branch that is never taken keeps XLA from making a `select` of it, and has
    nothing to compile. Without this, second derivatives make programs so large that they take minutes to compile.
    """

    def through_a_branch(tree: Tree) -> Tree:
        return lax.cond(lax.optimization_barrier(np.True_), _unchanged, _never_taken, tree)

    return lax.platform_dependent(tree, cpu=through_a_branch, default=_unchanged)


def _never_taken(tree: Tree) -> Tree:
    """A barrier for each array, since under `shard_map` a shared one would make all vary as any does."""
    return jax.tree.map(lax.optimization_barrier, tree)


def _unchanged(tree: Tree) -> Tree:
    return tree
