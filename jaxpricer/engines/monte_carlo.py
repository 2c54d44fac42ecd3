"""Paths of a model, a chunk at a time."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines import dynamics
from jaxpricer.engines.dynamics import Observation
from jaxpricer.engines.settings import check_count
from jaxpricer.errors import InputError, unknown
from jaxpricer.models.model import Model
from jaxpricer.numerics import kernels

_CHUNK = 4096
_LEAST_STEPS = 16  # before any date, however near
_MOST_STEPS = 1e6  # between two dates
SCHEMES = ("qe", "euler")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MonteCarlo:
    """Simulation of the full model. `error` is then the standard error, and leaves out the steps' bias."""

    key: Any = 0
    """A JAX random key, or a seed. The same key gives the same paths."""
    paths: int = dataclasses.field(default=65536, metadata={"static": True})
    steps: int = 32
    """The least number of steps in a year."""
    scheme: str = dataclasses.field(default="qe", metadata={"static": True})
    """For a square-root variance: Andersen's "qe", or "euler" with full truncation."""
    antithetic: bool = dataclasses.field(default=True, metadata={"static": True})
    control_variate: bool = dataclasses.field(default=False, metadata={"static": True})
    """Simulate alongside the model whose rates are uncorrelated with the index and volatility, whose price is known."""

    def __post_init__(self) -> None:
        check_count("paths", self.paths, 4)
        if isinstance(self.steps, int | float | str):
            check_count("steps", self.steps, 1)
        if isinstance(self.key, float | str):
            raise InputError(f"key is {self.key!r}, but must be a JAX random key or a whole number")
        if self.antithetic and self.paths % 2:
            raise InputError(f"paths is {self.paths}, but must be even for antithetic pairs")
        if self.scheme not in SCHEMES:
            raise unknown("scheme", self.scheme, SCHEMES)


class Chunks(NamedTuple):
    """Equal chunks, of which the last may hold a few paths too many."""

    number: int
    size: int

    @classmethod
    def of(cls, settings: MonteCarlo) -> "Chunks":
        count = math.ceil(settings.paths / _CHUNK)
        return cls(count, 2 * math.ceil(settings.paths / count / 2))


def run_chunk(models: list[Model], times: Array, settings: MonteCarlo, chunk: Array) -> list[Observation]:
    """Each model at `times`, on the same random numbers. Antithetic partners lie half a chunk apart."""
    size, engines = Chunks.of(settings).size, [dynamics.of(model, settings.scheme) for model in models]
    key = jnp.asarray(settings.key)
    key = jax.random.key(key) if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer) else key
    key = jax.random.fold_in(key, chunk)
    marks = jnp.concatenate([times, jnp.minimum(engines[0].knots, times.max())])
    order = jnp.argsort(marks)

    def reach(carry: tuple[Array, Array, list[Any]], end: Array) -> tuple[Any, list[Observation]]:
        begin, taken, states = carry
        middle = (begin + end) / 2
        rate = jnp.maximum(jnp.maximum(settings.steps, engines[0].least_steps(middle)), _LEAST_STEPS / (end + 1e-12))
        count = jnp.clip(jnp.nan_to_num(jnp.ceil((end - begin) * rate - 1e-9)), 0, _MOST_STEPS)
        steppers = [engine.stepper(middle, (end - begin) / jnp.maximum(count, 1)) for engine in engines]

        def draw(turn: Array) -> Array:
            return _normals(jax.random.fold_in(key, turn), engines[0].normals, size, settings.antithetic)

        def advance(turn: Array, states: list[Any]) -> list[Any]:
            normals = draw(turn)
            return [step(state, normals) for step, state in zip(steppers, states, strict=True)]

        states = lax.fori_loop(taken, taken + count.astype(int), advance, states)
        seen = [engine.observe(state, end) for engine, state in zip(engines, states, strict=True)]
        return (end, taken + count.astype(int), states), seen

    start = jnp.zeros(()), jnp.zeros((), int), [engine.start(size) for engine in engines]
    seen = lax.scan(reach, start, marks[order])[1]
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)[: len(times)]], seen)


def _normals(key: Array, rows: int, size: int, antithetic: bool) -> Array:
    """Box and Muller's pair from each 64 random bits, which reaches 6.8 deviations."""
    drawn = size // 2 if antithetic else size
    bits = jax.random.bits(key, ((rows + 1) // 2, drawn), jnp.uint64)
    radial, angular = (((half & np.uint64(2**32 - 1)).astype(float) + 0.5) / 2**32 for half in (bits, bits >> 32))
    radius, turn = jnp.sqrt(-2 * kernels.log(radial)), kernels.cis(2 * math.pi * angular)
    normals = jnp.concatenate([radius * turn.real, radius * turn.imag])[:rows]
    return jnp.concatenate([normals, -normals], 1) if antithetic else normals


def refusing_derivatives(function: Callable[..., Any]) -> Callable[..., Any]:
    """Pathwise derivatives miss what a digital, a barrier, a jump count or the QE scheme's switch adds."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise InputError(REFUSAL)

    return wrapped


REFUSAL = (
    "derivatives through simulation would be biased, so they are refused; use a Fourier method, or price twice with "
    "the same key and take the difference"
)
