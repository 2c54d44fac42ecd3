"""A series of dates and values from a table, as FRED, Eurostat or a desk saves it: fixings, or a list of holidays."""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import FilePath
from jaxpricer.files.tables import Reading, Table, header_key, is_value, read_table, without_margins
from jaxpricer.market import dates

Key = TypeVar("Key", str, float)

_TIME_KEYS = "timeperiod observationdate date fixingdate month time period holiday day".split()
_VALUE_KEYS = "fixing obsvalue value index level close closelast pxlast last price spot rate".split()
_NAME_KEYS = "underlying name index series pair ticker symbol currency geo".split()
_MISSING = r"^\s*([.:](\s+[a-z]+)?|ND)\s*$"  # FRED's mark, Eurostat's and the Federal Reserve's
_FLAG = r"\s+[a-z]{1,3}\s*$"  # as Eurostat's `p` for provisional
_EPOCH = datetime.date(2000, 1, 1)


class Series(NamedTuple):
    table: Table
    """With the rows that have a value, and their times in its first column."""
    values: np.ndarray

    def without_repeats(self, keys: Sequence[Key]) -> dict[Key, float]:
        """The values by a key for each row."""
        found: dict[Key, int] = {}
        for row, key in enumerate(keys):
            first = found.setdefault(key, row)
            if self.values[first] != self.values[row]:
                when = self.table.text(0)[row][:30]
                raise self.table.error(
                    f"{when!r} has the fixing {self.values[row]:g} here, but {self.values[first]:g} on line "
                    f"{self.table.lines[first]}; keep one series, with one fixing each time",
                    row,
                )
        return {key: float(self.values[row]) for key, row in found.items()}


def read_fixings_and_rates(path: FilePath, reading: Reading) -> list[Series]:
    """The table's one series; or two, if it has a column `rate` beside the fixings."""
    table = _read(path, reading)
    if sum(_month_of(name) is not None for name in table.header) > 1:
        table = _from_row(table)
    time_column = table.find(_TIME_KEYS) or 0
    others = [column for column in range(len(table.header)) if column != time_column and _may_be_values(table, column)]
    _require_one_series(table)
    named = [key for key in _VALUE_KEYS if key in (table.keys[column] for column in others)]
    column = others[0] if len(others) == 1 else table.find(named)
    if column is None:
        raise table.error(
            f"no column 'fixing' (or value, index) among {table.header[:20]}; name the one that holds them"
        )
    rates = table.find(["rate", "floatingrate"])
    return [_series(table, time_column, each) for each in dict.fromkeys([column, rates]) if each is not None]


def _may_be_values(table: Table, column: int) -> bool:
    """Not a second column of times, nor the series' name, nor the rows' numbers."""
    key = table.keys[column]
    if not table.header[column] or key in _TIME_KEYS:
        return False
    if key not in _NAME_KEYS:
        return True
    are_row_numbers = table.text(column).to_list() == list(map(str, range(len(table))))
    return not (are_row_numbers or _names_in(table, column))


def _names_in(table: Table, column: int) -> list[str]:
    """If the column holds nothing else."""
    cells = table.text(column).str.strip_chars().unique(maintain_order=True)
    cells = cells.filter(cells != "")
    return cells.to_list() if cells.str.contains(r"^\p{L}").all() else []


def _require_one_series(table: Table) -> None:
    for column, key in enumerate(table.keys):
        if key in _NAME_KEYS and len(names := _names_in(table, column)) > 1:
            cause = f"the fixings are of both {names[0][:30]!r} and {names[1][:30]!r}; keep the rows of one"
            raise table.error(cause, column=column)


def read_named_series(path: FilePath, reading: Reading) -> dict[str, Series]:
    """From a column for each; or from one column of fixings, and one that names each row's series."""
    table = _read(path, reading)
    time_column = table.find(_TIME_KEYS) or 0
    names = table.find(["underlying", "name", "currency"])
    if names is None:
        others = [column for column, name in enumerate(table.header) if column != time_column and name]
        return {table.header[column].partition("(")[0]: _series(table, time_column, column) for column in others}
    column = table.require("fixing", _VALUE_KEYS)
    labels = table.text(names).to_numpy()
    return {name: _series(table.take(np.flatnonzero(labels == name)), time_column, column) for name in set(labels)}


