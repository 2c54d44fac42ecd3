"""What each family of dated trades starts from, and the products in which it ends."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import Values, namespace
from jaxpricer.market import calendars
from jaxpricer.market.dates import DAYS_IN_A_YEAR, When
from jaxpricer.models import Model
from jaxpricer.products.dated.fixings import NO_FIXINGS, Fixings
from jaxpricer.products.options import European
from jaxpricer.products.product import Conflict, Expanded, Legs, Payoff, Product
from jaxpricer.products.rates import RateProduct, SwapOptions

_WHOLE = 1e-6


class ListedDates(NamedTuple):
    """One trade's irregular schedule."""

    years: np.ndarray
    when: When


class InYears(NamedTuple):
    start: np.ndarray
    expiry: np.ndarray


class Faults:
    """The conflicts of some flat trades. Each trade keeps its first."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.conflicts: list[Conflict] = []
        self._is_named = np.zeros(count, bool)

    def add(self, where: Values, field: str, rule: str) -> None:
        if (is_new := np.asarray(where) & ~self._is_named).any():
            self.conflicts.append(Conflict(is_new, field, rule))
            self._is_named |= is_new

    def built(self, product: Product | None = None) -> Built:
        """Without a product, it must be built again from the other trades, which may then show more."""
        return Built(European(strike=0.0, expiry=0.0) if product is None else product, self.conflicts)


@dataclasses.dataclass(frozen=True)
class DatedTerms:
    """The terms of some trades of one kind. All arrays have one shape."""

    model: Model
    expiry: When
    start: When
    """For a product without one, or by default, a tenor of nothing."""
    numbers: Mapping[str, np.ndarray]
    """The other fields. An optional one that is not given is NaN, as is a `period`, which conventions may know."""
    given_years: InYears | None = None
    """Those two without conventions, where they may have been given as numbers."""
    is_dated: np.ndarray | bool = True
    """Whether the expiry was given as a date or a tenor."""
    dates: Sequence[ListedDates | None] | None = None
    """For each flat trade."""
    steps: Mapping[str, Sequence[np.ndarray | None]] = dataclasses.field(default_factory=dict)
    """The same, for terms that have a value for each period."""
    fixings: Fixings = NO_FIXINGS

    @property
    def in_years(self) -> InYears:
        return InYears(self.start.years, self.expiry.years) if self.given_years is None else self.given_years

    @property
    def is_on_a_date(self) -> np.ndarray:
        return self.is_dated & ~self.expiry.is_tenor

    def listed_dates(self) -> Sequence[ListedDates | None]:
        return [None] * self.expiry.days.size if self.dates is None else self.dates

    def by_period(self, name: str, counts: np.ndarray, faults: Faults) -> list[np.ndarray]:
        """For each flat trade, a term's value in each of its periods."""
        lists = self.steps.get(name, [None] * len(counts))
        found = []
        for row, (own, count) in enumerate(zip(lists, counts, strict=True)):
            if own is not None and len(own) != count:
                faults.add(
                    np.arange(len(counts)) == row, name, f"must have one value, or one for each of {count} periods"
                )
            found.append(np.resize(self.numbers[name][row] if own is None else own, count))
        return found

    def take(self, rows: np.ndarray) -> Self:
        """Of flat trades."""
        steps = {name: [lists[row] for row in rows] for name, lists in self.steps.items()}
        return dataclasses.replace(
            self,
            expiry=self.expiry.take(rows),
            start=self.start.take(rows),
            numbers={name: values[rows] for name, values in self.numbers.items()},
            given_years=InYears._make(each[rows] for each in self.in_years),
            is_dated=np.broadcast_to(self.is_dated, self.expiry.days.shape)[rows],
            dates=None if self.dates is None else [self.dates[row] for row in rows],
            steps={name: lists for name, lists in steps.items() if any(own is not None for own in lists)},
        )

    @property
    def today(self) -> np.ndarray:
        return np.array(self.model.valuation_date, "datetime64[D]")

    def years(self, dates: np.ndarray) -> np.ndarray:
        return calendars.days_between(self.today, dates) / DAYS_IN_A_YEAR

    def with_default(self, name: str, default: float) -> Self:
        """For the trades that do not give it."""
        given = self.numbers[name]
        return dataclasses.replace(self, numbers={**self.numbers, name: np.where(np.isnan(given), default, given)})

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


class _Scheduled(Expanded):
    def _times_notional(self, amounts: Values) -> Values:
        return amounts * namespace(self.notional).asarray(self.notional)[..., None]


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


class ScheduledSwap(ScheduledRateOptions):
    has_implied_vol: ClassVar[bool] = False
