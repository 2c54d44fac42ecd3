"""Trades that are sums of claims: their values and Greeks, refined until they meet a tolerance."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer.core.types import Values, is_traced, namespace, without_gradient
from jaxpricer.engines.bumps import Bumps, SecondOrder, greek_columns
from jaxpricer.engines.engine import Extras, Progress
from jaxpricer.engines.grid.launches import ClaimRun
from jaxpricer.engines.grid.levels import MOST_WORK, Estimate, Ladder, Noise, Wanted
from jaxpricer.engines.grid.reading import READINGS, Reading
from jaxpricer.engines.grid.target import Target
from jaxpricer.models.gaussian import FactorModel

_VOL_BUMP = 0.01  # of the volatility, for its second derivatives where it is not a state
_BOUNDARY_MISS = 0.15  # of a cell: how far the reverse pass may misplace a boundary of exercise
_GREEK_SHARE = 4e-3  # within which a Greek's error is brought, while that costs little
_PRICE_SHARE = 1e-2  # with more than one axis it costs more, so an error that is worth less of the price is left


class Solved(NamedTuple):
    """For each trade."""

    value: Array
    error: Array
    columns: dict[str, Array]


@dataclasses.dataclass(frozen=True)
class ClaimSums:
    model: FactorModel
    ladder: Ladder
    runs: Sequence[ClaimRun]
    extras: Extras
    progress: Progress

    @property
    def steps(self) -> np.ndarray:
        return np.max([run.steps for run in self.runs], 0)

    def solved(self, target: Target) -> Solved:
        def wants(estimate: Estimate) -> Wanted:
            best = Reading.of(estimate.value)
            wanted = target.wants(best.value, self._error(estimate, target), best.deviation)
            if not self.extras.has_greeks or is_traced(wanted):
                return wanted
            return wanted._replace(welcome=wanted.welcome | self._has_rough_greeks(estimate, target))

        most_work = MOST_WORK if self.extras.has_greeks else target.most_work
        estimate = self.ladder.climb(self._results, self.steps, wants, most_work, self._noise)
        columns = {}
        if self.extras.has_greeks:
            columns = self._greeks(estimate.value)
            columns |= {f"{name}_error": error for name, error in self._greeks(estimate.error).items()}
        value = Reading.of(estimate.value).value
        error = self._error(estimate, target)
        # A worthless option may come out a little below 0.
        below_zero = value * ((value < 0) & (value > -error))
        return Solved(value - without_gradient(below_zero), error, columns)

    def _noise(self, results: Values) -> Noise:
        """A boundary of exercise crosses whole cells, which leaves noise in the derivatives beside it.

        With one axis it crosses them all at once, so that the reverse pass has that noise everywhere.
        """
        if not self.extras.has_greeks or self.runs[0].claim.may_jump:
            return Noise()
        quantities = np.arange(results.shape[-1])[None]
        nearness = Reading.of(results).boundary_nearness
        if self.ladder.layout.motions != ["index"]:
            return Noise((nearness.max(0)[:, None] > 0) & (quantities >= Reading._fields.index("gamma")))
        is_affected = np.pad(Bumps.flat(self.model, spot=1.0) == 0, (READINGS, 0))[None]
        return Noise(quantities >= READINGS, _BOUNDARY_MISS * nearness[-1][:, None] * abs(results[-1]) * is_affected)

    def _results(self, levels: Sequence[int], rows: np.ndarray) -> Values:
        self.progress(f"solving {len(rows):,} trades on grids of {self.ladder.layout.nodes(levels[-1]):,} nodes")

        def total(with_gradient: bool, vol_shifts: Values | None = None) -> Values:
            width = READINGS + (len(Bumps.flat(self.model)) if with_gradient else 0)
            start = np.zeros((len(levels), len(rows), width))
            return sum((run.results(levels, rows, with_gradient, vol_shifts) for run in self.runs), start)

        results = total(self.extras.has_greeks)
        layout = self.ladder.layout
        if self.extras is not Extras.GREEKS or layout.has_volatility or not layout.has_index:
            return results
        bumps = _VOL_BUMP * self._volatilities()
        middle = Reading.of(results)
        down, up = (Reading.of(total(False, sign * bumps)) for sign in (-1, 1))
        bump = bumps[rows][None]
        vanna = (up.delta - down.delta) / (2 * bump)
        volga = (up.value - 2 * middle.value + down.value) / bump**2
        xp = namespace(results)
        return xp.concatenate([middle._replace(vanna=vanna, volga=volga).stacked(), results[..., READINGS:]], -1)

    def _volatilities(self) -> Values:
        """Roughly the index's own, for each trade."""
        expiry = self.runs[0].timetable.dates[:, -1]
        volatility = self.model.volatility.typical_scales(expiry).volatility if self.model.volatility else 0 * expiry
        volatility = namespace(volatility).maximum(volatility, 1e-4)
        return without_gradient(volatility)

    def _error(self, estimate: Estimate, target: Target) -> Array:
        """The errors beside spot count too, since that at spot may happen to pass through 0."""
        errors = Reading.of(estimate.error)
        xp = namespace(errors)
        return xp.maximum(errors.value, xp.maximum(errors.below, errors.above)) + target.least_error

    def _greeks(self, results: Array) -> dict[str, Array]:
        reading = Reading.of(results)
        second = SecondOrder(reading.gamma, reading.vanna, reading.volga)
        return greek_columns(self.model, Bumps.of(results[:, READINGS:].T), second)

    def _has_rough_greeks(self, estimate: Estimate, target: Target) -> np.ndarray:
        """A Greek is judged by what it makes of a typical move."""
        deviation = np.minimum(Reading.of(estimate.value).deviation, 1)
        expiry = self.runs[0].timetable.dates[:, -1]
        moves = {"theta": expiry, "rho_domestic": deviation / np.maximum(expiry, 1e-12)}
        if self.ladder.layout.has_index:
            in_spot = self.model.spot_or_one * deviation
            moves |= {"delta": in_spot, "gamma": in_spot**2, "vega": self._volatilities()}
        greeks, errors = map(self._greeks, estimate)
        floor = target.floor(deviation)
        if len(self.ladder.layout.motions) > 1:
            floor = floor + _PRICE_SHARE * abs(Reading.of(estimate.value).value)
        is_rough = [
            ~(move * (errors[name] - _GREEK_SHARE * abs(greeks[name])) <= floor) for name, move in moves.items()
        ]
        return np.any(is_rough, 0)
