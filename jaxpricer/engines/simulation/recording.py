"""Whole paths for a caller's own payoff, which are independent but for their antithetic pairs."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values, nan_where
from jaxpricer.engines import limits
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.derivatives import with_derivatives_from
from jaxpricer.engines.simulation.launches import CHUNK, lanes_at_once, scrambling_keys
from jaxpricer.engines.simulation.legs import STEPS_TO_A_DATE
from jaxpricer.engines.simulation.paths import Plan, Recorder, Simulation, run_paths
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.time_grid import Density, TimeGrid
from jaxpricer.models import Model, Observation
from jaxpricer.runtime import kernel


def recorded_paths(model: Model, times: Values, settings: MonteCarlo) -> Observation:
    """With a row for each path and a column for each time. Antithetic partners are neighbours."""
    remedy = "take fewer paths or times, or several keys in turn"
    limits.check_within("paths times times", settings.paths * len(times), limits.MOST_RECORDED, remedy)
    limits.check_model(model)
    plan = Plan(settings.scheme, is_mirrored=settings.antithetic, is_weighted=False)
    density = Density(settings.steps, STEPS_TO_A_DATE)
    grid, blocks = TimeGrid.independent(model.dynamics(plan.scheme), times, density)
    simulation = Simulation(plan, model, grid.resolving(model, plan.scheme, np.inf, refinement=1))
    limits.check_work(settings.paths, simulation.grid.steps)
    size = min(CHUNK, 4 * math.ceil(settings.paths / 4)) // (2 if settings.antithetic else 1)
    no_points = np.zeros((0, size), np.uint32)
    no_paths = np.zeros((0, settings.paths))
    return _record(
        simulation, blocks, no_points, scrambling_keys(settings.key, 1)[0], no_paths, _Width(lanes_at_once())
    )


@jax.tree_util.register_static
class _Width(int):
    __slots__ = ()


@kernel(purpose="the simulation", is_light=False)
def _record(
    simulation: Simulation, blocks: Values, no_points: np.ndarray, key: Values, no_paths: np.ndarray, width: _Width
) -> Observation:
    """The two empty arrays give the sizes of a chunk and of the whole by their shapes."""
    images = 2 if simulation.plan.is_mirrored else 1
    paths = no_paths.shape[1]
    chunks = np.arange(math.ceil(paths / images / no_points.shape[1]))

    def on_chunk(simulation: Simulation, key: Array, chunk: Array) -> Observation:
        return run_paths(Recorder(simulation), Draw(no_points, key, chunk, np.int64(1)))[1].seen  # type: ignore[arg-type]

    def on_all(arguments: tuple[Simulation, Array]) -> Observation:
        return lax.map(functools.partial(on_chunk, *arguments), chunks, batch_size=None if width == 1 else int(width))

    seen = with_derivatives_from(None, on_all, (simulation, jnp.asarray(key)))
    one_or_nan = nan_where(~(simulation.model.is_valid() & (simulation.grid.ends >= 0).all()))

    def by_path(values: Array) -> Array:
        paired = values[:, blocks].reshape(len(chunks), len(blocks), images, -1).transpose(0, 3, 2, 1)
        return paired.reshape(-1, len(blocks))[:paths] * one_or_nan

    return jax.tree.map(by_path, seen)
