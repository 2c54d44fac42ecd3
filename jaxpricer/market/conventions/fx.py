"""The conventions of a currency pair."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxpricer.market import calendars
from jaxpricer.market.calendars import Calendar
from jaxpricer.market.conventions.base import Settled
from jaxpricer.market.dates import When
from jaxpricer.market.settlement import currency_of

_COUNT_DOLLAR_HOLIDAYS = {"ARS", "CLP", "MXN"}  # against these, even on the first day


class FxDates(NamedTuple):
    expiry: np.ndarray
    delivery: np.ndarray


class FxConventions(Settled):
    """Those of a currency pair. Spot, and an option that is exercised, are delivered some business days later.

    A tenor of months or years gives the delivery, counted from the spot date, and the expiry lies before that. A tenor
    of days or weeks gives the expiry. A dollar holiday counts only on the last of the days to delivery, except against
    the Mexican, Chilean and Argentine pesos. After Clark (2011).

    Args:
        calendar: As for `SwapConventions`, such as "USD+JPY".
        holidays: As for `SwapConventions`.
        settlement_days: The business days to delivery.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.FxConventions(calendar="US+TARGET").settlement_days
        2
    """

    @property
    def _days_before_delivery(self) -> Calendar:
        days = self._days
        if _COUNT_DOLLAR_HOLIDAYS.intersection(map(currency_of, days.names)):
            return days
        return days._replace(names=tuple(name for name in days.names if currency_of(name) != "USD"))

    def settled(self, dates: np.ndarray) -> np.ndarray:
        if self.settlement_days < 2:
            return super().settled(dates)
        eve = calendars.add_business_days(dates, self.settlement_days - 1, self._days_before_delivery)
        return self.add_business_days(eve, 1)

    def agreed(self, dates: np.ndarray) -> np.ndarray:
        days = self._days if self.settlement_days < 2 else self._days_before_delivery
        return calendars.add_business_days(dates, -self.settlement_days, days)

    def modified_following(self, dates: np.ndarray) -> np.ndarray:
        """The next business day, unless that is in another month."""
        return calendars.rolled(dates, "modified following", self._days)

    def value_date(self, today: np.ndarray, when: When) -> np.ndarray:
        """Of a forward. From a month's last business day, months lead to the last of another."""
        spot = self.settled(today)
        dates = when.after(spot, today)
        to_month_end = calendars.ends_its_month(spot, self._days) & (when.months > 0)
        by_months = self.modified_following(np.where(to_month_end, calendars.month_end(dates), dates))
        return np.where(when.months > 0, by_months, self.add_business_days(dates, 0))

    def option_dates(self, today: np.ndarray, when: When) -> FxDates:
        """An expiry that is given as a date stays as it is."""
        given = when.after(today, today)
        by_days = np.where(when.is_tenor, self.add_business_days(given, 0), given)
        expiry = np.where(when.months > 0, self.agreed(self.value_date(today, when)), by_days)
        return FxDates(expiry, self.settled(expiry))
