"""Kernels: the functions that are compiled as a whole, and how an eager call reaches their code."""

import dataclasses
import functools
import operator
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from typing import Generic, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.backend import register_backend_cache
from jax.tree_util import PyTreeDef

from jaxpricer.core.knots import ranked_knots
from jaxpricer.runtime import beside, devices
from jaxpricer.runtime.effort import Work
from jaxpricer.runtime.programs import ArrayType, Definition, Program, Signature

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_KEPT = 96  # each is mapped into memory in many parts, and the system limits the number of maps
_POLL_SECONDS = 3e-4
_LOOKING_UP = threading.Lock()
_programs = weakref.WeakValueDictionary[tuple["Kernel", Signature], Program]()
"""Those that any kept entry of `_program_and_knots` uses."""

# The settings of JAX that change what a kernel computes, or where.
_read_settings = operator.attrgetter(
    "jax_default_device", "jax_default_prng_impl", "jax_threefry_partitionable", "jax_default_matmul_precision"
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(Generic[Arguments, Result]):
    """As `jax.jit`, but concrete arguments give concrete results even inside a trace, and use the disk cache."""

    function: Callable[Arguments, Result]
    jitted: Callable[..., Result] = dataclasses.field(compare=False)
    definition: Definition = dataclasses.field(compare=False)

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return self._prepared(arguments)()

    def side_by_side(self, calls: Sequence[tuple[object, ...]]) -> list[Result]:
        """For concrete arguments of a kernel that keeps to one core: a CPU's cores each take some of the calls."""
        prepared = [self._prepared(arguments) for arguments in calls]  # here, where JAX's settings are the caller's
        threads = min(len(calls), devices.cores())
        if threads == 1 or devices.platform() != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return [call() for call in prepared]
        return beside.on_all_cores([lambda call=call: jax.block_until_ready(call()) for call in prepared], threads)  # type: ignore[misc]

    def trace_ahead(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> None:
        """For a call that may yet be needed: all that comes before compiling, if its code is to be quick."""
        if (packed := self._packed(arguments)) is not None:
            packed[0].trace_ahead()

    def _prepared(self, arguments: tuple[object, ...]) -> Callable[[], Result]:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return functools.partial(self.jitted, *jax.tree.map(jnp.asarray, arguments))
        packed = self._packed(arguments)
        if packed is None:
            return functools.partial(self.jitted, *arguments)
        program, arrays = packed
        return functools.partial(program.full_code or program.code(), *arrays)

    def _packed(self, arguments: tuple[object, ...]) -> tuple[Program[Result], list[np.ndarray]] | None:
        """None if any is traced. Passing an array costs as much as a small kernel, so all single numbers go as one."""
        leaves, structure = jax.tree_util.tree_flatten(arguments)
        numbers = []
        arrays = []
        leaf_types: list[ArrayType | None] = []
        for leaf in leaves:
            if not isinstance(leaf, float):
                if isinstance(leaf, jax.core.Tracer):
                    return None
                if not hasattr(leaf, "dtype"):
                    leaf = np.asarray(leaf)
                if leaf.shape or leaf.dtype != np.float64:
                    arrays.append(leaf)
                    placement = leaf.sharding if getattr(leaf, "committed", False) else None
                    leaf_types.append((leaf.shape, leaf.dtype, placement))
                    continue
            numbers.append(leaf)
            leaf_types.append(None)
        program, knots = _program_and_knots(self, structure, tuple(leaf_types), _read_settings(jax.config))
        return program, [np.array(numbers + knots), *arrays]


def kernel(
    work: Work | Callable[..., Work] = Work.ORDINARY,
    *,
    purpose: str = "a formula",
    is_light: bool | Callable[..., bool] = True,
    on_all_devices: bool = False,
) -> Callable[[Callable[Arguments, Result]], Kernel[Arguments, Result]]:
    """Make a function a `Kernel`. It takes positional arguments only.

    Args:
        work: How to compile it in full for a CPU; or a function that says so from the arguments' shapes.
        purpose: What it computes, for a user who waits for it.
        is_light: Whether one call on small arrays is over sooner with quick code; or a function that says so.
        on_all_devices: Whether it spreads itself over the local devices, which a stored program cannot.
    """

    def as_kernel(function: Callable[Arguments, Result]) -> Kernel[Arguments, Result]:
        return Kernel(function, jax.jit(function), Definition(function, purpose, work, is_light, on_all_devices))

    return as_kernel


@functools.lru_cache(_MOST_KEPT)
def _program_and_knots(
    called: Kernel[..., Result],
    structure: PyTreeDef,
    leaf_types: tuple[ArrayType | None, ...],
    settings: tuple[object, ...],
) -> tuple[Program[Result], list[float]]:
    ranked, knots = ranked_knots(structure)
    signature = Signature(ranked, len(knots), leaf_types, settings)
    with _LOOKING_UP:
        return _programs.setdefault((called, signature), Program(called.definition, signature)), knots


register_backend_cache(_program_and_knots, "jaxpricer's kernels")  # for `jax.clear_caches`


@jax.jit
def _identity(values: Result) -> Result:
    return values


def as_jax_arrays(values: Result) -> Result:
    """A tree of NumPy arrays as JAX's. Passing through `jit` is the quickest way."""
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return jax.tree.map(jnp.asarray, values)
    return _identity(values)


def spin_until_ready(result: Array) -> Array:
    """Waking a thread that sleeps takes half as long as a small kernel, so the caller's stays awake for a moment."""
    if isinstance(result, jax.core.Tracer):
        return result
    deadline = time.perf_counter() + _POLL_SECONDS
    while not result.is_ready() and time.perf_counter() < deadline:  # type: ignore[attr-defined]
        pass
    return result
