"""Which currency pair quotes are on, and how its market quotes them. After Clark (2011), chapter 3."""

import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np

from calibration.files.options import Default, QuoteOptions, Unstated
from calibration.files.vocabulary import COLUMNS, currency_of_wing
from jaxpricer import Model
from jaxpricer.core import unknown
from jaxpricer.files.tables import Table
from jaxpricer.market import DeltaConventions
from jaxpricer.market.calendars import Calendar
from jaxpricer.market.settlement import CURRENCIES, currency_of

_CODE = "|".join(CURRENCIES)
_PAIR_IN_TEXT = re.compile(rf"(?<![A-Z])({_CODE})[-/,;_ \t]?({_CODE})(?![A-Z])")
_PREMIUM_ORDER = ("USD", "EUR", "GBP", "AUD", "NZD", "CAD", "CHF")  # then any other, and the yen last
_DEVELOPED = {*_PREMIUM_ORDER, "JPY", "SEK", "NOK", "DKK"}
_PIPS = {"JPY": 0.01} | dict.fromkeys(_DEVELOPED - {"JPY"}, 1e-4)
ORE_SPOT_DELTA_UNTIL = 2.0


class Pair(NamedTuple):
    """As in USD/JPY, where a unit of the first is worth the spot in the second."""

    foreign: str
    domestic: str

    def __str__(self) -> str:
        return f"{self.foreign}/{self.domestic}"

    @classmethod
    def named(cls, name: str | None) -> "Pair | None":
        found = re.fullmatch(r"([A-Z]{3})[-/]?([A-Z]{3})", (name or "").strip().upper())
        return cls(found[1], found[2]) if found else None

    @classmethod
    def in_text(cls, text: str) -> "Pair | None":
        """If it names exactly one."""
        found = {cls(*codes) for codes in _PAIR_IN_TEXT.findall(text.upper()) if codes[0] != codes[1]}
        return found.pop() if len(found) == 1 else None

    @property
    def pip(self) -> float | None:
        """Where every dealer has the same."""
        return _PIPS.get(self.domestic) if self.foreign in _PREMIUM_ORDER else None

    @property
    def is_premium_adjusted(self) -> bool:
        """As it is where premiums are paid in the first currency."""

        def rank(currency: str) -> int:
            if currency in _PREMIUM_ORDER:
                return _PREMIUM_ORDER.index(currency)
            return len(_PREMIUM_ORDER) + (currency == "JPY")

        return rank(self.foreign) < rank(self.domestic)

    @property
    def spot_delta_until(self) -> float:
        return 1.0 if _DEVELOPED.issuperset(self) else 0.0


def with_market_conventions(options: QuoteOptions, pair: Pair, spot_delta_until: float) -> QuoteOptions:
    """In place of those that the user has not stated."""
    given = options.conventions
    usual: dict[str, str | float] = {"premium_adjusted": pair.is_premium_adjusted, "butterfly": Unstated("market")}
    if isinstance(given.delta, Default) and isinstance(given.spot_delta_until, Default):
        usual["delta"] = "spot" if spot_delta_until else "forward"
        usual["spot_delta_until"] = spot_delta_until or math.inf
    taken = {name: value for name, value in usual.items() if isinstance(getattr(given, name), Default)}
    return dataclasses.replace(options, conventions=dataclasses.replace(given, **taken))  # type: ignore[arg-type]


def of_one_pair(table: Table, options: QuoteOptions) -> tuple[Table, Pair | None]:
    """The pair that the option, a column, or the text above or in the header names; and its rows."""
    wanted = Pair.in_text(options.underlying or "")
    columns = [n for n, key in enumerate(table.keys) if key in (*COLUMNS["pair"], "underlying", "symbol", "ticker")]
    by_row = [Pair.in_text(cell) for cell in table.text(columns[0])] if columns else [None]
    if None in by_row:
        stated = Pair.in_text(" | ".join([table.title, *table.header]))
        if wanted and stated and wanted != stated:
            raise table.error(f"the table says that it is of {stated}, but --underlying says {wanted}")
        return table, wanted or stated
    names = sorted(set(map(str, by_row)))
    if wanted is None and len(names) > 1:
        raise table.error(f"there are quotes on {', '.join(names)}; choose one with --underlying", column=columns[0])
    pair = wanted or by_row[0]
    if pair not in by_row:
        raise table.error(str(unknown("underlying", options.underlying, names)), column=columns[0])
    header = ["pair" if column == columns[0] else name for column, name in enumerate(table.header)]
    rows = np.flatnonzero([own == pair for own in by_row])
    return dataclasses.replace(table.take(rows), header=header), pair


def check_wings(table: Table, pair: Pair) -> None:
    for column, name in enumerate(table.header):
        if currency_of_wing(name) not in (None, pair.foreign):
            cause = f"deltas of {pair} are read only in {pair.foreign}; save the table with calls and puts on that"
            raise table.error(cause, column=column)


def currencies_of(model: Model, part: str) -> set[str]:
    """Those that the calendar of this part of its conventions names."""
    conventions = getattr(model.conventions, part, None)
    names = () if conventions is None else Calendar.of(conventions.calendar).names
    return {currency for name in names if (currency := currency_of(name))}


def describe_conventions(conventions: DeltaConventions, model: Model) -> str:
    """With a warning where nothing has said how a pair is quoted, and its calendars show that the default is wrong."""
    currencies = currencies_of(model, "fx")
    is_dollar_first = "USD" in currencies and currencies - {"USD", "EUR", "GBP", "AUD", "NZD"}
    if isinstance(conventions.premium_adjusted, Default) and is_dollar_first:
        return (
            f"conventions: {conventions}, which is not usual for the calendar's currencies; name them in --underlying"
        )
    return f"conventions: {conventions}"
