"""Kernels: the functions that are compiled as a whole, and how an eager call reaches their code."""

import collections
import contextlib
import contextvars
import dataclasses
import enum
import functools
import operator
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Generic, ParamSpec, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.backend import register_backend_cache
from jax.tree_util import PyTreeDef

from jaxpricer.runtime import devices, traces

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_MOST_KEPT = 96  # each is mapped into memory in many parts, and the system limits the number of maps
_POLL_SECONDS = 3e-4
_TRACING = threading.RLock()  # threads gain nothing by tracing together, but one can compile while the next traces
_WAITING = contextvars.ContextVar[list[Callable[[], object]]]("work that waits for a compilation")

_WIDE_VECTORS = cast(dict[str, str | bool], {"xla_cpu_prefer_vector_width": 512})
_NO_LIBRARY_CALLS = {"xla_cpu_experimental_ynn_fusion_type": ""}
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_HAS_TUNING_OPTIONS = jax.__version_info__ < (0, 11)


class Work(enum.Enum):
    """How a CPU does best to compile a kernel. JAX 0.11 and later have only the ordinary way."""

    ORDINARY = enum.auto()
    SMALL = enum.auto()
    """Too little to share among threads."""
    INTRICATE = enum.auto()
    """Many operations on short arrays. XLA's older emitters compile them a third sooner, into code as fast."""


# The settings of JAX that change what a kernel computes, or where.
_read_settings = operator.attrgetter(
    "jax_default_device", "jax_default_prng_impl", "jax_threefry_partitionable", "jax_default_matmul_precision"
)

_ArrayType = tuple[tuple[int, ...], np.dtype, jax.sharding.Sharding | None]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(Generic[Arguments, Result]):
    """As `jax.jit`, but concrete arguments give concrete results even inside a trace, and use the disk cache."""

    function: Callable[Arguments, Result]
    jitted: Callable[..., Result] = dataclasses.field(compare=False)
    work: Work | Callable[..., Work] = dataclasses.field(compare=False)
    on_all_devices: bool

    def __call__(self, *arguments: Arguments.args, **_: Arguments.kwargs) -> Result:
        return self._prepared(arguments)()

    def side_by_side(self, calls: Sequence[tuple[object, ...]]) -> list[Result]:
        """For concrete arguments of a kernel that keeps to one core: a CPU's cores each take some of the calls."""
        prepared = [self._prepared(arguments) for arguments in calls]  # here, where JAX's settings are the caller's
        threads = min(len(calls), devices.cores())
        if threads == 1 or devices.platform() != "cpu" or jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return [call() for call in prepared]
        pool = ThreadPoolExecutor(threads)
        try:
            return list(pool.map(lambda call: jax.block_until_ready(call()), prepared))
        finally:
            pool.shutdown(cancel_futures=True)

    def _prepared(self, arguments: tuple[object, ...]) -> Callable[[], Result]:
        leaves, structure = jax.tree_util.tree_flatten(arguments)
        config = jax.config
        if config.jax_disable_jit:  # type: ignore[attr-defined]
            return functools.partial(self.jitted, *jax.tree.map(jnp.asarray, arguments))
        # Passing an array costs as much as a small kernel, so all single numbers go as one.
        scalars = []
        arrays = []
        leaf_types: list[_ArrayType | None] = []
        for leaf in leaves:
            if not isinstance(leaf, float):
                if isinstance(leaf, jax.core.Tracer):
                    return functools.partial(self.jitted, *arguments)
                if not hasattr(leaf, "dtype"):
                    leaf = np.asarray(leaf)
                if leaf.shape or leaf.dtype != np.float64:
                    arrays.append(leaf)
                    placement = leaf.sharding if getattr(leaf, "committed", False) else None
                    leaf_types.append((leaf.shape, leaf.dtype, placement))
                    continue
            scalars.append(leaf)
            leaf_types.append(None)
        executable = _executable(self, structure, tuple(leaf_types), _read_settings(config))
        return functools.partial(executable, np.array(scalars), *arrays)