def _series(table: Table, time_column: int, column: int) -> Series:
    cells = table.text(column).str.replace(_MISSING, "").str.replace(_FLAG, "")
    times = table.frame.to_series(time_column)
    table = table.with_columns({table.header[time_column] or "date": times, f"{table.header[column]} ": cells})
    has_time = [_month_of(cell) is not None or is_value(cell.strip()) for cell in table.text(0)]
    table = without_margins(table, np.array(has_time, bool))
    values = table.strictly(1, table.in_header_unit(1, table.numbers(1)))
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise table.error("there are no fixings under the header", column=1)
    return Series(table.take(rows), values[rows])


def read_monthly_fixings(path: FilePath) -> dict[str, float]:
    """By months such as `2024-11`."""
    series = read_fixings_and_rates(path, Reading())[0]
    table = series.table
    cells = table.text(0)
    months = [_month_of(cell) for cell in cells]
    if None in months:
        # Each is a month's first day, which settles the order of day and month.
        is_day_first = bool(cells.str.contains(r"^\s*0?1\D").all())
        days = _dates(table.with_reading(date_order="dmy" if is_day_first else "mdy"), 0)
        months = [f"{day:%Y-%m}" for day in days]
    return series.without_repeats(list(map(str, months)))


def read_holidays(path: FilePath) -> list[datetime.date]:
    table = _read(path, Reading())
    column = table.find(_TIME_KEYS) or 0
    return _dates(without_margins(table, np.zeros(len(table), bool)), column)


def _read(path: FilePath, reading: Reading) -> Table:
    def score(row: list[str]) -> int:
        keys = {header_key(cell) for cell in row}
        has_months = sum(_month_of(cell) is not None for cell in row) > 1
        return 2 * (has_months or not keys.isdisjoint(_TIME_KEYS)) + (not keys.isdisjoint(_VALUE_KEYS))

    table = read_table(path, score, reading).require_whole_rows()
    first = table.header[0]
    is_time = is_value(first.strip()) or _month_of(first) is not None
    return _with_header_as_row(table) if is_time and score(table.header) == 0 else table


def _with_header_as_row(table: Table) -> Table:
    """A bare list has no header. Its columns are the time, and then the fixing or the holiday's name."""
    header = ["date", "fixing"] if len(table.header) == 2 else ["date", *[""] * (len(table.header) - 1)]
    columns = [pl.concat([pl.Series([cell]), table.text(column)]) for column, cell in enumerate(table.header)]
    lines = np.append(table.header_line, table.lines)
    return table.rearranged(header, columns, lines)


def _from_row(table: Table) -> Table:
    """Eurostat's wide layout has the months across."""
    if len(table) != 1:
        raise InputError(f"{table.path}: has {len(table)} series, with the months across; keep the row of one")
    columns = [column for column, name in enumerate(table.header) if _month_of(name) is not None]
    cells = {"month": [table.header[n] for n in columns], "fixing": [table.text(n)[0] for n in columns]}
    return table.with_columns({name: pl.Series(own) for name, own in cells.items()}, table.lines.repeat(len(columns)))


def _dates(table: Table, column: int) -> list[datetime.date]:
    parsed = table.times(column, _EPOCH)
    is_text_of_a_date = table.text(column).str.contains(r"\d{5}|\d\D+\d+\D+\d|[A-Za-z]{3}").to_numpy()
    years = table.strictly(column, parsed._replace(unreadable=np.isnan(parsed.values) | ~is_text_of_a_date), "a date")
    return [_EPOCH + datetime.timedelta(round(dates.DAYS_IN_A_YEAR * each)) for each in years]


def _month_of(text: str) -> str | None:
    """From `2024-11`, `2024M11`, `202411`, `2024 NOV` or `Nov 2024`."""
    if found := re.fullmatch(r"\s*((?:19|20)\d\d)(?:[-/ ]?M|[-/]|(?=\d\d\s*$))(0?[1-9]|1[0-2])\s*", text):
        return f"{found[1]}-{int(found[2]):02d}"
    parts = sorted(re.findall(r"\d+|[A-Za-z]+", text))
    if len(parts) == 2 and len(parts[0]) == 4 and parts[0].isdigit() and (month := dates.month_number(parts[1])):
        return f"{parts[0]}-{month:02d}"
    return None
