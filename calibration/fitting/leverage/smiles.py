"""The quotes' volatilities under a levered model, by simulation, and their slopes."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from calibration.quotes import Quotes
from calibration.quotes.vanillas import unit_prices
from jaxpricer import Hybrid, MonteCarlo
from jaxpricer.core import Values
from jaxpricer.engines import Book, LegValues, OptionRows, SurfaceRun


class Measured(NamedTuple):
    legs: LegValues
    vol: np.ndarray
    """NaN where no path ends in the money."""
    standard_error: np.ndarray


class Misses(NamedTuple):
    errors: np.ndarray
    """Model less market volatility."""
    per_time_value: np.ndarray
    """Their slopes in the model's time values."""


@dataclasses.dataclass(frozen=True)
class Smiles:
    quotes: Quotes
    book: Book
    run: SurfaceRun

    @classmethod
    def of(cls, model: Hybrid, quotes: Quotes, steps: int) -> Self:
        """They serve any model that differs from this one only in its leverage's values."""
        ((_, calls),) = quotes.kind.products_on(model)
        book = Book.of(calls)
        return cls(quotes, book, SurfaceRun.of(model, book, MonteCarlo(steps=steps)))

    def finer(self) -> Self:
        return dataclasses.replace(self, run=self.run.finer())

    def warm_ups(self, model: Hybrid) -> list[Callable[[], object]]:
        """Work that compiles what a fit will need after its first values."""
        return [
            lambda: self.run.leverage_jacobian(model, 0, self.run.LEAST_JACOBIAN_PATHS),
            lambda: self.finer().measure(model, 0, self.run.LEAST_PATHS),
        ]

    def measure(self, model: Hybrid, key: int, paths: int) -> Measured:
        legs = self.run.values(model, key, paths)
        vol, vega = self._inverted(legs, legs.time_value)
        vol = np.where(legs.time_value > 0, vol, np.nan)
        return Measured(legs, vol, np.asarray(legs.error / legs.unit) / np.where(vol > 0, vega, np.nan))

    def misses(self, legs: LegValues, paths: int) -> Misses:
        """Both prices gain about what one path is worth, so that a quote which few paths reach counts for little."""
        quotes = self.quotes
        assert quotes.vol is not None
        strike = np.exp(legs.log_moneyness)
        quoted = unit_prices(quotes.vol, strike, quotes.expiry, is_call=strike >= 1)
        one_path = np.minimum(quotes.vol * np.sqrt(quotes.expiry), 1) * np.minimum(strike, 1) / paths
        vol, vega = self._inverted(legs, legs.time_value + one_path)
        errors = vol - self._inverted(legs, quoted + one_path)[0]
        is_known = np.isfinite(errors) & (vega > 0)
        return Misses(np.where(is_known, errors, quotes.vol), is_known / np.where(is_known, vega, 1.0))

    def _inverted(self, legs: LegValues, time_value: Values) -> tuple[np.ndarray, np.ndarray]:
        """The volatility, and the time value's slope in it."""
        with_unit_errors = LegValues._make({**legs._asdict(), "time_value": time_value, "error": legs.unit}.values())
        found = OptionRows.of_legs(self.book, with_unit_errors).flat_vol()
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(found.vol), np.asarray(1 / (found.relative_error * found.vol))
