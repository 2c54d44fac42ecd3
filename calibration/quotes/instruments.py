"""What curves are built from. Each kind of instrument knows its pillars, and its quotes on any model's curves."""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer import Model, Rates, ZeroCouponSwap
from jaxpricer.core import InputError, namespace
from jaxpricer.core.node import with_fields
from jaxpricer.engines import Book
from jaxpricer.market.conventions import InflationConventions, SwapConventions
from jaxpricer.market.dates import DAYS_IN_A_YEAR, When, parse_tenor
from jaxpricer.models.rates import Currency
from jaxpricer.products import Swaption
from jaxpricer.products.dated import DatedTerms, conventions_for, dated_product
from jaxpricer.verbs import Pricer


class Maturities(NamedTuple):
    years: np.ndarray
    when: When | None
    """If they are dates or tenors."""
    overnight: np.ndarray
    """0 for `ON`, 1 for `TN` and 2 for `SN`, which last a business day; and otherwise -1."""

    def take(self, rows: np.ndarray) -> "Maturities":
        return Maturities(self.years[rows], None if self.when is None else self.when.take(rows), self.overnight[rows])

    def from_spot(self) -> "Maturities":
        """With the tenor `SN` as a day, for what runs from the spot date."""
        is_next = (self.overnight == 2) & (self.years == parse_tenor("SN")) & (self.when is None or self.when.is_tenor)
        when = None if self.when is None else self.when._replace(days=np.where(is_next, 1, self.when.days))
        return Maturities(np.where(is_next, 1 / DAYS_IN_A_YEAR, self.years), when, self.overnight)

    def terms(self, model: Model, **numbers: np.ndarray) -> DatedTerms:
        assert self.when is not None
        none = 0 * self.when.days
        return DatedTerms(model, self.when, When(none, none, none == 0), numbers)


