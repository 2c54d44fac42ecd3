"""Smiles by simulation: slopes from a few paths, and errors from more and more."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
from jax import Array

from calibration.fitting.leverage.smiles import Measured, Misses, Smiles, Stage, book_of
from calibration.quotes import Quotes
from jaxpricer import Hybrid, MonteCarlo
from jaxpricer.engines import Jacobian, LegValues, SurfaceRun

_PATHS = 2**19
_STEPS = 3  # in a year, or in a third of an expiry that is nearer than three years
_LEAST_STEPS_IN_ALL = 48
_FIT_KEY = 1
_FRESH_KEY = 2
_SLOPE_PATHS = 2**13
_ROUGH_PATHS = 2**14
_FEW_PATHS = 2**16
_RISK_PATHS = 2**17
_FINER_BY = 8
_CLEAR_BIAS = 2.5  # standard errors
_NOTABLE_BIAS = 2e-4


@dataclasses.dataclass(frozen=True)
class SimulatedSmiles(Smiles):
    last_step: ClassVar[float] = 0.005

    run: SurfaceRun
    paths: int

    @classmethod
    def of(cls, model: Hybrid, quotes: Quotes, paths: int | None) -> Self:
        """A few near expiries can afford shorter steps. Random rates add dimensions, where Sobol points gain less."""
        book = book_of(model, quotes)
        steps = _STEPS
        while (run := SurfaceRun.of(model, book, MonteCarlo(steps=steps))).steps < _LEAST_STEPS_IN_ALL:
            steps += 1
        return cls(quotes, book, run, paths or (2 * _PATHS if model.factors else _PATHS))

    def stages(self) -> list[Stage]:
        middle = [self.paths // _FINER_BY] if self.paths // _FINER_BY > _ROUGH_PATHS else []
        return [
            Stage(f"on {paths:,} paths", functools.partial(self._misses_on, paths), is_rough=number == 0)
            for number, paths in enumerate([min(_ROUGH_PATHS, self.paths), *middle, self.paths])
        ]

    def _misses_on(self, paths: int, model: Hybrid) -> Misses:
        return self._misses(self.run.closest_values(model, _FIT_KEY, paths), 1 / paths)

    def finer(self) -> Self:
        return dataclasses.replace(self, run=self.run.finer())

    def warm_ups(self, model: Hybrid) -> list[Callable[[], object]]:
        return [
            lambda: self._measured(self.run.values(model, 0, self.run.LEAST_PATHS)),
            lambda: self.run.leverage_jacobian(model, 0, self.run.LEAST_JACOBIAN_PATHS),
            lambda: self.run.finer().values(model, 0, self.run.LEAST_PATHS),
        ]

    def roughly(self, model: Hybrid) -> Measured:
        return self._measured(self.run.values(model, _FRESH_KEY, _FEW_PATHS))

    def checked(self, model: Hybrid, expected_errors: np.ndarray) -> tuple[Measured, bool]:
        """On fresh paths and finer steps, where most quotes may miss what the fit expected by more than noise."""
        fresh = self._measured(self.run.finer().values(model, _FRESH_KEY, self.paths // 4))
        surprise = abs(fresh.vol - self.quotes.vol - expected_errors)
        is_clear = (surprise > _CLEAR_BIAS * fresh.standard_error) & (surprise > _NOTABLE_BIAS)
        return fresh, bool(is_clear[self.quotes.weight > 0].mean() > 0.5)

    def jacobian(self, model: Hybrid) -> Jacobian:
        return self.run.leverage_jacobian(model, _FIT_KEY, _SLOPE_PATHS)

    def for_risk(self, model: Hybrid) -> tuple[LegValues, Misses, Jacobian]:
        legs = self.run.closest_values(model, _FIT_KEY, _RISK_PATHS)
        return legs, self._misses(legs, 1 / _RISK_PATHS), self.run.leverage_jacobian(model, _FIT_KEY, _RISK_PATHS)

    def model_gradient(self, model: Hybrid, amounts: np.ndarray) -> dict[str, Array]:
        return self.run.model_gradient(model, _FIT_KEY, _RISK_PATHS, amounts)

    def log_moneyness(self, model: Hybrid) -> Array:
        return self.run.log_moneyness(model)
