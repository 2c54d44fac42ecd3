"""Smiles from the forward equation, which have no noise."""

import dataclasses
import functools
from collections.abc import Callable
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
_SLOPE_LEVEL = 3
_RISK_LEVEL = 8
_NOTABLE_ERROR = 2e-4  # rms, in volatility; the estimate is several times the true error


@dataclasses.dataclass(frozen=True)
class GridSmiles(Smiles):
    last_step: ClassVar[float] = 2e-4

    rough: GridSurface
    surface: GridSurface

    @classmethod
    def of(cls, model: Hybrid, quotes: Quotes) -> Self:
        book = book_of(model, quotes)
        rough = GridSurface.of(model, book)
        return cls(quotes, book, rough, rough.finer())

    def stages(self) -> list[Stage]:
        rough = functools.partial(self._misses_on, self.rough, _ROUGH_LEAST_CHANCE)
        fine = Stage("on a fine grid", functools.partial(self._misses_on, self.surface, _LEAST_CHANCE), is_rough=False)
        is_first = self.surface.ladder.refinement == 2
        return [Stage("on a coarse grid", rough, is_rough=True), fine] if is_first else [fine]

    def _misses_on(self, surface: GridSurface, least_chance: float, model: Hybrid) -> Misses:
        return self._misses(surface.values(model), least_chance)

    def finer(self) -> Self:
        return dataclasses.replace(self, surface=self.surface.finer())

    def warm_ups(self, model: Hybrid) -> list[Callable[[], object]]:
        return [lambda: self.roughly(model), lambda: self.jacobian(model), lambda: self.surface.values(model)]

    def roughly(self, model: Hybrid) -> Measured:
        return self._measured(self.rough.values(model))

    def checked(self, model: Hybrid, expected_errors: np.ndarray) -> tuple[Measured, bool]:
        found = self._measured(self.surface.values(model))
        errors = found.legs.error / found.legs.unit * self._misses(found.legs, _LEAST_CHANCE).per_time_value
        return found, root_mean_square(np.asarray(errors)[self.quotes.weight > 0]) > _NOTABLE_ERROR

    def jacobian(self, model: Hybrid) -> Jacobian:
        return self.surface.leverage_jacobian(model, _SLOPE_LEVEL)

    def for_risk(self, model: Hybrid) -> tuple[LegValues, Misses, Jacobian]:
        legs = self.surface.values(model)
        return legs, self._misses(legs, _LEAST_CHANCE), self.surface.leverage_jacobian(model, _RISK_LEVEL)

    def model_gradient(self, model: Hybrid, amounts: np.ndarray) -> dict[str, Array]:
        return self.surface.model_gradient(model, _RISK_LEVEL, amounts)

    def log_moneyness(self, model: Hybrid) -> Array:
        return self.surface.log_moneyness(model)
