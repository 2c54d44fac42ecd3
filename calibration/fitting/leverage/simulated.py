"""Smiles by simulation: slopes from a few paths, and errors from more and more."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
from jax import Array

from calibration.fitting.leverage.control import GridControl, with_still_rates
from calibration.fitting.leverage.smiles import Measured, Misses, Smiles, Stage, book_of
from calibration.quotes import Quotes
from jaxpricer import Hybrid, MonteCarlo
from jaxpricer.engines import Jacobian, LegValues, SurfaceRun

_PATHS = 2**19
_PATHS_WITH_A_CONTROL = 2**18
_STEPS = 3  # in a year, or in a third of an expiry that is nearer than three years
_LEAST_STEPS_IN_ALL = 48
_FIT_KEY = 1
_FRESH_KEY = 2
_SLOPE_PATHS = 2**13
_ROUGH_PATHS = 2**14
_FEW_PATHS = 2**16
_RISK_PATHS = 2**17
_ROUGH_RISK_PATHS = 2**12
_FINER_BY = 8
_CLEAR_BIAS = 2.5  # standard errors
_NOTABLE_BIAS = 2e-4


@dataclasses.dataclass(frozen=True)
class SimulatedSmiles(Smiles):
    last_step: ClassVar[float] = 0.005

    run: SurfaceRun
    paths: int
    control: GridControl | None

    @classmethod
    def of(cls, model: Hybrid, quotes: Quotes, paths: int | None) -> Self:
        """A few near expiries can afford shorter steps. Random rates add dimensions, where Sobol points gain less."""
        book = book_of(model, quotes)
        steps = _STEPS
        while (run := SurfaceRun.of(model, book, MonteCarlo(steps=steps))).steps < _LEAST_STEPS_IN_ALL:
            steps += 1
        control = GridControl.if_it_helps(model, book, quotes)
        if control is not None:
            return cls(quotes, book, run, paths or _PATHS_WITH_A_CONTROL, control)
        return cls(quotes, book, run, paths or (2 * _PATHS if model.factors else _PATHS), None)

    def _values(self, model: Hybrid, sampled: Callable[[Hybrid], Array]) -> LegValues:
        if self.control is None:
            return self.run.values(model, sampled(model))
        exact = self.control.values(model)
        legs = self.run.values(model, sampled(model) - sampled(with_still_rates(model)) + exact.time_value[None])
        return legs._replace(error=np.hypot(legs.error, exact.error))  # type: ignore[arg-type]

    def _closest(self, model: Hybrid, paths: int) -> LegValues:
        return self._values(model, lambda each: self.run.closest_sample(each, _FIT_KEY, paths))

    def _fresh(self, run: SurfaceRun, model: Hybrid, paths: int) -> Measured:
        return self._measured(self._values(model, lambda each: run.samples(each, _FRESH_KEY, paths)))

    def stages(self, current: Callable[[], Hybrid]) -> list[Stage]:
        middle = [self.paths // _FINER_BY] if self.paths // _FINER_BY > _ROUGH_PATHS else []
        return [
            Stage(f"on {paths:,} paths", functools.partial(self._misses_on, paths), is_rough=number == 0)
            for number, paths in enumerate([min(_ROUGH_PATHS, self.paths), *middle, self.paths])
        ]

    def _misses_on(self, paths: int, model: Hybrid) -> Misses:
        return self._misses(self._closest(model, paths), 1 / paths)

    def finer(self) -> Self:
        return dataclasses.replace(self, run=self.run.finer())

    def warm_ups(self, model: Hybrid) -> list[Callable[[], object]]:
        return [
            lambda: self._fresh(self.run, model, self.run.LEAST_PATHS),
            lambda: self.run.leverage_jacobian(model, 0, self.run.LEAST_JACOBIAN_PATHS),
            lambda: self.run.finer().samples(model, 0, self.run.LEAST_PATHS),
        ]

    def roughly(self, model: Hybrid) -> Measured:
        return self._fresh(self.run, model, _FEW_PATHS)

    def checked(self, model: Hybrid, expected_errors: np.ndarray) -> tuple[Measured, bool]:
        """On fresh paths and finer steps, where most quotes may miss what the fit expected by more than noise."""
        fresh = self._fresh(self.run.finer(), model, self.paths // 4)
        surprise = abs(fresh.vol - self.quotes.vol - expected_errors)
        is_clear = (surprise > _CLEAR_BIAS * fresh.standard_error) & (surprise > _NOTABLE_BIAS)
        return fresh, bool(is_clear[self.quotes.weight > 0].mean() > 0.5)

    def jacobian(self, model: Hybrid) -> Jacobian:
        return self.run.leverage_jacobian(model, _FIT_KEY, _SLOPE_PATHS)

    def for_risk(self, model: Hybrid) -> tuple[LegValues, Misses, Jacobian]:
        legs = self._closest(model, _RISK_PATHS)
        return legs, self._misses(legs, 1 / _RISK_PATHS), self.run.leverage_jacobian(model, _FIT_KEY, _RISK_PATHS)

    def model_gradient(self, model: Hybrid, amounts: np.ndarray, is_rough: bool) -> dict[str, Array]:
        return self.run.model_gradient(model, _FIT_KEY, _ROUGH_RISK_PATHS if is_rough else _RISK_PATHS, amounts)

    def log_moneyness(self, model: Hybrid) -> Array:
        return self.run.log_moneyness(model)
