"""One kernel for one structure and shape of arguments: traced once, and compiled with the effort that it repays."""

import contextlib
import contextvars
import functools
import math
import threading
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxpricer.core.knots import with_traced_knots
from jaxpricer.runtime import beside, devices, effort, traces
from jaxpricer.runtime.effort import Work
from jaxpricer.runtime.waiting import waiting_for

Result = TypeVar("Result")
ArrayType = tuple[tuple[int, ...], np.dtype, jax.sharding.Sharding | None]

_HOT_SECONDS = 1.5  # of running quick code, after which full code is worth its wait
_MOST_NUMBERS_WHEN_LIGHT = 2**18
_TRACING = threading.RLock()  # threads gain nothing by tracing together, but one can compile while the next traces
_IS_TRACING = contextvars.ContextVar("whether this thread has that turn", default=False)


class Definition(NamedTuple):
    """The arguments of `kernel`, which says what they mean."""

    function: Callable[..., object]
    purpose: str
    work: Work | Callable[..., Work]
    is_light: bool | Callable[..., bool]
    on_all_devices: bool


class Signature(NamedTuple):
    """All that decides a kernel's program."""

    structure: PyTreeDef
    """With each knot's rank in place of its time."""
    knots: int
    leaf_types: tuple[ArrayType | None, ...]
    """None for a single number."""
    settings: tuple[object, ...]
    """Those of JAX."""


class Program(Generic[Result]):
    """Its code takes the single numbers and then the knots as one array, followed by the other arrays."""

    def __init__(self, definition: Definition, signature: Signature) -> None:
        self.definition = definition
        self.signature = signature
        self.full_code: Callable[..., Result] | None = None
        self._quick_code: Callable[..., Result] | None = None
        self._quick_seconds = 0.0
        self._lowered: jax.stages.Lowered | None = None
        """For the quick code, if it was traced ahead."""
        self._lock = threading.RLock()
        self._leaf_shapes = [None if each is None else _shape_of(each) for each in signature.leaf_types]
        self._shapes = [jax.ShapeDtypeStruct((signature.leaf_types.count(None) + signature.knots,), float)]
        self._shapes += [shape for shape in self._leaf_shapes if shape is not None]

    def code(self) -> Callable[..., Result]:
        """Compiled now, unless it has been."""
        with self._turn():
            if not self._should_be_quick():
                return self._compiled_in_full()
            if self._quick_code is None:
                with self._compiling():
                    self.trace_ahead()
                    assert self._lowered is not None
                    beside.start_waiting_work()
                    self._quick_code = effort.compile_with(self._lowered, effort.QUICK)
                    self._lowered = None
            return self._run_quick_code

    def trace_ahead(self) -> None:
        """The first half of the wait for quick code, which needs only Python."""
        with self._turn():
            if self._lowered is None and self._quick_code is None and self._should_be_quick():
                self._lowered = self._lower(self._function(is_quick=True), is_quick=True)

    def _turn(self) -> contextlib.AbstractContextManager[object]:
        """A thread that is tracing must not wait, since the holder may be waiting to trace."""
        return contextlib.nullcontext() if _IS_TRACING.get() else self._lock

    def _should_be_quick(self) -> bool:
        if self.full_code is not None or not effort.starts_quickly() or jax.default_backend() != "cpu":
            return False
        return self._quick_code is not None or (self._is_light and not traces.is_stored(self._key(is_quick=False)))

    @functools.cached_property
    def _is_light(self) -> bool:
        is_light = self.definition.is_light
        if callable(is_light):
            return is_light(*self.signature.structure.unflatten(self._leaf_shapes))
        return is_light and sum(math.prod(each.shape) for each in self._shapes) <= _MOST_NUMBERS_WHEN_LIGHT

    def _run_quick_code(self, *packed: Array) -> Result:
        if self._quick_seconds > _HOT_SECONDS:
            return self._compiled_in_full()(*packed)
        assert self._quick_code is not None
        began = time.perf_counter()
        result = jax.block_until_ready(self._quick_code(*packed))
        self._quick_seconds += time.perf_counter() - began
        return result

    def _compiled_in_full(self) -> Callable[..., Result]:
        with self._turn():
            if self.full_code is None:
                with self._compiling():
                    self.full_code = self._compile_in_full()
            return self.full_code

    def _compile_in_full(self) -> Callable[..., Result]:
        function = self._function(is_quick=False)
        work = self.definition.work
        if callable(work):
            work = work(*self.signature.structure.unflatten(self._leaf_shapes))
        is_on_cpu = devices.platform() == "cpu"
        is_tuned = is_on_cpu and effort.HAS_TUNING_OPTIONS
        options = effort.WIDE_VECTORS if is_on_cpu else {}
        if is_tuned and work in (Work.LOOPING, Work.INTRICATE):
            options = options | effort.OLDER_EMITTERS
        if is_tuned and work in (Work.SMALL, Work.LOOPING):
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # some operations cannot be part of one routine
                return self._compile(effort.as_one_routine(function), options | effort.NO_LIBRARY_CALLS)
        return self._compile(function, options)

    def _compile(self, function: Callable[..., Result], options: effort.Options) -> Callable[..., Result]:
        lowered = self._lower(function, is_quick=False)
        beside.start_waiting_work()
        return effort.compile_with(lowered, options)

    def _compiling(self) -> contextlib.AbstractContextManager[None]:
        return waiting_for(f"compiling {self.definition.purpose}")

    def _key(self, is_quick: bool) -> tuple[object, ...]:
        return self.definition.function, self.signature, is_quick

    def _lower(self, function: Callable[..., Result], is_quick: bool) -> jax.stages.Lowered:
        token = _IS_TRACING.set(True)
        try:
            with _TRACING, effort.tracing_quick_code(is_quick):
                return jax.jit(function).lower(*self._shapes)
        finally:
            _IS_TRACING.reset(token)

    def _function(self, is_quick: bool) -> Callable[..., Result]:
        function: Callable[..., Result] = self.definition.function  # type: ignore[assignment]
        structure, knot_count, leaf_types, _ = self.signature

        @functools.wraps(function)
        def unpacked(numbers: Array, *arrays: Array) -> Result:
            single_count = len(numbers) - knot_count
            each_number = iter(jnp.unstack(numbers[:single_count]))
            each_array = iter(arrays)
            arguments = structure.unflatten([next(each_number if kind is None else each_array) for kind in leaf_types])
            return function(*(with_traced_knots(arguments, numbers[single_count:]) if knot_count else arguments))

        @functools.wraps(function)
        def stored(*packed: Array) -> Result:
            """Looked up while it is lowered, so that a thread has one turn at tracing and waits for no other."""
            return traces.pretraced(unpacked, self._shapes, self._key(is_quick))(*packed)

        return unpacked if self.definition.on_all_devices else stored


def _shape_of(array_type: ArrayType) -> jax.ShapeDtypeStruct:
    shape, dtype, placement = array_type
    return jax.ShapeDtypeStruct(shape, dtype, sharding=placement)
