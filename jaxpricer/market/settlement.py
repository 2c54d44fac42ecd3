"""The days on which a currency does not settle: a place's public holidays, and those that only its banks keep."""

import datetime
import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxpricer.core.errors import InputError

WEEKENDS = "weekends"
"""The calendar that has no holidays."""
_YEARS = range(1990, 2101)  # `holidays` knows no later ones
_SUNDAY = 6

_Rule = Callable[[int], datetime.date]
"""A holiday's date in a year."""


def _on(month: int, day: int) -> _Rule:
    return lambda year: datetime.date(year, month, day)


def _from_easter(days: int) -> _Rule:
    def rule(year: int) -> datetime.date:
        from dateutil.easter import easter

        return easter(year) + datetime.timedelta(days)

    return rule


def _first(weekdays: str, month: int, day: int) -> _Rule:
    """The first of these weekdays from that date on."""
    return _nth(1, weekdays, month, day)


def _nth(count: int, weekdays: str, month: int, day: int) -> _Rule:
    def rule(year: int) -> datetime.date:
        found = np.busday_offset(datetime.date(year, month, day), count - 1, "following", weekdays)
        return datetime.date.fromisoformat(str(found))

    return rule


def _since(first_year: int, rule: _Rule) -> _Rule:
    """Earlier years get New Year's Day, which is a holiday already."""
    return lambda year: rule(year) if year >= first_year else datetime.date(year, 1, 1)


class _Centre(NamedTuple):
    place: str
    """As the `holidays` package names it."""
    bank_holidays: Sequence[_Rule] = ()
    categories: tuple[str, ...] = ("public",)
    open_on: tuple[str, ...] = ()
    """How the names begin of the package's holidays that banks do not keep."""


_WORKDAYS = "Mon Tue Wed Thu Fri"
_CHRISTMAS_EVE = _on(12, 24)
_NEW_YEARS_EVE = _on(12, 31)
_CENTRES = {
    "USD": _Centre("US", [_first("Mon", 10, 8)]),
    "EUR": _Centre("XECB"),
    "GBP": _Centre("GB-ENG"),
    "JPY": _Centre("JP", categories=("public", "bank")),
    "CHF": _Centre("CH-ZH", [_on(1, 2)]),
    "CAD": _Centre(
        "CA-ON",
        [
            _first(_WORKDAYS, 7, 1),
            _first("Mon", 8, 1),
            _since(2021, _first(_WORKDAYS, 9, 30)),
            _first(_WORKDAYS, 11, 11),
            _nth(2, _WORKDAYS, 12, 25),
        ],
    ),
    "AUD": _Centre("AU-NSW", [_first("Mon", 8, 1)], open_on=("ANZAC Day (observed)",)),
    "NZD": _Centre("NZ-WGN"),
    "SEK": _Centre("SE", [_first("Fri", 6, 19), _CHRISTMAS_EVE, _NEW_YEARS_EVE]),
    "NOK": _Centre("NO", [_CHRISTMAS_EVE]),
    "DKK": _Centre("DK", [_since(2009, _from_easter(40)), _on(6, 5), _CHRISTMAS_EVE, _NEW_YEARS_EVE]),
    "PLN": _Centre("PL"),
    "CZK": _Centre("CZ"),
    "MXN": _Centre("MX", [_from_easter(-3), _from_easter(-2), _on(11, 2), _on(12, 12)]),
    "BRL": _Centre("BR", [_from_easter(-48), _from_easter(-47), _from_easter(60)]),
    "ZAR": _Centre("ZA"),
}
SETTLEMENT_CURRENCIES = tuple(_CENTRES)
"""Those whose calendars are tested."""
_OTHER_CURRENCIES = "ARS CLP CNH CNY COP HKD HUF IDR ILS INR KRW MYR PEN PHP RON RUB SGD THB TRY TWD".split()
CURRENCIES = (*SETTLEMENT_CURRENCIES, *_OTHER_CURRENCIES)
_CURRENCY_OF_PLACE = {
    **{name: code for code, centre in _CENTRES.items() for name in (centre.place, centre.place.partition("-")[0])},
    **{code[:2]: code for code in _OTHER_CURRENCIES},
    **{"TARGET": "EUR", "ECB": "EUR", "UK": "GBP"},
}


class Holidays(NamedTuple):
    days: list[datetime.date]
    is_for_settlement: bool
    """Whether they are known to be the days on which a currency does not settle."""


def currency_of(name: str) -> str | None:
    """That of a calendar, if it has one."""
    name = name.upper()
    return name if name in CURRENCIES else _CURRENCY_OF_PLACE.get(name)


@functools.cache
def holidays_of(name: str) -> Holidays:
    """Of a currency, `TARGET`, or a country or a market of the `holidays` package."""
    currency = currency_of(name)
    if currency not in _CENTRES:
        return Holidays(_as_published(name, name.upper() if currency is None else currency[:2]), False)
    centre = _CENTRES[currency]
    # The Federal Reserve keeps a Sunday's holiday on the Monday, but opens on the Friday before a Saturday's.
    named = _named_days(centre.place, centre.categories, observed=currency != "USD")
    days = [day for day, label in named.items() if not label.startswith(centre.open_on)]
    if currency == "USD":
        days += [day + datetime.timedelta(1) for day in days if day.weekday() == _SUNDAY]
    years = range(_YEARS[0], max(days).year + 1)
    return Holidays(days + [rule(year) for rule in centre.bank_holidays for year in years], True)


def _named_days(place: str, categories: Sequence[str], observed: bool = True) -> dict[datetime.date, str]:
    import holidays

    code, _, region = place.partition("-")
    with warnings.catch_warnings(action="ignore"):  # of years that a lunar calendar does not reach
        settings = {"years": _YEARS, "categories": categories, "observed": observed, "language": "en_US"}
        return dict(holidays.country_holidays(code, subdiv=region or None, **settings))  # type: ignore[arg-type]


def _as_published(name: str, place: str) -> list[datetime.date]:
    import holidays

    code, _, region = place.partition("-")
    try:
        known = holidays.country_holidays(code, subdiv=region or None)
    except (NotImplementedError, TypeError, AttributeError):
        raise InputError(
            f"calendar names {name!r}, but must be {WEEKENDS}, a currency such as USD or EUR, or a country or market "
            "of the holidays package, such as GB or XNYS; join several with +"
        ) from None
    if known.weekend - {5} != {_SUNDAY}:  # where Saturday is a working day, it is none for settlement
        raise InputError(f"calendar names {name!r}, whose weekend is not Saturday and Sunday; only such are known")
    kinds: list[str] = [kind for kind in ("public", "bank", "government") if kind in known.supported_categories]
    if code == "HK":
        kinds.append("optional")  # its general holidays, which banks keep
    by_kind = {kind: _named_days(place, [kind]) for kind in kinds}
    # A government also closes its offices for a day by decree, when markets stay open.
    by_government = by_kind.pop("government", {})
    yearly = tuple(label for day, label in by_government.items() if day.year == _YEARS[-1])
    days = [day for day, label in by_government.items() if label.startswith(yearly)]
    return list(itertools.chain(days, *by_kind.values()))
