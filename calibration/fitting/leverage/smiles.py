"""The quotes' volatilities under a levered model, and their slopes: from the forward equation, or by simulation."""

import abc
import dataclasses
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax import Array

from calibration.quotes import Quotes
from calibration.quotes.vanillas import unit_prices
from jaxpricer import Hybrid
from jaxpricer.core import Values
from jaxpricer.engines import Book, Jacobian, LegValues, OptionRows


class Measured(NamedTuple):
    legs: LegValues
    vol: np.ndarray
    """NaN where an option has no time value."""
    standard_error: np.ndarray
    """Or on a grid, the estimate of the error."""


class Misses(NamedTuple):
    errors: np.ndarray
    """Model less market volatility."""
    per_time_value: np.ndarray
    """Their slopes in the model's time values."""


class Stage(NamedTuple):
    """A part of the descent, at one precision."""

    label: str
    misses: Callable[[Hybrid], Misses]
    is_rough: bool
    """Whether it starts far from the answer, and so renews its slopes at each step."""


@dataclasses.dataclass(frozen=True)
class Smiles(abc.ABC):
    """They serve any model that differs from the first only in its leverage's values."""

    last_step: ClassVar[float]
    """The rms share of themselves by which a step may move the volatilities, and not be checked."""

    quotes: Quotes
    book: Book

    @abc.abstractmethod
    def stages(self, current: Callable[[], Hybrid]) -> Iterable[Stage]:
        """Each is taken once the one before has settled, when `current` gives the model that it reached."""

    @abc.abstractmethod
    def finer(self) -> Self: ...

    @abc.abstractmethod
    def warm_ups(self, model: Hybrid) -> list[Callable[[], object]]:
        """Work that compiles what a fit will need."""

    @abc.abstractmethod
    def roughly(self, model: Hybrid) -> Measured:
        """Soon, for a diagnosis or after an interruption."""

    @abc.abstractmethod
    def checked(self, model: Hybrid, expected_errors: np.ndarray) -> tuple[Measured, bool]:
        """What a fit reports, and whether it should go on to `finer` smiles."""

    @abc.abstractmethod
    def jacobian(self, model: Hybrid) -> Jacobian:
        """Good enough to descend on."""

    @abc.abstractmethod
    def for_risk(self, model: Hybrid) -> tuple[LegValues, Misses, Jacobian]: ...

    @abc.abstractmethod
    def model_gradient(self, model: Hybrid, amounts: np.ndarray, is_rough: bool) -> dict[str, Array]:
        """Of the sum of the time values with these amounts, at fixed moneyness."""

    @abc.abstractmethod
    def log_moneyness(self, model: Hybrid) -> Array: ...

    def _measured(self, legs: LegValues) -> Measured:
        vol, vega = self._inverted(legs, legs.time_value)
        vol = np.where(legs.time_value > 0, vol, np.nan)
        return Measured(legs, vol, np.asarray(legs.error / legs.unit) / np.where(vol > 0, vega, np.nan))

    def _misses(self, legs: LegValues, least_chance: float) -> Misses:
        """Both prices gain what an event of that chance is worth, so that a quote beyond it counts for little."""
        quotes = self.quotes
        assert quotes.vol is not None
        strike = np.exp(legs.log_moneyness)
        quoted = unit_prices(quotes.vol, strike, quotes.expiry, is_call=strike >= 1)
        least = np.minimum(quotes.vol * np.sqrt(quotes.expiry), 1) * np.minimum(strike, 1) * least_chance
        vol, vega = self._inverted(legs, legs.time_value + least)
        errors = vol - self._inverted(legs, quoted + least)[0]
        is_known = np.isfinite(errors) & (vega > 0)
        return Misses(np.where(is_known, errors, quotes.vol), is_known / np.where(is_known, vega, 1.0))

    def _inverted(self, legs: LegValues, time_value: Values) -> tuple[np.ndarray, np.ndarray]:
        """The volatility, and the time value's slope in it."""
        with_unit_errors = LegValues._make({**legs._asdict(), "time_value": time_value, "error": legs.unit}.values())
        found = OptionRows.of_legs(self.book, with_unit_errors).flat_vol()
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(found.vol), np.asarray(1 / (found.relative_error * found.vol))


def book_of(model: Hybrid, quotes: Quotes) -> Book:
    ((_, calls),) = quotes.kind.products_on(model)
    return Book.of(calls)