def kernel(
    work: Work | Callable[..., Work] = Work.ORDINARY, on_all_devices: bool = False
) -> Callable[[Callable[Arguments, Result]], Kernel[Arguments, Result]]:
    """Make a function a `Kernel`. It takes positional arguments only.

    Args:
        work: How to compile it for a CPU; or a function that says so from the arguments' shapes.
        on_all_devices: Whether it spreads itself over the local devices, which a stored program cannot.
    """
    return lambda function: Kernel(function, jax.jit(function), work, on_all_devices)


@contextlib.contextmanager
def beside_compilation(*works: Callable[[], object]) -> Iterator[None]:
    """If this thread has to compile a kernel, another does the works meanwhile, and this one then helps it.

    They are done only for what they compile, so their results and errors are dropped.
    """
    left = collections.deque(works)

    def work_through() -> None:
        while left:
            with contextlib.suppress(Exception):
                left.popleft()()

    with ThreadPoolExecutor(1) as beside:
        waiting: list[Callable[[], object]] = [functools.partial(beside.submit, work_through)]
        token = _WAITING.set(waiting)
        try:
            yield
            if not waiting:
                work_through()
        finally:
            left.clear()
            _WAITING.reset(token)


@functools.lru_cache(_MOST_KEPT)
def _executable(
    called: Kernel[..., Result], structure: PyTreeDef, leaf_types: tuple[_ArrayType | None, ...], settings: object
) -> Callable[..., Result]:
    """Compiled code that takes the packed scalars, and then the arrays."""
    if waiting := _WAITING.get(None):
        waiting.pop()()

    @functools.wraps(called.function)
    def unpacked(scalars: Array, *arrays: Array) -> Result:
        each_scalar = iter(jnp.unstack(scalars))
        each_array = iter(arrays)
        leaves = [next(each_scalar if leaf_type is None else each_array) for leaf_type in leaf_types]
        return called.function(*structure.unflatten(leaves))

    leaf_shapes = [None if leaf_type is None else _shape_of(leaf_type) for leaf_type in leaf_types]
    shapes = [jax.ShapeDtypeStruct((leaf_types.count(None),), float)]
    shapes += [shape for shape in leaf_shapes if shape is not None]

    @functools.wraps(called.function)
    def stored(*packed: Array) -> Result:
        """Looked up while it is lowered, so that a thread has one turn at tracing and need not wait for another."""
        return traces.pretraced(unpacked, shapes, (called, structure, leaf_types, settings))(*packed)

    function: Callable[..., Result] = unpacked if called.on_all_devices else stored
    if devices.platform() != "cpu":
        return _lower(function, shapes).compile()
    work = called.work if isinstance(called.work, Work) else called.work(*structure.unflatten(leaf_shapes))
    return _compile_for_cpu(function, shapes, work)


register_backend_cache(_executable, "jaxpricer's kernels")  # for `jax.clear_caches`


def _shape_of(array_type: _ArrayType) -> jax.ShapeDtypeStruct:
    shape, dtype, placement = array_type
    return jax.ShapeDtypeStruct(shape, dtype, sharding=placement)


def _lower(function: Callable[..., object], shapes: Sequence[jax.ShapeDtypeStruct]) -> jax.stages.Lowered:
    with _TRACING:
        return jax.jit(function).lower(*shapes)


def _compile_for_cpu(
    function: Callable[..., Result], shapes: Sequence[jax.ShapeDtypeStruct], work: Work
) -> Callable[..., Result]:
    if work is Work.SMALL and _HAS_TUNING_OPTIONS:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # some operations cannot be part of one routine
            return _lower(_as_one_routine(function), shapes).compile(_WIDE_VECTORS | _NO_LIBRARY_CALLS)
    if work is Work.INTRICATE and _HAS_TUNING_OPTIONS:
        return _lower(function, shapes).compile(_WIDE_VECTORS | _OLDER_EMITTERS)
    return _lower(function, shapes).compile(_WIDE_VECTORS)


def _as_one_routine(function: Callable[..., Result]) -> Callable[..., Result]:
    """Marked as XLA marks its own small loops, which it then runs on one thread."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def marked(*arguments: Array) -> Result:
        (first, *rest), structure = jax.tree.flatten(jax.jit(function)(*arguments))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(structure, [first, *rest])

    return marked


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
