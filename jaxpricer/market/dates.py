"""Tenors and dates, as Actual/365 years from the valuation date."""

import datetime
import re

LONGEST = 200.0
"""Years. A larger number is a date, or a mistake."""

_TENOR = re.compile(r"(\d+(?:[.,]\d+)?)\s*(d(?:ays?)?|w(?:ks?|eeks?)?|m(?:os?|ths?|onths?)?|y(?:rs?|ears?)?)\s*")
_LENGTHS = {"d": (1, 365), "w": (7, 365), "m": (1, 12), "y": (1, 1)}
_MONTHS = "january february march april may june july august september october november december".split()
_TIME_OF_DAY = re.compile(r"[t ]\s*\d\d?:\d\d.*$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W*")


class Unsettled(Exception):
    """A date that needs more to be known before it has a meaning."""


def years(text: str, order: str | None, today: datetime.date | None) -> float | None:
    """None if the text is neither a tenor nor a date. `order` is "dmy" or "mdy", if it is known."""
    tenor = text.strip().lower()
    if tenor in ("on", "o/n"):
        return 1 / 365
    if (found := _TENOR.findall(tenor)) and _TENOR.sub("", tenor) in ("", "-"):
        total = sum(float(n.replace(",", ".")) * _LENGTHS[unit[0]][0] / _LENGTHS[unit[0]][1] for n, unit in found)
        return -total if tenor.startswith("-") else total
    date = _date(text, order)
    if date is not None and today is None:
        raise Unsettled(f"{text!r} is a date, so the model file needs a valuation_date")
    return None if date is None or today is None else (date - today).days / 365


def _date(text: str, order: str | None) -> datetime.date | None:
    bare = _WEEKDAY.sub("", _TIME_OF_DAY.sub("", text.strip().lower()))
    bare = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", bare))
    parts = re.findall(r"\d+|[a-z]+", bare)
    words = [part for part in parts if part.isalpha()]
    if len(parts) != 3 or len(words) > 1 or max(map(len, parts)) > 9:
        return None
    if words:
        month = next((n + 1 for n, name in enumerate(_MONTHS) if len(words[0]) > 2 and name.startswith(words[0])), 0)
        day, year = sorted((part for part in parts if part.isdigit()), key=lambda part: len(part) == 4)
    elif len(parts[0]) == 4:
        year, month, day = parts[0], int(parts[1]), parts[2]
    else:
        first, second, year = parts
        # Nobody puts the month first with dots.
        order = order or ("dmy" if "." in bare or int(first) > 12 or int(first) == int(second) else None)
        if order is None and int(second) <= 12:
            raise Unsettled(f"{text!r} may have the day or the month first; give --date-order dmy or mdy")
        day, month = (first, int(second)) if order == "dmy" else (second, int(first))
    try:
        return datetime.date(int(year) + 2000 * (len(year) == 2), month, int(day)) if len(year) in (2, 4) else None
    except ValueError:
        return None
