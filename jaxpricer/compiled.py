"""Kernels compiled for bare calls."""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpricer import kernel_cache

Result = TypeVar("Result")

_MOST_KEPT = 64  # of one function: each is mapped into memory, and the system limits the number of maps
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}


@jax.tree_util.register_static
class compiled(Generic[Result]):
    """As `jax.jit`, but concrete arguments give concrete results even inside a trace, and may use the disk cache."""

    def __init__(self, function: Callable[..., Result]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._traced = function, jax.jit(function)
        self._executable = functools.lru_cache(_MOST_KEPT)(self._find)

    def __call__(self, *arguments: Any) -> Result:
        leaves, tree = jax.tree_util.tree_flatten(arguments)
        # Passing an array costs as much as a small kernel, so single numbers go as one.
        numbers, arrays, kinds = [], [], list[Any]()
        for leaf in leaves:
            if not isinstance(leaf, float | np.ndarray):
                if isinstance(leaf, jax.core.Tracer):
                    return self._traced(*arguments)
                leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
            if isinstance(leaf, float) or (leaf.shape == () and leaf.dtype == np.float64):
                numbers.append(float(leaf))
                kinds.append(None)
            else:
                arrays.append(leaf)
                kinds.append((leaf.shape, leaf.dtype, leaf.sharding if getattr(leaf, "committed", False) else None))
        return self._executable(tree, tuple(kinds), jax.config.jax_default_device)(np.array(numbers), *arrays)

    def __repr__(self) -> str:
        return f"compiled({self._function.__module__}.{self._function.__qualname__})"

    def _find(self, *signature: Any) -> Any:
        return kernel_cache.fetch(self._function, signature, lambda: self._compile(*signature[:2]))

    def _compile(self, tree: Any, kinds: tuple[Any, ...]) -> Any:
        def unpacked(numbers: jax.Array, *arrays: jax.Array) -> Result:
            singles, others = iter(jnp.unstack(numbers)), iter(arrays)
            return self._function(*jax.tree.unflatten(tree, [next(others if kind else singles) for kind in kinds]))

        unpacked.__name__ = self._function.__name__
        arrays = [jax.ShapeDtypeStruct(shape, dtype, sharding=place) for shape, dtype, place in filter(None, kinds)]
        lowered = jax.jit(unpacked).lower(jax.ShapeDtypeStruct((kinds.count(None),), float), *arrays)
        return lowered.compile(_CPU_OPTIONS if jax.default_backend() == "cpu" else None)
