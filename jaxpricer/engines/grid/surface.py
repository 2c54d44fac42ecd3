"""A book of calls and puts as one surface, valued by the forward equation."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of
from jaxpricer.core.types import Values, is_traced, namespace, without_gradient
from jaxpricer.engines import tiling
from jaxpricer.engines.black_terms import (
    Jacobian,
    leg_values,
    unit_and_log_moneyness,
    with_base,
)
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.grid import forward
from jaxpricer.engines.grid.layout import Layout, Shape, refusal
from jaxpricer.engines.grid.levels import Estimate, Ladder, Wanted, extrapolated
from jaxpricer.engines.grid.target import Target
from jaxpricer.engines.grid.timetable import Timetable
from jaxpricer.engines.tiling import SURFACE_ROWS
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.products import Legs
from jaxpricer.runtime.padding import padded_size, with_last_repeated

_STEPS = 4  # at level 1, to the first expiry
_FEWEST_ROWS = 16
_LEAST_ROOM = 4
_NEIGHBOURS = (-0.25, 0.0, 0.25)  # of a typical deviation: the strikes whose errors count towards an option's


@dataclasses.dataclass(frozen=True)
class GridSurface:
    """It serves any model with the structure and the knots of that for which it was made."""

    ladder: Ladder
    legs: Legs
    """Flat."""
    places: np.ndarray
    """Of each leg among the rows."""
    rows: np.ndarray
    """The leg in each place."""
    timetable: Timetable

    @classmethod
    def of(cls, model: Hybrid, book: Book, refinement: int = 1) -> Self:
        ladder = Ladder(Layout.of(model, needs_index=True), refinement, model.jumps is not None)
        layout = tiling.arrange(book.date_groups, SURFACE_ROWS)
        rows = with_last_repeated(layout.legs[0], padded_size(len(layout.legs[0]), 1, _FEWEST_ROWS))
        dates = with_last_repeated(np.unique(book.legs.expiry), len(rows))
        timetable = Timetable.forwards(dates, knots_of(model), _STEPS)
        legs = with_base(book.legs, model)
        if book.tilt:
            legs = legs._replace(weight=legs.weight * legs.base)  # type: ignore[operator]
        return cls(ladder, legs, layout.places, rows, timetable)

    @staticmethod
    def serves(model: Hybrid) -> bool:
        return refusal(model, needs_index=True) is None

    @property
    def steps(self) -> int:
        """At level 1."""
        return int(self.timetable.totals[-1])

    def log_moneyness(self, model: Hybrid) -> Array:
        return unit_and_log_moneyness(model, self.legs)[1]

    def refined_values(self, model: Hybrid, target: Target, limit: Values) -> LegValues:
        unit = abs(unit_and_log_moneyness(model, self.legs)[0])

        def wants(estimate: Estimate) -> Wanted:
            error = self._error(estimate, unit) + target.least_error
            return target.wants(unit * estimate.value[:, 1], error, self._deviations(model))

        def solve(levels: Sequence[int], rows: np.ndarray) -> Values:
            return self._time_values(model, levels)[:, rows]

        estimate = self.ladder.climb(solve, np.full(len(self.places), self.steps), wants, target.most_work)
        return leg_values(
            model, self.legs, estimate.value[:, 1], self._error(estimate, unit) + target.least_error, limit
        )

    def values(self, model: Hybrid, levels: Sequence[int]) -> LegValues:
        """Extrapolated from the last two levels. The errors are true only with a third before them."""
        undated = model.undated()
        sweep = self._sweep(model, _NEIGHBOURS)
        calls = [
            (self._shape(padded_size(level, 1, _LEAST_ROOM)), undated, sweep.at(level)) for level in reversed(levels)
        ]
        estimate = extrapolated(levels, self._by_leg(np.stack(forward.time_values.side_by_side(calls)[::-1])))
        unit = abs(unit_and_log_moneyness(model, self.legs)[0])
        return leg_values(model, self.legs, estimate.value[:, 1], self._error(estimate, unit), np.inf)

    def leverage_jacobian(self, model: Hybrid, level: int) -> Jacobian:
        """With a row for each leg."""
        found = np.asarray(forward.leverage_jacobian(self._shape(level), model.undated(), self._sweep(model).at(level)))
        by_leg = found.reshape(-1, found.shape[-1])[self.places]
        return Jacobian(by_leg[:, :-1], by_leg[:, -1])

    def model_gradient(self, model: Hybrid, level: int, amounts: np.ndarray) -> dict[str, Array]:
        """Of the sum of the legs' time values with these amounts, at fixed moneyness."""
        in_rows = np.zeros(self.rows.shape)
        in_rows.flat[self.places] = amounts
        return forward.model_gradient(self._shape(level), model.undated(), self._sweep(model).at(level), in_rows)

    def _deviations(self, model: Hybrid) -> Values:
        """Roughly, for each leg."""
        expiry = np.asarray(self.legs.expiry)
        found = model.dynamics("qe").typical_scales(expiry).volatility * np.sqrt(expiry)
        return without_gradient(found)  # type: ignore[return-value]

    def _time_values(self, model: Hybrid, levels: Sequence[int]) -> Values:
        """Of shape (levels, legs, neighbours)."""
        shape = self._shape(self.ladder.room(max(levels)))
        undated = model.undated()
        sweep = self._sweep(model, _NEIGHBOURS)
        if is_traced(undated, sweep):
            found = jax.lax.map(
                lambda level: forward.time_values(shape, undated, sweep._replace(level=level)), np.array(levels)
            )
        else:
            calls = [(shape, undated, sweep.at(level)) for level in reversed(levels)]
            found = np.stack(forward.time_values.side_by_side(calls)[::-1])
        return self._by_leg(found)

    def _by_leg(self, by_level: Values) -> Values:
        return by_level.reshape(len(by_level), -1, len(_NEIGHBOURS))[:, self.places]

    def _shape(self, room: int) -> Shape:
        return Shape(self.ladder.layout, room, room * padded_size(self.steps, 1))

    def _sweep(self, model: Hybrid, shifts: Sequence[float] = (0.0,)) -> forward.Sweep:
        """At level 1."""
        legs = self.legs
        expiries = np.asarray(legs.expiry)[self.rows[:, 0]]
        deliveries = expiries if legs.payment is None else np.asarray(legs.payment)[self.rows[:, 0]]
        x = self.log_moneyness(model)[:, None] + self._deviations(model)[:, None] * np.array([shifts])
        blocks = self.timetable.blocks_ending_on(expiries)
        return forward.Sweep(self.timetable, np.array(1), blocks, deliveries, x[self.rows].reshape(len(blocks), -1))

    def _error(self, estimate: Estimate, unit: Array) -> Array:
        """That at one strike may happen to pass through 0."""
        xp = namespace(estimate)
        own = estimate.error[:, 1]
        # A neighbour that is nearer the money has a larger value, and is held to the same share of it.
        shares = xp.minimum((abs(estimate.value[:, 1:2]) + own[:, None]) / (abs(estimate.value) + 1e-300), 1)
        error = unit * xp.maximum(own, (shares * estimate.error).max(1))
        return without_gradient(error)
