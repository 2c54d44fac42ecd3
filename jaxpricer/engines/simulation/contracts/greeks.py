"""A simulated trade's Greeks, with their standard errors.

Every first derivative comes from one reverse pass. The second ones are central differences of those, on the same paths.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import nan_where
from jaxpricer.engines.bumps import Bumps, SecondOrder, greek_columns
from jaxpricer.engines.simulation.contracts.chunk import slopes_of_chunk
from jaxpricer.engines.simulation.contracts.run import MOST_PATHS, Deals, Simulator
from jaxpricer.models import Model
from jaxpricer.models.names import parameters
from jaxpricer.models.volatility import Constant
from jaxpricer.products.barriers import Watched
from jaxpricer.runtime import kernel

_SPOT_STEP = 0.06  # of the deviation of the index's log at the trade's first date
_WATCHED_STEP = 0.2
_MOST_FINE = 16  # a first date nearer than the last over this does not shorten the step further
_VOL_STEP = 0.06  # of today's volatility
_LEAST_VOL = 1e-3
_OFF_THE_KNOTS = 0.02  # of the least time between two dates; less would add noise, and more would add bias


class GreekEstimates(NamedTuple):
    """By the names of their columns, with "price" among them, for a unit of notional."""

    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]


def estimate_greeks(
    simulator: Simulator, deals: Deals, limits: np.ndarray | None, second_order: bool
) -> GreekEstimates:
    """Without `second_order` it takes one pass, and those Greeks are NaN."""
    found = []
    for row in range(len(deals.dates)):
        simulator.progress(f"differentiating trade {row + 1:,} of {len(deals.dates):,}")
        by_chunk = _by_chunk(
            simulator, deals.take(np.array([row])), None if limits is None else limits[row], second_order
        )
        count = len(by_chunk["price"])
        values = {name: each.mean() for name, each in by_chunk.items()}
        errors = {name: each.std(ddof=1) / math.sqrt(count) for name, each in by_chunk.items()}
        found.append(GreekEstimates(values, errors))
    return GreekEstimates._make(
        {name: np.array([each[name] for each in part]) for name in part[0]} for part in zip(*found, strict=True)
    )


def _by_chunk(simulator: Simulator, deal: Deals, limit: float | None, second_order: bool) -> dict[str, np.ndarray]:
    model = simulator.model
    tile = simulator.tile(deal)
    rules = simulator.rules(deal, tile)

    def slopes(chunks: range, spot: float = 0.0, vol: float = 0.0) -> np.ndarray:
        bumps = Bumps.flat(model, spot, vol)
        own_rules = rules
        if vol and rules is not None and isinstance(model.volatility, Constant):  # then it is no state of the rule's
            own_rules = simulator.rules(deal, tile, model.with_volatility_raised(np.asarray(vol)))  # type: ignore[arg-type]
        return np.array(
            simulator.each_chunk(slopes_of_chunk, (simulator.plan, model, tile, own_rules, bumps), chunks)
        ).T

    found = slopes(simulator.chunks)
    while limit is not None and (needed := found[0].var(ddof=1) / limit**2) > found.shape[1]:
        if needed * simulator.chunk_size > MOST_PATHS:
            break
        found = np.concatenate([found, slopes(range(found.shape[1], math.ceil(1.2 * needed)))], 1)
    chunks = range(found.shape[1])
    first = Bumps.of(found[1:])
    if np.isnan(tile.grid.mobility).any():
        first = first._replace(time=_theta_off_the_knots(simulator, deal, chunks))
    second = SecondOrder(*np.full((3, len(chunks)), 0.0 if second_order else np.nan))
    if second_order and deal.contracts.needs_index:
        vol = max(float(_todays_volatility(model)), _LEAST_VOL)
        spot_step = _spot_step(model, deal, vol)
        vol_step = _VOL_STEP * vol
        above, below = (slopes(chunks, spot=sign * spot_step) for sign in (1, -1))
        in_spot = Bumps.of((above - below)[1:] / (2 * spot_step))
        in_vol = Bumps.of((slopes(chunks, vol=vol_step) - slopes(chunks, vol=-vol_step))[1:] / (2 * vol_step))
        second = SecondOrder(in_spot.parameters[list(parameters(model)).index("spot")], in_spot.vol, in_vol.vol)
        if deal.contracts.watches_steps():  # a bridge's slope is far noisier than its value
            second = second._replace(gamma=(above[0] - 2 * found[0] + below[0]) / spot_step**2)
    return {"price": found[0], **greek_columns(model, first, second)}  # type: ignore[dict-item]


def _theta_off_the_knots(simulator: Simulator, deal: Deals, chunks: range) -> Array:
    """A step of no length has no derivative in its length, so this is the theta of a little later."""
    later = deal._replace(dates=np.maximum(deal.dates - _OFF_THE_KNOTS * _least_gap(deal.dates[0]), 0))
    tile = simulator.tile(later)
    arguments = simulator.plan, simulator.model, tile, simulator.rules(later, tile), Bumps.flat(simulator.model)
    theta = Bumps.of(np.array(simulator.each_chunk(slopes_of_chunk, arguments, chunks)).T[1:]).time
    return theta * nan_where(np.isnan(tile.grid.mobility).any())


def _least_gap(dates: np.ndarray) -> float:
    gaps = np.diff(dates, prepend=0.0)
    return float(gaps[gaps > 0].min())


def _spot_step(model: Model, deal: Deals, vol: float) -> float:
    """Short of a barrier that is watched all the time, at which the value has a kink."""
    spot = float(model.spot)
    contract = deal.contracts
    dates = deal.dates[0]
    horizon = dates[-1] if contract.is_continuous else max(dates[0], dates[-1] / _MOST_FINE)
    step = (_WATCHED_STEP if contract.watches_steps() else _SPOT_STEP) * vol * math.sqrt(horizon or 1) * spot
    if isinstance(contract, Watched) and contract.monitoring[0] == 0:
        distance = min(abs(spot - float(contract.lower[0])), abs(spot - float(contract.upper[0])))
        return min(step, distance) or step
    return step


@kernel()
def _todays_volatility(model: Model) -> Array:
    dynamics = model.dynamics("qe")
    return abs(dynamics.observe(dynamics.start(1), jnp.zeros(())).volatility[0])
