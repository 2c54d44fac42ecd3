"""Business days, months and day counts, on NumPy arrays of dates."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Literal

import numpy as np

from jaxpricer.core.errors import InputError

ROLLS: dict[str, Literal["following", "modifiedfollowing", "preceding", "modifiedpreceding"] | None] = {
    "following": "following",
    "modified following": "modifiedfollowing",
    "preceding": "preceding",
    "modified preceding": "modifiedpreceding",
    "unadjusted": None,
}
WEEKENDS = "weekends"
"""The calendar that has no holidays."""
_YEARS = range(1990, 2101)  # `holidays` knows no later ones
_MARKETS = {"TARGET": "XECB"}
_REGIONS = {"GB": "ENG", "UK": "ENG"}  # where a country's market keeps one region's holidays


@functools.cache
def business_days(calendar: str) -> np.busdaycalendar:
    """Names of the `holidays` package, such as `US`, `CH-ZH` or `XNYS`, or `TARGET`; joined by `+`."""
    names = [name.strip() for name in calendar.split("+") if name.strip().lower() != WEEKENDS]
    return np.busdaycalendar(holidays=[day for name in names for day in _holidays(name)])


def _holidays(name: str) -> list[np.datetime64]:
    import holidays

    code, _, region = _MARKETS.get(name.upper(), name.upper()).partition("-")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of years that a lunar calendar does not reach
            place = holidays.country_holidays(code, subdiv=region or _REGIONS.get(code))
            by_kind = {
                kind: dict(holidays.country_holidays(code, subdiv=place.subdiv, years=_YEARS, categories=kind))
                for kind in ("public", "bank", "government")
                if kind in place.supported_categories
            }
    except (NotImplementedError, TypeError, AttributeError):
        raise InputError(
            f"calendar names {name!r}, but must be {WEEKENDS}, TARGET, or a country or market of the holidays package, "
            "such as US, GB, JP or XNYS; join several with +"
        ) from None
    if place.weekend != {5, 6}:
        raise InputError(f"calendar names {name!r}, whose weekend is not Saturday and Sunday; only such are known")
    # A government also closes its offices for a day by decree, when markets stay open.
    by_government = by_kind.pop("government", {})
    yearly = tuple(label for day, label in by_government.items() if day.year == _YEARS[-1])
    days = [day for day, label in by_government.items() if label.startswith(yearly)]
    return [np.datetime64(day) for day in itertools.chain(days, *by_kind.values())]


def rolled(dates: np.ndarray, roll: str, calendar: str) -> np.ndarray:
    direction = ROLLS[roll]
    return dates if direction is None else np.busday_offset(dates, 0, direction, busdaycal=business_days(calendar))


def add_business_days(dates: np.ndarray, days: int, calendar: str) -> np.ndarray:
    """From a holiday, the first business day on the way counts as one."""
    return np.busday_offset(dates, days, "preceding" if days > 0 else "following", busdaycal=business_days(calendar))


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
