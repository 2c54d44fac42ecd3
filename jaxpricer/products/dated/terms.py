"""What each family of dated trades starts from, and the products in which it ends."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import static
from jaxpricer.core.types import Values, namespace
from jaxpricer.market import calendars
from jaxpricer.market.dates import DAYS_IN_A_YEAR, When
from jaxpricer.models import Model
from jaxpricer.products.product import Conflict, Legs, Payoff, Product
from jaxpricer.products.rates import RateProduct, SwapOptions

_WHOLE = 1e-6


@dataclasses.dataclass(frozen=True)
class DatedTerms:
    """The terms of some trades of one kind. All arrays have one shape."""

    model: Model
    expiry: When
    start: When
    """For a product without one, or by default, a tenor of nothing."""
    numbers: Mapping[str, np.ndarray]
    """The other fields. An optional one that is not given is NaN."""

    @property
    def today(self) -> np.ndarray:
        return np.array(self.model.valuation_date, "datetime64[D]")

    def years(self, dates: np.ndarray) -> np.ndarray:
        return calendars.days_between(self.today, dates) / DAYS_IN_A_YEAR

    def months(self, name: str) -> np.ndarray:
        """Of a field that is in years."""
        return np.maximum(np.round(12 * self.numbers[name]), 1).astype(int)

    def whole_months(self, name: str) -> Conflict:
        is_broken = abs(12 * self.numbers[name] - self.months(name)) > _WHOLE
        return Conflict(is_broken, name, "must be whole months, for a trade on dates")


class Built(NamedTuple):
    product: Product
    conflicts: list[Conflict]
    """The product means nothing for the trades that these name."""

    def checked(self) -> Product:
        for where, field, rule in self.conflicts:
            if np.any(where):
                raise InputError(f"{field}: {rule}")
        return self.product


class _Scheduled(Product):
    """Its arrays have their periods' axes already, and the shape of the trades. Their terms have been checked."""

    trades_shape: tuple[int, ...] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.trades_shape

    def aligned(self) -> Self:
        return self

    def is_valid(self) -> Values | np.bool_:
        return np.True_

    def _times_notional(self, amounts: Values) -> Values:
        return amounts * namespace(self.notional).broadcast_to(self.notional, self.shape)[..., None]


class ScheduledOptions(_Scheduled):
    payoff: ClassVar[Payoff] = Payoff.OPTION

    unit_legs: Legs

    def legs(self) -> Legs:
        return self.unit_legs._replace(weight=self._times_notional(self.unit_legs.weight))  # type: ignore[arg-type]


class ScheduledSwaps(ScheduledOptions):
    payoff: ClassVar[Payoff] = Payoff.SWAP


class ScheduledRateOptions(_Scheduled, RateProduct):
    unit_options: SwapOptions

    def swap_options(self) -> SwapOptions:
        return self.unit_options._replace(notional=self._times_notional(self.unit_options.notional))  # type: ignore[arg-type]
