"""Smiles from the forward equation, which have no noise."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar, Self

import numpy as np
from jax import Array

from calibration.fitting.leverage.smiles import Measured, Misses, Smiles, Stage, book_of
from calibration.quotes import Quotes
from calibration.quotes.kind import root_mean_square
from jaxpricer import Hybrid
from jaxpricer.engines import GridSurface, Jacobian, LegValues

_LEAST_CHANCE = 1e-5
_ROUGH_LEAST_CHANCE = 1e-3  # the coarse grid of the slopes says little of rarer events
_COARSE_LEVELS = (3, 4)
FINE_LEVELS = (4, 6, 8)
_SLOPE_LEVEL = 3
_RISK_LEVEL = 8
_NOTABLE_ERROR = 2e-4  # rms, in volatility; the estimate is several times the true error
_SETTLED = 2e-5  # the same, for the change in a correction
_MOST_CORRECTIONS = 4


@dataclasses.dataclass(frozen=True)
class GridSmiles(Smiles):
    """The fit descends on a coarse grid, whose misses it corrects by what a fine one gave at a recent point."""

    last_step: ClassVar[float] = 2e-4

    surface: GridSurface
    refinement: int = 1
    _latest: dict[tuple[int, ...], tuple[Hybrid, LegValues]] = dataclasses.field(default_factory=dict)
    """For each set of levels, since one stage begins where another has ended."""

    @classmethod
    def of(cls, model: Hybrid, quotes: Quotes) -> Self:
        book = book_of(model, quotes)
        return cls(quotes, book, GridSurface.of(model, book))

    def stages(self, current: Callable[[], Hybrid]) -> Iterator[Stage]:
        if self.refinement == 1:
            yield Stage("on a coarse grid", lambda model: self._misses(self._coarse(model), _ROUGH_LEAST_CHANCE), True)
        correction = None
        for _ in range(_MOST_CORRECTIONS):
            model = current()
            fine = self._fine(model)
            earlier = correction
            correction = fine.time_value - self._coarse(model).time_value
            if earlier is not None and self._in_volatility(correction - earlier, fine) < _SETTLED:
                return
            yield Stage("on a fine grid", functools.partial(self._corrected_misses, correction), is_rough=False)

    def _coarse(self, model: Hybrid) -> LegValues:
        return self._values(model, _COARSE_LEVELS)

    def _fine(self, model: Hybrid) -> LegValues:
        return self._values(model, FINE_LEVELS)

    def _values(self, model: Hybrid, levels: tuple[int, ...]) -> LegValues:
        if levels not in self._latest or self._latest[levels][0] != model:
            self._latest[levels] = model, self.surface.values(model, [self.refinement * level for level in levels])
        return self._latest[levels][1]

    def _corrected_misses(self, correction: Array, model: Hybrid) -> Misses:
        legs = self._coarse(model)
        return self._misses(legs._replace(time_value=legs.time_value + correction), _LEAST_CHANCE)

    def _in_volatility(self, time_values: Array, legs: LegValues) -> float:
        """The root mean square of some changes in the legs' time values."""
        changes = np.asarray(time_values * self._misses(legs, _LEAST_CHANCE).per_time_value)
        return root_mean_square(changes[self.quotes.weight > 0])

    def finer(self) -> Self:
        return dataclasses.replace(self, refinement=2 * self.refinement, _latest={})

    def warm_ups(self, model: Hybrid) -> list[Callable[[], object]]:
        return [lambda: self.roughly(model), lambda: self.jacobian(model), lambda: self._fine(model)]

    def roughly(self, model: Hybrid) -> Measured:
        return self._measured(self._coarse(model))

    def checked(self, model: Hybrid, expected_errors: np.ndarray) -> tuple[Measured, bool]:
        legs = self._fine(model)
        return self._measured(legs), self._in_volatility(legs.error / legs.unit, legs) > _NOTABLE_ERROR

    def jacobian(self, model: Hybrid) -> Jacobian:
        return self.surface.leverage_jacobian(model, _SLOPE_LEVEL)

    def for_risk(self, model: Hybrid) -> tuple[LegValues, Misses, Jacobian]:
        legs = self._fine(model)
        return legs, self._misses(legs, _LEAST_CHANCE), self.surface.leverage_jacobian(model, _RISK_LEVEL)

    def model_gradient(self, model: Hybrid, amounts: np.ndarray, is_rough: bool) -> dict[str, Array]:
        return self.surface.model_gradient(model, _RISK_LEVEL, amounts)

    def log_moneyness(self, model: Hybrid) -> Array:
        return self.surface.log_moneyness(model)
