"""How hard XLA works on a kernel for a CPU.

Quick code compiles about three times sooner than full code, and runs several times slower. Both give the same numbers
but for rounding.
"""

import contextlib
import contextvars
import enum
import os
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.errors import unknown

Result = TypeVar("Result")
Options = dict[str, str | bool | int]

SETTING = "JAXPRICER_COMPILE"
"""The environment variable that says how a small job starts: `quick` or `full`."""

QUICK: Options = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}
WIDE_VECTORS: Options = {"xla_cpu_prefer_vector_width": 512}
NO_LIBRARY_CALLS: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
OLDER_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}
HAS_TUNING_OPTIONS = jax.__version_info__ < (0, 11)

_UNKNOWN_OPTION = re.compile(r"No such compile option: '(\w+)'")
_dropped_options: set[str] = set()
_INSISTS_ON_FULL = contextvars.ContextVar("whether quick code is barred", default=False)

tracing_quick_code = jax.make_user_context(default_value=False)
"""JAX keeps what it traces under this apart from the rest."""


class Work(enum.Enum):
    """How a CPU does best to compile a kernel in full. JAX 0.11 and later have only the ordinary way."""

    ORDINARY = enum.auto()
    SMALL = enum.auto()
    """Too little to share among threads."""
    LOOPING = enum.auto()
    """Long loops of short steps, on one thread. Only the older emitters can take their derivatives in one routine."""
    INTRICATE = enum.auto()
    """Many operations on short arrays. XLA's older emitters compile them a third sooner, into code as fast."""


def starts_quickly() -> bool:
    chosen = os.environ.get(SETTING) or "full"
    if chosen not in ("quick", "full"):
        raise unknown(f"value of {SETTING}", chosen, ("quick", "full"))
    return chosen == "quick" and not _INSISTS_ON_FULL.get()


@contextlib.contextmanager
def full_code_only() -> Iterator[None]:
    """For work whose last digits must not depend on when a kernel became hot."""
    token = _INSISTS_ON_FULL.set(True)
    try:
        yield
    finally:
        _INSISTS_ON_FULL.reset(token)


def tuned_for_cpu(*arguments: Array, tuned: Callable[..., Result], plain: Callable[..., Result]) -> Result:
    """A tuned formula pays only once it is optimised, so quick code takes the plain one, as other platforms do."""
    if tracing_quick_code.value:
        return plain(*arguments)
    return lax.platform_dependent(*arguments, cpu=tuned, default=plain)


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """An option only changes the speed, so one that XLA no longer knows is left out."""
    while True:
        known = {name: value for name, value in options.items() if name not in _dropped_options}
        try:
            return lowered.compile(known)  # type: ignore[arg-type]
        except jax.errors.JaxRuntimeError as error:
            found = _UNKNOWN_OPTION.search(str(error))
            if found is None or found[1] not in known:
                raise
            _dropped_options.add(found[1])


def as_one_routine(function: Callable[..., Result]) -> Callable[..., Result]:
    """Marked as XLA marks its own small loops, which it then runs on one thread."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def marked(*arguments: Array) -> Result:
        # XLA aborts on a routine that leaves an argument unused, so this one hands each back. It drops empty ones.
        def routine(*given: Array | None) -> tuple[Result, tuple[Array | None, ...]]:
            pairs = zip(given, arguments, strict=True)
            return function(*(jnp.zeros(own.shape, own.dtype) if each is None else each for each, own in pairs)), given

        outputs, structure = jax.tree.flatten(jax.jit(routine)(*(each if each.size else None for each in arguments)))
        outputs[0] = set_xla_metadata(outputs[0], xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(jax.tree.unflatten(structure, outputs))[0]

    marked.__name__ = function.__name__
    return marked
