"""A contract's dates: in plain years, on the days of the year, or on a currency pair's business days."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.market import calendars
from jaxpricer.market.conventions import FxConventions, SwapConventions
from jaxpricer.market.dates import DAYS_IN_A_YEAR, When
from jaxpricer.products.dated.fixings import HALF_A_DAY
from jaxpricer.products.dated.terms import DatedTerms, ListedDates

_LONGEST_STUB = 5  # days; a first period that is no longer comes of rolling, and joins the next
_BUSINESS_DAY = 1 / 240
_WHOLE = 1e-3


class Schedule(NamedTuple):
    """One trade's, in years from today."""

    bounds: np.ndarray
    """Its start, and then its dates."""
    payments: np.ndarray
    """When what is fixed on each of those is delivered or paid."""
    accruals: np.ndarray

    @classmethod
    def plain(cls, bounds: np.ndarray) -> Schedule:
        return cls(bounds, bounds, np.diff(bounds))


class ScheduleError(InputError):
    """One trade's terms give no schedule."""

    def __init__(self, field: str, rule: str) -> None:
        super().__init__(f"{field}: {rule}")
        self.field = field
        self.rule = rule


def with_start(start: float, dates: np.ndarray, expiry: float) -> np.ndarray:
    """From listed dates, which may begin with the start itself."""
    if len(dates) > 1 and abs(dates[0] - start) < HALF_A_DAY:
        dates = dates[1:]
    bounds = np.append(start, dates)
    if start == 0 and dates[0] <= 0:
        raise ScheduleError("dates", "some have passed, so start must say when the first period began")
    if not (np.diff(bounds) > 0).all():
        raise ScheduleError("dates", "must rise, from after the start")
    if abs(dates[-1] - expiry) > HALF_A_DAY:
        raise ScheduleError("dates", "the last must be the expiry")
    return bounds


class Calendar(NamedTuple):
    """Without `fx`, no day is a holiday and nothing is delayed."""

    terms: DatedTerms
    fx: FxConventions | None

    def days(self, when: When) -> np.ndarray:
        """Of expiries or fixings. A date stays as it is."""
        today = self.terms.today
        if self.fx is None:
            return when.after(today, today)
        days = self.fx.option_dates(today, when).expiry
        is_today = (when.months == 0) & (when.days == 0)
        return np.where(is_today, today, np.where(when.years < 0, self._rolled(days, when.is_tenor), days))

    def _rolled(self, days: np.ndarray, is_movable: np.ndarray | bool = True) -> np.ndarray:
        return days if self.fx is None else np.where(is_movable, self.fx.modified_following(days), days)

    def schedule(self, row: int, period: float | None, shares: np.ndarray, listed: ListedDates | None) -> Schedule:
        """With the `listed` dates; or else with a regular `period`; or else at these `shares` of its life."""
        start, expiry = (when.take(np.array([row])) for when in (self.terms.start, self.terms.expiry))
        first, last = self.days(start)[0], self.days(expiry)[0]
        if last <= first:
            raise ScheduleError("start", "must be before the expiry")
        if listed is not None:
            years = self.terms.years
            days = self.days(
                When.of_years(with_start(float(years(first)), years(self.days(listed.when)), float(years(last))))
            )
        elif period is None:
            inner = self._rolled(first + np.round(shares[:-1] * calendars.days_between(first, last)).astype(int))
            days = np.array([first, *inner, last])
            if not (np.diff(days).astype(int) > 0).all():
                raise ScheduleError("expiry", "two of its dates fall on one business day; give its times in years")
        else:
            inner = np.unique(self._regular(first, last, start, expiry, period))
            least = min(_LONGEST_STUB, int(period * DAYS_IN_A_YEAR / 4))
            days = np.array([first, *inner[(inner > first + least) & (inner < last)], last])
        return self._on(days)

    def _regular(self, first: np.ndarray, last: np.ndarray, start: When, expiry: When, period: float) -> np.ndarray:
        """The periods' ends, and maybe more on either side."""
        length = int(calendars.days_between(first, last))
        months = round(12 * period)
        if months and abs(12 * period - months) < _WHOLE:
            back = months * np.arange(length // (28 * months) + 1)
            if not (start.is_tenor & expiry.is_tenor & (expiry.days == 0))[0]:
                return self._rolled(calendars.add_months(last, -back))
            # Each fixing is the market's expiry for its own tenor.
            tenors = expiry.months[0] - back
            return self.days(When.of_months(tenors[tenors > start.months[0]]))
        if period < _BUSINESS_DAY:
            days = first + np.arange(length)
            return np.busday_offset(days, 0, "following") if self.fx is None else self.fx.add_business_days(days, 0)
        weeks = round(52 * period)
        step = 7 * weeks if weeks and abs(52 * period - weeks) < _WHOLE else DAYS_IN_A_YEAR * period
        days = last - np.round(np.arange(0, length, step)).astype(int)
        return days if self.fx is None else self.fx.add_business_days(days, 0)

    def _on(self, days: np.ndarray) -> Schedule:
        paid = days if self.fx is None else self.fx.settled(days)
        conventions = self.terms.model.conventions
        coupons: SwapConventions | None = None if self.fx is None or conventions is None else conventions.domestic
        payments = self.terms.years(paid)
        return Schedule(
            self.terms.years(days), payments, np.diff(payments) if coupons is None else coupons.accruals(paid)
        )


def stacked(rows: Sequence[np.ndarray], width: int) -> np.ndarray:
    """With each row's last entry repeated up to the width."""
    return np.array([row[np.minimum(np.arange(width), len(row) - 1)] for row in rows])
