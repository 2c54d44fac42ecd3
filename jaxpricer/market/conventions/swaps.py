"""The conventions of a currency's swaps, swaptions, caps and floors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import static
from jaxpricer.core.ranges import check_count
from jaxpricer.market import calendars
from jaxpricer.market.conventions.base import MONTHS_IN_A_YEAR, Accruing, Settled, schedule
from jaxpricer.market.dates import When, parse_months_and_days


class SwapDates(NamedTuple):
    """Along a last axis, or for `floating` the last two. Shorter swaps have periods of no length in front."""

    dates: np.ndarray
    """The start, and then each payment of the fixed leg."""
    accruals: np.ndarray
    floating: np.ndarray | None
    """Each floating period's start, end and payment; or None if those are the neighbours in `dates`."""


class SwapConventions(Settled, Accruing):
    """Those of a currency's swaps, swaptions, caps and floors.

    Args:
        calendar: A currency such as "USD" or "JPY", "TARGET", "weekends", or a country or market of the `holidays`
            package. Several are joined by "+".
        holidays: Further ones of your own, as dates.
        roll: "following", "modified following", "preceding", "modified preceding" or "unadjusted".
        day_count: "Act/360", "Act/365F", "Act/Act" (ISDA), "30/360" (bond basis) or "30E/360".
        settlement_days: The business days from a trade, an exercise or a fixing to the period's start.
        end_of_month: Whether a swap that starts on a month's last business day has all its dates on such days.
        payment_lag: The business days from each period's end to its payment. By default none.
        fixed_period: Such as "6M", for trades and quotes that give no `period`. By default a year.
        floating_period: That of a swap's floating leg, and of a cap that gives none. By default the fixed leg's.
        floating_day_count: That of caps, floors and spreads over the floating rate. By default `day_count`.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.SwapConventions(calendar="EUR", day_count="act/act", floating_period="6M").day_count
        'Act/Act'
    """

    # These are None by default, so that a model which leaves them out is saved as it always was.
    end_of_month: bool | None = static(default=None)
    payment_lag: int | None = static(default=None)
    fixed_period: str | None = static(default=None)
    floating_period: str | None = static(default=None)
    floating_day_count: str | None = static(default=None)

    def check(self) -> None:
        super().check()
        if not isinstance(self.end_of_month, bool | None):
            raise InputError(f"end_of_month is {self.end_of_month!r}, but must be true or false")
        if self.payment_lag is not None:
            check_count("payment_lag", self.payment_lag, 0, 30)
        if self.floating_day_count is not None:
            self._spell("floating_day_count", calendars.DAY_COUNTS)
        for name in ("fixed_period", "floating_period"):
            self._months(name)

    def _months(self, name: str) -> int | None:
        given = getattr(self, name)
        if given is None:
            return None
        months, days = parse_months_and_days(str(given)) or (0, 0)
        if months < 1 or days:
            raise InputError(f"{name} is {given!r}, but must be whole months or years, such as '6M'")
        return months

    def usual_period(self, is_floating: bool) -> float | None:
        """In years, if the conventions state it."""
        months = (self._months("floating_period") if is_floating else None) or self._months("fixed_period")
        return None if months is None else months / MONTHS_IN_A_YEAR

    def expiry_date(self, today: np.ndarray, when: When) -> np.ndarray:
        """Of a swaption: a tenor runs from today and is rolled, and a date stays as it is."""
        given = when.after(today, today)
        return np.where(when.is_tenor, self.rolled(given), given)

    def end_date(self, start: np.ndarray, today: np.ndarray, when: When) -> np.ndarray:
        """Unadjusted, with tenors running from `start`."""
        given = when.after(start, today)
        is_in_months = when.is_tenor & (when.months != 0) & (when.days == 0)
        return np.where(is_in_months & self._keeps_to_month_ends(start), calendars.month_end(given), given)

    def _keeps_to_month_ends(self, dates: np.ndarray) -> np.ndarray:
        return calendars.ends_its_month(dates, self._days) if self.end_of_month else np.zeros(np.shape(dates), bool)

    def period_dates(self, first: np.ndarray, last: np.ndarray, months: np.ndarray) -> np.ndarray:
        """As `schedule`, and rolled."""
        dates = schedule(first, last, months)
        on_month_end = self._keeps_to_month_ends(last)[..., None] & (dates > first[..., None])
        month_ends = calendars.month_end(dates)
        if self.roll != "unadjusted":
            month_ends = calendars.rolled(month_ends, "preceding", self._days)
        return np.where(on_month_end, month_ends, self.rolled(dates))

    def paid(self, period_ends: np.ndarray) -> np.ndarray:
        return self.add_business_days(period_ends, self.payment_lag) if self.payment_lag else period_ends

    def floating_accruals(self, dates: np.ndarray) -> np.ndarray:
        return calendars.DAY_COUNTS[self.floating_day_count or self.day_count](dates[..., :-1], dates[..., 1:])

    def floating_periods(self, dates: np.ndarray) -> np.ndarray:
        """As `SwapDates` has them, from the periods' dates."""
        return np.stack([dates[..., :-1], dates[..., 1:], self.paid(dates[..., 1:])], -1)

    def leg_dates(self, first: np.ndarray, last: np.ndarray, fixed_months: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `period_dates` of the fixed leg and of the floating one, from the unadjusted start and end."""
        fixed = self.period_dates(first, last, fixed_months)
        months = self._months("floating_period")
        return fixed, fixed if months is None else self.period_dates(first, last, np.full(fixed_months.shape, months))

    def swap_dates(self, first: np.ndarray, last: np.ndarray, fixed_months: np.ndarray) -> SwapDates:
        """From the same."""
        fixed, floating = self.leg_dates(first, last, fixed_months)
        is_plain = floating is fixed and not self.payment_lag
        dates = np.concatenate([fixed[..., :1], self.paid(fixed[..., 1:])], -1)
        return SwapDates(dates, self.accruals(fixed), None if is_plain else self.floating_periods(floating))