def dates_in_years(maturities: np.ndarray, periods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of swaps that start today, and their accruals."""
    swaps = Swaption(strike=0.0, expiry=0.0, tenor=maturities, period=periods).aligned().swap_options()
    return np.asarray(swaps.dates[:, 0]), np.asarray(swaps.accruals[:, 0])


@dataclasses.dataclass(frozen=True, eq=False)
class Instruments(abc.ABC):
    name: str
    """The header of their column."""
    side: str
    """Whose curve they give."""
    quotes: np.ndarray
    pillars: np.ndarray
    """The last time at which each reads that curve."""

    @abc.abstractmethod
    def implied(self, model: Model) -> Array:
        """The quotes that the model's curves give. It may be traced."""


@dataclasses.dataclass(frozen=True, eq=False)
class Pillars(Instruments):
    """Quotes that are a curve's own numbers."""

    field: str

    def implied(self, model: Model) -> Array:
        return getattr(getattr(model, self.side), self.field)


@dataclasses.dataclass(frozen=True, eq=False)
class ParSwaps(Instruments):
    dates: np.ndarray
    accruals: np.ndarray
    floating: np.ndarray | None
    is_overnight: bool
    """Then the floating rate is the discount curve's own, with no projection spread."""

    @classmethod
    def of(
        cls, name: str, side: str, model: Model, maturities: Maturities, rates: np.ndarray, period: np.ndarray
    ) -> "ParSwaps":
        """A `period` that is NaN is the conventions' own, or else a year."""
        conventions: SwapConventions | None = getattr(model.conventions, side, None)
        is_overnight = "ois" in name
        period = np.nan_to_num(period, nan=(conventions and conventions.usual_period(is_floating=False)) or 1.0)
        if conventions is None or maturities.when is None:
            dates, accruals = dates_in_years(maturities.years, period)
            return cls(name, side, rates, dates[:, -1], dates, accruals, None, is_overnight)
        terms = maturities.terms(model, period=period)
        if terms.whole_months("period").where.any():
            raise InputError("a period must be whole months, for a swap on dates")
        spot = np.full(len(rates), conventions.settled(terms.today))
        lag = np.where(maturities.overnight < 2, maturities.overnight, conventions.settlement_days)
        first = np.where(lag < 0, spot, conventions.add_business_days(np.full(len(rates), terms.today), lag))
        ends = conventions.end_date(spot, terms.today, maturities.when)
        last = np.where(lag < 0, ends, conventions.add_business_days(first, 1))
        if (last <= first).any():
            raise InputError(
                f"a {name} ends on {last[last <= first][0]}, before the swaps start; call its tenor ON or TN"
            )
        swap = conventions.swap_dates(first, last, terms.months("period"))
        dates = terms.years(swap.dates)
        floating = None if swap.floating is None else terms.years(swap.floating)
        return cls(name, side, rates, dates[:, -1], dates, swap.accruals, floating, is_overnight)

    def implied(self, model: Model) -> Array:
        rates: Rates = getattr(model, self.side)
        if self.is_overnight:
            rates = with_fields(rates, projection_spread=None)
        return Currency(rates, model.domestic, np.zeros((0, 0))).swap(self.dates, self.accruals, self.floating).rate


@dataclasses.dataclass(frozen=True, eq=False)
class FxForwards(Instruments):
    spot_date: float
    pip: float | None
    """None for outright forwards."""

    @classmethod
    def of(
        cls, name: str, side: str, model: Model, maturities: Maturities, quotes: np.ndarray, pip: float | None
    ) -> "FxForwards":
        if model.spot is None:
            raise InputError("FX forwards need the model's spot")
        conventions = None if model.conventions is None else model.conventions.fx
        if conventions is None or maturities.when is None:
            return cls(name, side, quotes, maturities.years, 0.0, pip)
        terms = maturities.terms(model)
        value_dates = terms.years(conventions.value_date(terms.today, maturities.when))
        return cls(name, side, quotes, value_dates, float(terms.years(conventions.settled(terms.today))), pip)

    def implied(self, model: Model) -> Array:
        growth = model.log_growth(self.pillars) - model.log_growth(np.array([self.spot_date]))
        xp = namespace(model)
        return model.spot * xp.exp(growth) if self.pip is None else model.spot * xp.expm1(growth) / self.pip


@dataclasses.dataclass(frozen=True, eq=False)
class LaggedInflationSwaps(Instruments):
    """Zero-coupon swaps under the model's inflation conventions."""

    conventions: InflationConventions
    ends: np.ndarray
    years: np.ndarray
    """Over which the fixed rate accrues."""
    multiples: np.ndarray
    """Of each one's last index: for the base, and the convexity of paying after the fixing."""

    @classmethod
    def of(cls, name: str, model: Model, maturities: Maturities, rates: np.ndarray) -> "LaggedInflationSwaps":
        conventions = conventions_for(model, ZeroCouponSwap)
        assert isinstance(conventions, InflationConventions)
        terms = maturities.terms(model, strike=0 * rates, notional=1 + 0 * rates, base=np.nan * rates)
        swaps = dated_product(ZeroCouponSwap, terms, conventions).checked()
        legs = Book.of(swaps).legs
        if legs.start is not None:
            raise InputError("the fixings end before the month that today observes; add the later ones")
        if not (legs.expiry > 0).all():
            raise InputError("a swap's last index has been published already, so it says nothing of the curve")
        assert legs.payment is not None
        _, values = Pricer(model.without_leverage(), "auto").value_legs(swaps)
        ends = terms.expiry.after(terms.today, terms.today)
        _, growth = conventions.growth(ends, model.log_growth)
        multiples = values.unit / np.exp(model.domestic.log_discount(legs.payment)) / growth
        years = conventions.accruals(np.stack([np.full(ends.shape, terms.today), ends], -1))[:, 0]
        return cls(name, "foreign", rates, np.asarray(legs.expiry), conventions, ends, years, np.asarray(multiples))

    def implied(self, model: Model) -> Array:
        _, growth = self.conventions.growth(self.ends, model.log_growth)
        xp = namespace(model)
        return xp.expm1(xp.log(self.multiples * growth) / self.years)
