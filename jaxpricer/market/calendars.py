"""Business days, months and day counts, on NumPy arrays of dates."""

import datetime
import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jaxpricer.core.notices import notify
from jaxpricer.market.settlement import WEEKENDS, holidays_of

ROLLS: dict[str, Literal["following", "modifiedfollowing", "preceding", "modifiedpreceding"] | None] = {
    "following": "following",
    "modified following": "modifiedfollowing",
    "preceding": "preceding",
    "modified preceding": "modifiedpreceding",
    "unadjusted": None,
}


class Calendar(NamedTuple):
    names: tuple[str, ...]
    own_holidays: tuple[datetime.date, ...] = ()

    @classmethod
    def of(cls, joined: str, own_holidays: tuple[datetime.date, ...] = ()) -> "Calendar":
        """From names that are joined by `+`, such as `USD`, `TARGET`, `CH-ZH` or `XNYS`."""
        return cls(tuple(name.strip() for name in joined.split("+") if name.strip().lower() != WEEKENDS), own_holidays)

    def business_days(self, dates: np.ndarray) -> np.busdaycalendar:
        """With a notice if they cannot be relied on for these dates."""
        days, last_years = _business_days(self)
        for name in self.names:
            if not holidays_of(name).is_for_settlement:
                notify(
                    f"the calendar {name} has the holidays package's days, and is not known to be a settlement "
                    "calendar; check its dates, or list your own as holidays in the conventions"
                )
        for name, year in last_years.items():
            if dates.size and dates.max() >= np.datetime64(f"{year + 1}-01-01"):
                notify(f"the holidays of {name} end with {year}, but dates go beyond that, where it has only weekends")
        return days


@functools.cache
def _business_days(calendar: Calendar) -> tuple[np.busdaycalendar, dict[str, int]]:
    """With the last year of each list of holidays."""
    lists = {name: holidays_of(name).days for name in calendar.names}
    lists["your own list"] = list(calendar.own_holidays)
    days = np.array([day for each in lists.values() for day in each], "datetime64[D]")
    return np.busdaycalendar(holidays=days), {name: max(each).year for name, each in lists.items() if each}


def _known_days(calendar: Calendar | str, dates: np.ndarray) -> np.busdaycalendar:
    return (Calendar.of(calendar) if isinstance(calendar, str) else calendar).business_days(np.asarray(dates))


def rolled(dates: np.ndarray, roll: str, calendar: Calendar | str) -> np.ndarray:
    direction = ROLLS[roll]
    return dates if direction is None else np.busday_offset(dates, 0, direction, busdaycal=_known_days(calendar, dates))


def add_business_days(dates: np.ndarray, days: np.ndarray | int, calendar: Calendar | str) -> np.ndarray:
    """From a holiday, the first business day on the way counts as one."""
    known = _known_days(calendar, dates)
    later, earlier = (np.busday_offset(dates, days, roll, busdaycal=known) for roll in ("preceding", "following"))
    return np.where(days > 0, later, earlier)


def ends_its_month(dates: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Whether no business day is left in the month after each."""
    return month_of(add_business_days(dates, 1, calendar)) != month_of(dates)


def month_end(dates: np.ndarray) -> np.ndarray:
    return first_day(month_of(dates) + 1) - 1


def month_of(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[M]")


def first_day(months: np.ndarray) -> np.ndarray:
    return months.astype("datetime64[D]")


def add_months(dates: np.ndarray, months: np.ndarray | int) -> np.ndarray:
    """To the same day, or the month's last if it has no such day."""
    month = month_of(dates) + months
    return np.minimum(first_day(month) + (dates - first_day(month_of(dates))), first_day(month + 1) - 1)


def days_between(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    return (last - first).astype(int)


def _thirty_360(first: np.ndarray, last: np.ndarray, is_european: bool) -> np.ndarray:
    first_of_month, last_of_month = (days_between(first_day(month_of(dates)), dates) + 1 for dates in (first, last))
    if is_european:
        last_of_month = np.minimum(last_of_month, 30)
    else:
        last_of_month = np.where(first_of_month >= 30, np.minimum(last_of_month, 30), last_of_month)
    months = (month_of(last) - month_of(first)).astype(int)
    return (30 * months + last_of_month - np.minimum(first_of_month, 30)) / 360


def _calendar_years(dates: np.ndarray) -> np.ndarray:
    year = dates.astype("datetime64[Y]")
    return year.astype(int) + days_between(first_day(year), dates) / days_between(first_day(year), first_day(year + 1))


DAY_COUNTS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "Act/360": lambda first, last: days_between(first, last) / 360,
    "Act/365F": lambda first, last: days_between(first, last) / 365,
    "Act/Act": lambda first, last: _calendar_years(last) - _calendar_years(first),  # ISDA's
    "30/360": functools.partial(_thirty_360, is_european=False),  # the bond basis
    "30E/360": functools.partial(_thirty_360, is_european=True),
}
