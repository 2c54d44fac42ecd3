"""Paths of a model, a chunk at a time."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import nan_where
from jaxpricer.engines.simulation.derivatives import refusing_derivatives
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.models import Model, Observation
from jaxpricer.models.names import check_single
from jaxpricer.numerics import elementary, loops
from jaxpricer.runtime import kernel

_CHUNK = 4096
_LEAST_STEPS = 16  # before any date, however near
_MOST_STEPS = 1e6  # between two dates


class Chunks(NamedTuple):
    """Equal chunks, of which the last may hold a few paths too many."""

    number: int
    size: int

    @classmethod
    def of(cls, settings: MonteCarlo) -> Self:
        number = math.ceil(settings.paths / _CHUNK)
        return cls(number, 2 * math.ceil(settings.paths / number / 2))


@kernel()
@refusing_derivatives
def all_paths(model: Model, times: Array, settings: MonteCarlo) -> Observation:
    """With a row for each path and a column for each time. Antithetic partners are neighbours."""
    chunks = jnp.arange(Chunks.of(settings).number)
    seen = lax.map(lambda chunk: observe_chunk([model], times, settings, chunk)[0], chunks)
    one_or_nan = nan_where(~(model.is_valid() & (times >= 0).all()))

    def by_path(values: Array) -> Array:
        paired = values.reshape(len(chunks), len(times), 2, -1).transpose(0, 3, 2, 1)
        return paired.reshape(-1, len(times))[: settings.paths] * one_or_nan

    return jax.tree.map(by_path, seen)


class _Progress(NamedTuple):
    time: Array
    steps_taken: Array
    states: list[object]


def observe_chunk(models: list[Model], times: Array, settings: MonteCarlo, chunk: Array) -> list[Observation]:
    """Each model at `times`, on the same random numbers. Antithetic partners lie half a chunk apart."""
    check_single(models[0])
    size = Chunks.of(settings).size
    dynamics = [model.dynamics(settings.scheme) for model in models]
    leader = dynamics[0]
    key = jax.random.fold_in(as_key(settings.key), chunk)
    stops = jnp.concatenate([times, jnp.minimum(leader.knots, times.max())])
    order = jnp.argsort(stops)

    def go_to(progress: _Progress, end: Array) -> tuple[_Progress, list[Observation]]:
        span = end - progress.time
        middle = (progress.time + end) / 2
        steps_a_year = jnp.maximum(
            jnp.maximum(settings.steps, leader.least_steps(middle)), _LEAST_STEPS / (end + 1e-12)
        )
        count = jnp.clip(jnp.nan_to_num(jnp.ceil(span * steps_a_year - 1e-9)), 0, _MOST_STEPS)
        steppers = [each.stepper(middle, span / jnp.maximum(count, 1)) for each in dynamics]

        def advance(turn: Array, states: list[object]) -> list[object]:
            normals = _normals(jax.random.fold_in(key, turn), leader.normals, size, settings.antithetic)
            return [step(state, normals) for step, state in zip(steppers, states, strict=True)]

        steps_taken = progress.steps_taken + count.astype(int)
        states = loops.count_up(progress.steps_taken, steps_taken, advance, progress.states)
        seen = [each.observe(state, end) for each, state in zip(dynamics, states, strict=True)]
        return _Progress(end, steps_taken, states), seen

    today = _Progress(jnp.zeros(()), jnp.zeros((), int), [each.start(size) for each in dynamics])
    _, seen = loops.scan(go_to, today, stops[order])
    return jax.tree.map(lambda leaf: leaf[jnp.argsort(order)[: len(times)]], seen)


def as_key(key_or_seed: int | Array) -> Array:
    key = jnp.asarray(key_or_seed)
    is_seed = key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer)
    return jax.random.key(key) if is_seed else key


def _normals(key: Array, rows: int, size: int, antithetic: bool) -> Array:
    """Box and Muller's pair from each 64 random bits, which reaches 6.8 deviations."""

    def uniform(bits: Array) -> Array:
        return ((bits & np.uint64(2**32 - 1)).astype(float) + 0.5) / 2**32

    bits = jax.random.bits(key, ((rows + 1) // 2, size // 2 if antithetic else size), jnp.uint64)
    radius = jnp.sqrt(-2 * elementary.log(uniform(bits)))
    direction = elementary.cis(2 * math.pi * uniform(bits >> 32))
    normals = jnp.concatenate([radius * direction.real, radius * direction.imag])[:rows]
    return jnp.concatenate([normals, -normals], 1) if antithetic else normals
