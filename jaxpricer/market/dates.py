"""Tenors and dates, as Actual/365 years from the valuation date."""

import datetime
import re
from typing import NamedTuple, Self, TypeVar

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.market.calendars import add_months

Count = TypeVar("Count", float, np.ndarray)

LONGEST = 200.0
"""Years. A larger number is a date, or a mistake."""
DAYS_IN_A_YEAR = 365

_TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?)\s*")
_NAMED_TENORS = {"on": 1.0, "tn": 2.0, "sn": 3.0, "sw": 7.0}  # overnight, tomorrow-next, spot-next and spot-week
_MONTHS = "january february march april may june july august september october november december".split()
_TIME_OF_DAY = re.compile(r"[t ]\s*\d\d?:\d\d.*$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*")
_ORDINAL_ENDING = re.compile(r"(?<=\d)(st|nd|rd|th)\b")
_EXCEL_EPOCH = datetime.date(1899, 12, 30)
_EXCEL_SERIALS = range(25_569, 100_000)  # from 1970; a smaller number could as well be a count of days


class UnsettledDate(Exception):
    """A date that needs more to be known before it has a meaning."""


class When(NamedTuple):
    """Arrays of tenors, which run from a date that conventions choose; and of dates, as days from today."""

    months: np.ndarray
    days: np.ndarray
    is_tenor: np.ndarray

    @classmethod
    def of_years(cls, years: np.ndarray) -> Self:
        """The nearest dates."""
        days = np.round(DAYS_IN_A_YEAR * years).astype(int)
        return cls(0 * days, days, np.zeros(days.shape, bool))

    @classmethod
    def of_months(cls, months: np.ndarray) -> Self:
        return cls(months, 0 * months, np.ones(months.shape, bool))

    @classmethod
    def read(cls, name: str, given: object, today: datetime.date | None) -> Self:
        """From dates, and from text that is a tenor or has the year first."""

        def read_one(text: str) -> tuple[int, int, bool]:
            if (tenor := parse_months_and_days(text)) is not None:
                return *tenor, True
            if not re.match(r"\d{4}-", text) or (date := parse_date(text, None)) is None:
                raise InputError(f"{name} is {text!r}, but must be a date such as 2030-06-17 or a tenor such as 18M")
            if today is None:
                raise InputError(f"{name} is the date {text}, so the model needs a valuation_date")
            return 0, (date - today).days, False

        texts = np.asarray(given, object)
        found = np.array([read_one(str(text)) for text in texts.flat], int).reshape(*texts.shape, 3)
        return cls(found[..., 0], found[..., 1], found[..., 2].astype(bool))

    @property
    def years(self) -> np.ndarray:
        """Without any convention."""
        return self.months / 12 + self.days / DAYS_IN_A_YEAR

    def after(self, anchor: np.ndarray, today: np.ndarray) -> np.ndarray:
        """The unadjusted dates, with tenors running from `anchor`."""
        return np.where(self.is_tenor, add_months(anchor, self.months), today) + self.days

    def take(self, rows: np.ndarray) -> Self:
        return type(self)(*(field[rows] for field in self))


def years(text: str, order: str | None, today: datetime.date | None) -> float | None:
    """None if the text is neither a tenor nor a date. `order` is "dmy" or "mdy", if it is known."""
    if (tenor := parse_tenor(text)) is not None:
        return tenor
    date = parse_date(text, order)
    if date is None:
        return None
    if today is None:
        raise UnsettledDate(f"{text!r} is a date, so the model file needs a valuation_date")
    return (date - today).days / DAYS_IN_A_YEAR


def parse_tenor(text: str) -> float | None:
    """The years in `18M`, `1Y6M`, `2 weeks` or `ON`."""
    terms = _tenor_terms(text)
    return None if terms is None else sum(in_years(count, unit) for count, unit in terms)


def parse_months_and_days(text: str) -> tuple[int, int] | None:
    """The same, if it is whole months and days."""
    if (terms := _tenor_terms(text)) is None:
        return None
    months = sum(count * {"y": 12, "m": 1}.get(unit[0], 0) for count, unit in terms)
    days = sum(count * {"w": 7, "d": 1}.get(unit[0], 0) for count, unit in terms)
    is_whole = months % 1 == 0 and days % 1 == 0
    return (int(months), int(days)) if is_whole and abs(months / 12 + days / DAYS_IN_A_YEAR) <= LONGEST else None


def _tenor_terms(text: str) -> list[tuple[float, str]] | None:
    tenor = text.strip().lower()
    if (days := _NAMED_TENORS.get(tenor.replace("/", ""))) is not None:
        return [(days, "d")]
    terms = _TENOR.findall(tenor)
    if not terms or _TENOR.sub("", tenor) not in ("", "-"):
        return None
    sign = -1 if tenor.startswith("-") else 1
    return [(sign * float(count.replace(",", ".")), unit) for count, unit in terms]


def in_years(count: Count, unit: str) -> Count:
    """`unit` starts with d, w, m or y."""
    if unit.startswith("d"):
        return count / DAYS_IN_A_YEAR
    if unit.startswith("w"):
        return count * 7 / DAYS_IN_A_YEAR
    return count / 12 if unit.startswith("m") else count


def parse_date(text: str, order: str | None) -> datetime.date | None:
    """Any usual spelling, with or without a weekday and a time of day; or Excel's number for it."""
    if (serial := re.fullmatch(r"\s*(\d{5})([.,]\d+)?\s*", text)) and int(serial[1]) in _EXCEL_SERIALS:
        return _EXCEL_EPOCH + datetime.timedelta(days=int(serial[1]))
    plain = _WEEKDAY.sub("", _TIME_OF_DAY.sub("", text.strip().lower()))
    plain = _ORDINAL_ENDING.sub("", plain)
    plain = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", plain)
    parts = re.findall(r"\d+|[a-z]+", plain)
    words = [part for part in parts if part.isalpha()]
    if len(parts) != 3 or len(words) > 1 or max(map(len, parts)) > len("september"):
        return None
    if words:
        day, year = sorted((part for part in parts if part.isdigit()), key=lambda part: len(part) == 4)
        return _date(year, month_number(words[0]), int(day))
    first, second, third = parts
    if len(first) == 4:
        return _date(first, int(second), int(third))
    # Nobody puts the month first with dots.
    if order is None and ("." in plain or int(first) > 12 or int(first) == int(second)):
        order = "dmy"
    if order is None and int(second) <= 12:
        remedy = "give --date-order dmy or mdy, or write the year first"
        raise UnsettledDate(f"{text!r} may have the day or the month first; {remedy}")
    if order == "dmy":
        return _date(third, int(second), int(first))
    return _date(third, int(first), int(second))


def month_number(word: str) -> int:
    """From at least three letters of its English name, or else 0."""
    for number, name in enumerate(_MONTHS, 1):
        if len(word) >= 3 and name.startswith(word.lower()):
            return number
    return 0


def _date(year: str, month: int, day: int) -> datetime.date | None:
    if len(year) not in (2, 4):
        return None
    try:
        return datetime.date(int(year) if len(year) == 4 else 2000 + int(year), month, day)
    except ValueError:
        return None
