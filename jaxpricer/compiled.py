"""Kernels compiled for bare calls."""

import contextlib
import enum
import functools
import threading
import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache

from jaxpricer import kernel_cache

Result = TypeVar("Result")

_MOST_KEPT = 96  # each is mapped into memory in many parts, and the system limits the number of maps
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_POLL_SECONDS = 3e-4
_TRACING = threading.RLock()  # threads gain nothing by tracing together, but one can compile while the next traces


class Work(enum.Enum):
    """How a CPU does best to compile a kernel. JAX 0.11 and later have only the ordinary way."""

    ORDINARY = enum.auto()
    SMALL = enum.auto()
    """Too little to share among threads. The function returns a tuple of arrays."""
    INTRICATE = enum.auto()
    """Many operations on short arrays. XLA's older emitters compile them a third sooner, into code as fast."""


@jax.tree_util.register_static
class compiled(Generic[Result]):
    """As `jax.jit`, but concrete arguments give concrete results even inside a trace, and may use the disk cache.

    `work` is given the arguments' shapes.
    """

    def __init__(self, function: Callable[..., Result], work: Callable[..., Work] = lambda *_: Work.ORDINARY) -> None:
        functools.update_wrapper(self, function)
        self.function, self.work, self._traced = function, work, jax.jit(function)

    def __call__(self, *arguments: Any) -> Result:
        leaves, tree = jax.tree_util.tree_flatten(arguments)
        # Passing an array costs as much as a small kernel, so single numbers go as one.
        numbers, arrays, kinds = [], [], list[Any]()
        for leaf in leaves:
            if not isinstance(leaf, float):
                if isinstance(leaf, jax.core.Tracer):
                    return self._traced(*arguments)
                leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
                if leaf.shape or leaf.dtype != np.float64:
                    arrays.append(leaf)
                    kinds.append((leaf.shape, leaf.dtype, _place(leaf)))
                    continue
            numbers.append(leaf)
            kinds.append(None)
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        return _executable(self, tree, tuple(kinds), device)(np.array(numbers), *arrays)

    def __repr__(self) -> str:
        return f"compiled({self.function.__module__}.{self.function.__qualname__})"


def _place(array: Any) -> Any:
    return array.sharding if getattr(array, "committed", False) else None


@functools.lru_cache(_MOST_KEPT)
def _executable(kernel: compiled[Any], tree: Any, kinds: tuple[Any, ...], device: Any) -> Callable[..., Any]:
    @functools.wraps(kernel.function)
    def unpacked(numbers: jax.Array, *arrays: jax.Array) -> Any:
        singles, others = iter(jnp.unstack(numbers)), iter(arrays)
        return kernel.function(*tree.unflatten([next(others if kind else singles) for kind in kinds]))

    each = [kind and jax.ShapeDtypeStruct(*kind[:2], sharding=kind[2]) for kind in kinds]
    shapes = jax.ShapeDtypeStruct((kinds.count(None),), float), *(shape for shape in each if shape is not None)
    work = kernel.work(*tree.unflatten(each)) if jax.default_backend() == "cpu" else None
    return kernel_cache.fetch(kernel.function, (tree, kinds, device), lambda: _compile(unpacked, shapes, work))


register_backend_cache(_executable, "jaxpricer's kernels")  # for `jax.clear_caches`


def _compile(function: Callable[..., Any], shapes: tuple[Any, ...], work: Work | None) -> Any:
    @functools.wraps(function)
    def as_one_routine(*arguments: Any) -> Any:
        """Marked as XLA marks its own small loops, which it then runs on one thread. Later versions ignore the mark."""
        from jax.experimental.xla_metadata import set_xla_metadata

        (first, *rest), tree = jax.tree.flatten(jax.jit(function)(*arguments))
        return jax.tree.unflatten(tree, [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest])

    def lower(function: Callable[..., Any]) -> Any:
        with _TRACING:
            return jax.jit(function).lower(*shapes)

    has_choice = jax.__version_info__ < (0, 11)
    if work is Work.SMALL and has_choice:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # some operations cannot be part of one
            return lower(as_one_routine).compile(_CPU_OPTIONS | _NO_LIBRARY_CALLS)
    options = _CPU_OPTIONS | _OLDER_EMITTERS if work is Work.INTRICATE and has_choice else _CPU_OPTIONS
    return lower(function).compile(options if work else None)


def poll(result: Any) -> jax.Array:
    """Waking a thread that sleeps takes half as long as a small kernel, so the caller's stays awake for a moment."""
    end = time.perf_counter() + _POLL_SECONDS
    while not isinstance(result, jax.core.Tracer) and not result.is_ready() and time.perf_counter() < end:
        pass
    return result
