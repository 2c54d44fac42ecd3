"""Exchange symbols that hold an option's expiry, side and strike."""

import dataclasses
import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import polars as pl

from calibration.files.vocabulary import COLUMNS
from jaxpricer.files.tables import Table
from jaxpricer.market import dates

_STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"


class Terms(NamedTuple):
    expiry: datetime.date
    type: str
    strike: float


def _plain_terms(found: re.Match[str], strike_unit: float = 1.0) -> Terms:
    month = int(found["month"]) if found["month"].isdigit() else dates.month_number(found["month"])
    expiry = datetime.date(2000 + int(found["year"]) % 100, month, int(found["day"]))
    return Terms(expiry, "call" if found["side"].upper() == "C" else "put", float(found["strike"]) / strike_unit)


def _month_letter_terms(found: re.Match[str]) -> Terms:
    """A to L are the calls of January to December, and M to X the puts."""
    is_put, month = divmod(ord(found["letter"]) - ord("A"), 12)
    expiry = datetime.date(2000 + int(found["year"]), month + 1, int(found["day"]))
    return Terms(expiry, "put" if is_put else "call", float(found["strike"]))


_DATE_AND_SIDE = r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)(?P<side>[CP])"
_SYMBOLS: list[tuple[str, Callable[[re.Match[str]], Terms]]] = [
    # The OCC's, in thousandths: SPX240419C00380000.
    (rf"{_DATE_AND_SIDE}(?P<strike>\d{{8}})$", lambda found: _plain_terms(found, 1000)),
    # Brokers' short form of it: .SPY240419C380.
    (rf"[A-Z_ ]{_DATE_AND_SIDE}{_STRIKE}$", _plain_terms),
    # Cboe's: 24 Apr 380.00 (SPX2419D380-E).
    (rf"\([A-Z]+\d?(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)$", _month_letter_terms),
    # Deribit's: BTC-19APR24-60000-C.
    (rf"-(?P<day>\d\d?)(?P<month>[A-Z]{{3}})(?P<year>\d\d)-{_STRIKE}-(?P<side>[CP])$", _plain_terms),
    # Bloomberg's: SPX US 04/19/24 C380 Index.
    (rf" (?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d\d) (?P<side>[CP]){_STRIKE}(?: \w+)?$", _plain_terms),
]
_ROOT = r"([A-Z]+\d??)[_ ]*(?:\d{6}[CP]\d|\d{4}[A-X][\d.]+(?:-\w+)?\)|-\d\d?[A-Z]{3}\d\d-|US \d\d?/)"
_ANY_SYMBOL = "|".join(re.sub(r"\(\?P<\w+>", "(?:", pattern) for pattern, _ in _SYMBOLS)


def parse_symbol(symbol: str) -> Terms | None:
    for pattern, read in _SYMBOLS:
        if found := re.search(pattern, symbol.strip()):
            try:
                return read(found)
            except ValueError:  # no such date
                return None
    return None


def holds_symbol(table: Table) -> pl.DataFrame:
    """For each cell."""
    columns = range(len(table.header))
    return pl.DataFrame({str(n): table.text(n).str.strip_chars().str.contains(_ANY_SYMBOL) for n in columns})


def with_terms_from_symbols(table: Table) -> Table:
    """With the columns of expiry, strike and type that it lacks. Two columns of symbols are calls beside puts."""
    missing = [name for name in ("expiry", "strike", "type") if set(table.keys).isdisjoint(COLUMNS[name])]
    columns = [n for n, is_symbol in enumerate(holds_symbol(table)) if 2 * is_symbol.sum() > len(table)]
    if columns and set(table.keys).isdisjoint(COLUMNS["root"]):
        roots = table.text(columns[0]).str.extract(_ROOT)
        if roots.drop_nulls().n_unique() > 1:
            table = table.with_column("root", roots, [table.frame.columns[n] for n in columns])
    if not columns or not missing:
        return table
    terms = [_read_column(table, column) for column in columns]
    header = list(table.header)
    if len(columns) > 1:
        for row, (first, second) in enumerate(zip(terms[0], terms[1], strict=True)):
            if (first.expiry, first.strike) != (second.expiry, second.strike):
                raise table.error("the call and the put on one line must have the same terms", row, columns[1])
        if terms[0][0].type != terms[1][0].type:
            missing = [name for name in missing if name != "type"]
            header[columns[0]] = f"{terms[0][0].type}s"  # so that the sides are known by their titles
            header[columns[1]] = f"{terms[1][0].type}s"
    table = dataclasses.replace(table, header=header)
    source = table.frame.columns[columns[0]]
    for name in missing:
        # As a number in its own type, a strike is safe from the file's decimal mark.
        table = table.with_column(
            f"{name} (from the symbol)", pl.Series([getattr(own, name) for own in terms[0]]), [source]
        )
    return table.with_notice(f"{', '.join(missing)}: read from the symbols in {source!r}") if missing else table


def _read_column(table: Table, column: int) -> list[Terms]:
    found = []
    for row, symbol in enumerate(table.text(column)):
        if (terms := parse_symbol(symbol)) is None:
            raise table.error(f"{symbol[:60]!r} is not an option's symbol, as the others are", row, column)
        found.append(terms)
    return found
