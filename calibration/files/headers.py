"""The first steps with any table of quotes: finding its header, and what a user says that its columns mean."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.files import symbols
from calibration.files.vocabulary import SIDES
from calibration.quotes import MAX_QUOTES
from jaxpricer.core import FilePath, InputError, unknown
from jaxpricer.files.tables import Reading, Table, header_key, is_value, read_table, without_margins

_IGNORE = "ignore"
_MAY_BE_CONSTANT = {"expiry", "swap_tenor", "type", "period", "start", "strike", "forward", "shift", "pair"}
_UNIT_HEADER = r"(term|tenor|time|period|maturity|expiry)?units?\d*"
_TIME_UNIT = r"^\s*(D|DY|DAYS?|W|WKS?|WEEKS?|M|MOS?|MTHS?|MONTHS?|Y|YRS?|YEARS?)\s*$"


class Vocabulary(NamedTuple):
    columns: Mapping[str, Sequence[str]]
    """Header keys for each meaning."""
    score: Callable[[list[str]], int]
    """How much a row looks like the header."""
    is_label: Callable[[str], bool] = lambda _: False
    """Whether a header has a meaning beside those, as `25D RR` has."""
    rivals: Sequence[str] = ()
    """The meanings of which a table needs only one, so that naming it sets the others aside."""
    upright: Callable[[Table], Table] = lambda table: table
    """Gives each term a column, where a table has it as a row or as part of a label."""

    def meaning_of(self, name: str) -> str | None:
        key = header_key(name)
        return next((meaning for meaning, keys in self.columns.items() if key in (*keys, header_key(meaning))), None)


def read_quote_table(
    path: FilePath,
    data: bytes,
    reading: Reading,
    vocabulary: Vocabulary,
    named: Mapping[str, str],
    most_rows: float = MAX_QUOTES,
) -> Table:
    """Without the rows that are no quotes, and with the `named` columns under their meanings."""
    wanted = {header_key(header) for headers in named.values() for header in headers.split(",")} - {""}

    def score(row: list[str]) -> int:
        return vocabulary.score(row) + 2 * sum(header_key(cell) in wanted and not is_value(cell) for cell in row)

    table = read_table(path, score, reading, data)
    if len(table) > most_rows:
        raise table.error(f"there are {len(table)} rows of quotes, but must be 1 to {MAX_QUOTES}")
    table = _with_sides_in_header(table)
    has_symbol = np.any(symbols.holds_symbol(table).to_numpy(), 1)
    table = without_margins(table, is_data=has_symbol).require_whole_rows()
    if not len(table):
        raise table.error(f"there are no rows of quotes under the header {table.header[:20]}")
    return _with_meanings(vocabulary.upright(_with_units_in_tenors(table)), vocabulary, named)


def _with_sides_in_header(table: Table) -> Table:
    """A second header row of `Bid`, `Ask` and `Mid` joins the first, whose names then hold across their blanks."""
    if not len(table):
        return table
    below = [header_key(table.text(column)[0]) for column in range(len(table.header))]
    if not any(cell in SIDES for cell in below) or any(cell[:1].isdigit() for cell in below):
        return table
    header = []
    name = ""
    for column, (own, side) in enumerate(zip(table.header, below, strict=True)):
        name = own if own or side not in SIDES else name
        header.append(f"{name} {side}".strip() if side in SIDES else name or table.text(column)[0].strip())
    table = table.take(np.arange(1, len(table)))
    return table.rearranged(header, table.frame, table.lines)


def _with_units_in_tenors(table: Table) -> Table:
    """A tenor may be a count beside a column of units, such as `18` and `MO`."""
    for column in range(1, len(table.header)):
        if not re.fullmatch(_UNIT_HEADER, table.keys[column]):
            continue
        counts = table.text(column - 1).str.strip_chars()
        units = table.text(column).str.to_uppercase().str.extract(_TIME_UNIT).str.head(1)
        tenors = (counts.str.extract(r"^(\d+)(?:\.0)?$") + units).alias(counts.name)
        if tenors.is_not_null().any():
            columns = [*table.frame.get_columns()]
            columns[column - 1] = tenors.fill_null(counts)
            unit = columns.pop(column).name
            header = [*table.header[:column], *table.header[column + 1 :]]
            table = dataclasses.replace(table, frame=pl.DataFrame(columns), header=header, stored=None)
            return _with_units_in_tenors(table.with_notice(f"{unit!r} gives the unit of {counts.name!r}"))
    return table


def _with_meanings(table: Table, vocabulary: Vocabulary, named: Mapping[str, str]) -> Table:
    renamed: dict[int, str] = {}
    displaced: set[str] = set()
    for name, given in named.items():
        meaning = _checked_meaning(name, vocabulary)
        headers = [given] if _columns_called(table, given) else given.split(",")
        columns = [_columns_called(table, header) for header in headers]
        if not all(columns):
            if is_constant(table, meaning, given):
                continue
            raise table.error(f"--column {name}: {unknown('header', headers[columns.index([])], table.header)}")
        if len(headers) > 2 and meaning != _IGNORE:
            raise InputError(f"--column {name} names {len(headers)} columns, but takes one, or a bid and an ask")
        word, bracket, unit = re.sub(r"^vol\b", "volatility", name.strip()).partition("(")
        for side, found in zip(("bid", "ask") if len(headers) == 2 else [""] * len(headers), columns, strict=True):
            for column in found:
                own_unit = re.search(r"[(\[].*[)\]]|%|\bbps?\b", table.header[column])
                stated = bracket + unit or (f"({own_unit[0].strip('()[]')})" if own_unit else "")
                renamed[column] = " ".join(filter(None, [word.strip(), side, stated]))
        rivals = vocabulary.rivals if meaning in vocabulary.rivals else [meaning] * (meaning != "expiry")
        displaced |= {header_key(name), *(key for rival in rivals for key in vocabulary.columns.get(rival, ()))}
    header = [
        renamed.get(column, f"{_IGNORE} {own}" if key in displaced else own)
        for column, (own, key) in enumerate(zip(table.header, table.keys, strict=True))
    ]
    return dataclasses.replace(table, header=header)


def _checked_meaning(name: str, vocabulary: Vocabulary) -> str:
    """Of a side of a chain too, as in `call bid`."""
    meaning = vocabulary.meaning_of(name) or vocabulary.meaning_of(re.sub(r"(?i)^(call|put)s?[ _]", "", name))
    if meaning is None and name != _IGNORE and not vocabulary.is_label(name):
        raise InputError(f"--column: {unknown('meaning', name, [*vocabulary.columns, _IGNORE])}")
    return "swap_tenor" if header_key(name) == "tenor" else meaning or name


def _columns_called(table: Table, header: str) -> list[int]:
    """By its name, or as `#3` by its place."""
    header = header.strip()
    if re.fullmatch(r"#[1-9]\d{0,3}", header) and int(header[1:]) <= len(table.header):
        return [int(header[1:]) - 1]
    exact = [
        column for column, names in enumerate(zip(table.header, table.frame.columns, strict=True)) if header in names
    ]
    return exact or [column for column, key in enumerate(table.keys) if key and key == header_key(header)]


def is_constant(table: Table, meaning: str, given: str) -> bool:
    """Whether it is one value for every row, as in `expiry=6M`."""
    is_word = meaning in ("type", "pair", "period") or given.strip().lower() == "atm"
    return meaning in _MAY_BE_CONSTANT and (is_word or is_value(given.strip())) and not _columns_called(table, given)


def constants_of(table: Table, vocabulary: Vocabulary, named: Mapping[str, str]) -> dict[str, str]:
    """Those of the `named` that are no column of the file."""
    in_file = dataclasses.replace(table, header=list(table.frame.columns))
    return {
        name: given for name, given in named.items() if is_constant(in_file, _checked_meaning(name, vocabulary), given)
    }


def with_constants(table: Table, constants: Mapping[str, str]) -> Table:
    for name, value in constants.items():
        if header_key(name) in table.keys:
            raise table.error(f"--column gives every row the {name} {value!r}, but the table has its own")
        table = table.with_column(name, pl.repeat(value, len(table), eager=True))
        table = table.with_notice(f"{name} is {value} on every row")
    return table
