"""Type aliases, and the choice between NumPy and JAX."""

import os
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ArrayLike: TypeAlias = float | np.floating | Sequence[float] | Sequence[Sequence[float]] | np.ndarray | Array
"""Numbers as a caller may give them: a number, nested lists, or a NumPy or JAX array."""

Values: TypeAlias = np.ndarray | Array
"""Numbers that are kept in NumPy while they are concrete, and are JAX's under a transformation."""

FilePath: TypeAlias = str | os.PathLike[str]
Tree = TypeVar("Tree")
_CONCRETE_TYPES = {float, int, bool, np.float64, np.bool_, np.ndarray}

if TYPE_CHECKING:
    Given = TypeVar("Given")
    Held = TypeVar("Held")

    class Converted(Generic[Given, Held]):
        """Tells a type checker that a constructor takes one type for a field, and stores another."""

        def __get__(self, instance: object, owner: type | None = None) -> Held: ...
        def __set__(self, instance: object, value: Given) -> None: ...

    Numbers: TypeAlias = Converted[ArrayLike, Array]
    OptionalNumbers: TypeAlias = Converted[ArrayLike | None, Array | None]
    Times: TypeAlias = Converted[ArrayLike, tuple[float, ...]]
else:
    Numbers = ArrayLike
    """A field that is given as `ArrayLike`, and held as an array."""
    OptionalNumbers = ArrayLike | None
    Times = ArrayLike
    """A field that is given as a list of years, and held as a tuple."""


def is_traced(*trees: object) -> bool:
    """Whether any leaf belongs to a running `jit`, `vmap` or `grad`."""
    leaf_types = set(map(type, jax.tree_util.tree_leaves(trees))) - _CONCRETE_TYPES
    return bool(leaf_types) and any(issubclass(leaf_type, jax.core.Tracer) for leaf_type in leaf_types)


def namespace(*trees: object) -> ModuleType:
    """NumPy for concrete values, which keeps them concrete even inside a caller's `jit`; otherwise `jax.numpy`."""
    return jnp if is_traced(*trees) else np


def nan_where(failed: Values | np.bool_ | bool) -> Array:
    """A factor of NaN or 1. Multiplying by it spoils the derivatives too, which selecting NaN would leave at 0."""
    return namespace(failed).where(failed, np.nan, 1.0)


def without_gradient(values: Tree) -> Tree:
    """As `lax.stop_gradient`, but concrete values stay in NumPy."""
    return jax.lax.stop_gradient(values) if is_traced(values) else values
