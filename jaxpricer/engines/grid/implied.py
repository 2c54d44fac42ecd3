"""The constant volatility at which a contract, such as an American option, has a given price on the grid."""

from typing import NamedTuple

import numpy as np

from jaxpricer.core.node import unchecked, with_fields
from jaxpricer.engines.contract_book import take
from jaxpricer.engines.grid.launches import ClaimRun
from jaxpricer.engines.grid.layout import Layout
from jaxpricer.engines.grid.levels import Ladder, extrapolated
from jaxpricer.engines.grid.reading import Reading
from jaxpricer.models import Model
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.model import dividends_of
from jaxpricer.models.volatility import Constant
from jaxpricer.products import Contract

_LOWEST, _HIGHEST = 0.005, 8.0
_BAND = 1.5  # the ratio of the volatilities that share their nodes
_MOST_TURNS = 12
_SETTLED = 2e-3  # of the volatility: the secant's next step after so small a one is far below the grid's own error
_FIRST_STEP = 0.02


class Implied(NamedTuple):
    vol: np.ndarray
    """NaN where none gives the price."""
    vega: np.ndarray
    error: np.ndarray
    """The grid's, in the price."""


def with_constant_vol(model: Model, vol: float) -> Hybrid:
    """With its spot, curves and dividends, and nothing else."""
    return unchecked(
        Hybrid,
        spot=model.spot,
        volatility=Constant(sigma=vol),
        domestic=with_fields(model.domestic, factors=()),
        foreign=with_fields(model.foreign, factors=()),
        correlation=Correlation(pairs=(), values=()),
        dividends=dividends_of(model),
    )


def implied_vols(model: Model, contracts: Contract, prices: np.ndarray, guesses: np.ndarray) -> Implied:
    """For flat trades and a unit of notional, by the secant method."""
    vol = np.clip(np.nan_to_num(guesses, nan=0.3), _LOWEST, _HIGHEST)
    found = Implied(*np.full((3, len(prices)), np.nan))
    rows = np.flatnonzero(prices > 0)
    earlier_vol, earlier_price = np.full((2, len(prices)), np.nan)
    bands = np.round(np.log(vol) / np.log(_BAND))
    for _ in range(_MOST_TURNS):
        if not len(rows):
            break
        # A trade keeps its nodes while it can, so that its price is smooth in the volatility.
        wanted = np.log(vol) / np.log(_BAND)
        bands = np.where(abs(wanted - bands) > 1, np.round(wanted), bands)
        price, found.error[rows] = _prices(model, take(contracts, rows), vol[rows], bands[rows])
        miss = prices[rows] - price
        with np.errstate(all="ignore"):
            vega = (price - earlier_price[rows]) / (vol[rows] - earlier_vol[rows])
            blind = np.where(np.isnan(earlier_vol[rows]), _FIRST_STEP, 0.4) * np.where(miss > 0, 1, -1) * vol[rows]
            step = np.clip(np.where(vega > 0, miss / vega, blind), -vol[rows] / 2, vol[rows])
        earlier_vol[rows], earlier_price[rows] = vol[rows], price
        is_settled = (vega > 0) & (abs(step) < _SETTLED * vol[rows])
        vol[rows] += step
        found.vol[rows[is_settled]], found.vega[rows] = vol[rows[is_settled]], vega
        rows = rows[~is_settled & (vol[rows] > _LOWEST) & (vol[rows] < _HIGHEST)]
    return found


def _prices(model: Model, contracts: Contract, vols: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """And their errors."""
    found = np.zeros((2, len(vols)))
    for band in np.unique(bands):
        rows = np.flatnonzero(bands == band)
        flat = with_constant_vol(model, _BAND**band)
        ladder = Ladder(Layout.of(flat, needs_index=True), refinement=1, has_jumps=False)
        runs = ClaimRun.of_each(flat, ladder, take(contracts, rows).claims(), len(rows))
        levels = ladder.first_levels
        results = sum(run.results(levels, np.arange(len(rows)), False, vols[rows] - _BAND**band) for run in runs)
        found[:, rows] = [Reading.of(each).value for each in extrapolated(levels, np.asarray(results))]
    return found
