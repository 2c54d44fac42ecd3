"""Whole paths for a caller's own payoff, which are independent but for their antithetic pairs."""

import functools
import math
from typing import NamedTuple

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
from jaxpricer.engines.simulation.paths import BlockEnd, Carry, Observer, Plan, Simulation, State, run_paths
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.time_grid import Density, TimeGrid
from jaxpricer.models import Model, Observation
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.models.dynamics import Economy, GaussianDynamics
from jaxpricer.runtime import kernel

SHORTEST_TENOR = 1e-6
"""Years. The yield for it is the short rate."""


def recorded_paths(
    model: Model, times: Values, settings: MonteCarlo, tenors: Values, chunks: range | None = None
) -> tuple[Observation, Economy | None]:
    """With a row for each path and a column for each time. Antithetic partners are neighbours.

    A yield has a last axis for the short rate and then the tenors. With `chunks`, those alone are taken, in full.
    """
    size = chunk_size(settings)
    paths = settings.paths if chunks is None else len(chunks) * size
    remedy = "take fewer paths or times, or several keys in turn"
    limits.check_within("paths times times", paths * len(times), limits.MOST_RECORDED, remedy)
    if isinstance(model, CrossAsset) or len(tenors):
        width = (len(model.rates) if isinstance(model, CrossAsset) else 2) * (1 + len(tenors))
        limits.check_within("yields on all paths", paths * len(times) * width, limits.MOST_RECORDED, remedy)
    limits.check_model(model)
    plan = Plan(settings.scheme, is_mirrored=settings.antithetic, is_weighted=False)
    density = Density(settings.steps, STEPS_TO_A_DATE)
    grid, blocks = TimeGrid.independent(model.dynamics(plan.scheme), times, density)
    simulation = Simulation(plan, model, grid.resolving(model, plan.scheme, np.inf, refinement=1))
    limits.check_work(settings.paths, simulation.grid.steps)
    no_points = np.zeros((0, size // (2 if settings.antithetic else 1)), np.uint32)
    wanted = _Wanted(blocks, tenors, np.int64(0 if chunks is None else chunks[0]), no_points, np.zeros((0, paths)))
    return _record(simulation, wanted, scrambling_keys(settings.key, 1)[0], _Width(lanes_at_once()))


def chunk_size(settings: MonteCarlo) -> int:
    return min(CHUNK, 4 * math.ceil(settings.paths / 4))


@jax.tree_util.register_static
class _Width(int):
    __slots__ = ()


class _Wanted(NamedTuple):
    blocks: Values
    tenors: Values
    first_chunk: np.int64
    no_points: np.ndarray
    no_paths: np.ndarray
    """These two give the sizes of a chunk and of the whole by their shapes."""


class _Watcher(Observer[State, None, None, tuple[Observation, Economy | None]]):
    def __init__(self, simulation: Simulation, tenors: Values) -> None:
        super().__init__(simulation)
        self.tenors = jnp.append(SHORTEST_TENOR, tenors)

    def start(self, state: State) -> Carry[State, None, None]:
        return Carry(state, None, None)

    def after_block(
        self, carry: Carry[State, None, None], end: BlockEnd
    ) -> tuple[Carry[State, None, None], tuple[Observation, Economy | None]]:
        seen = self.dynamics.observe(carry.state, end.time)
        economy = None
        if isinstance(self.dynamics, GaussianDynamics):
            economy = self.dynamics.economy(carry.state, end.time, self.tenors)
        return carry, (seen._replace(discount=seen.discount * end.weight), economy)


@kernel(purpose="the simulation", is_light=False)
def _record(simulation: Simulation, wanted: _Wanted, key: Values, width: _Width) -> tuple[Observation, Economy | None]:
    images = 2 if simulation.plan.is_mirrored else 1
    paths = wanted.no_paths.shape[1]
    chunks = wanted.first_chunk + np.arange(math.ceil(paths / images / wanted.no_points.shape[1]))

    def on_chunk(simulation: Simulation, key: Array, chunk: Array) -> tuple[Observation, Economy | None]:
        draw = Draw._make([wanted.no_points, key, chunk, np.int64(1)])
        return run_paths(_Watcher(simulation, wanted.tenors), draw)[1]

    def on_all(arguments: tuple[Simulation, Array]) -> tuple[Observation, Economy | None]:
        return lax.map(functools.partial(on_chunk, *arguments), chunks, batch_size=None if width == 1 else int(width))

    seen = with_derivatives_from(None, on_all, (simulation, jnp.asarray(key)))
    one_or_nan = nan_where(~(simulation.model.is_valid() & (simulation.grid.ends >= 0).all()))

    def by_path(values: Array) -> Array:
        values = values[:, wanted.blocks]
        paired = jnp.moveaxis(values.reshape(*values.shape[:-1], images, -1), (-1, -2), (1, 2))
        return lax.collapse(paired, 0, 3)[:paths] * one_or_nan

    return jax.tree.map(by_path, seen)
