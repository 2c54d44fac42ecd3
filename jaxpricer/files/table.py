"""A table as it was read: its cells, and where they came from."""

import dataclasses
import datetime
import functools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from jaxpricer.errors import InputError, unknown
from jaxpricer.files import cells
from jaxpricer.files.cells import Parsed
from jaxpricer.market.dates import LONGEST

_ENOUGH = 50_000  # rows, to tell how a table is written


@dataclasses.dataclass(frozen=True, kw_only=True)
class Reading:
    """What a file may leave open. Each is needed only when a message asks for it."""

    decimal: str | None = None
    """The decimal mark: "." or ","."""
    date_order: str | None = None
    """Either "dmy" or "mdy"."""
    encoding: str | None = None
    sheet: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise unknown("decimal mark", self.decimal, ".,")
        if self.date_order not in (None, "dmy", "mdy"):
            raise unknown("date order", self.date_order, ("dmy", "mdy"))


def key(header: str) -> str:
    """A header without its case, spacing, punctuation or bracketed unit."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\(.*?\)|\[.*?\]", "", header.lower()))


@dataclasses.dataclass(frozen=True)
class Table:
    path: str
    frame: pl.DataFrame
    """Columns are named by `header`, made unique."""
    header: list[str]
    lines: np.ndarray
    header_line: int
    reading: Reading
    mark_is_open: bool = False
    """Whether the decimal mark could be a comma, as it can where fields are not separated by commas."""
    notices: tuple[str, ...] = ()
    overlong: tuple[int, ...] = ()
    """The lines that have more fields than the header."""

    def __len__(self) -> int:
        return self.frame.height

    def error(self, message: str, row: int | None = None, column: int | None = None) -> InputError:
        place = f"{self.path}, line {self.header_line if row is None else self.lines[row]}"
        return InputError(f"{place}{'' if column is None else f', column {self.frame.columns[column]!r}'}: {message}")

    def find(self, names: Sequence[str]) -> int | None:
        """The column of the first of these synonyms that the header has."""
        keys = [key(name) for name in self.header]
        for name in names:
            if keys.count(name) > 1:
                raise self.error(f"{keys.count(name)} columns are called {name!r}; rename or remove all but one")
            if name in keys:
                return keys.index(name)
        return None

    def require(self, synonyms: Mapping[str, Sequence[str]], name: str) -> int:
        column = self.find(synonyms[name])
        if column is None:
            raise self.error(f"no column {name!r} (or {', '.join(synonyms[name][1:4])}) among {self.header[:20]}")
        return column

    def text(self, column: int) -> pl.Series:
        return self.frame.to_series(column).cast(pl.String).fill_null("")

    def evidence(self, column: int) -> tuple[set[str], set[str]]:
        """The decimal marks and the date orders that the column proves."""
        series = self.frame.to_series(column)
        if series.dtype != pl.String:
            return set(), set()
        series = series.head(_ENOUGH)
        return cells.decimal_marks(series), cells.date_order(series)

    @functools.cached_property
    def _all_evidence(self) -> list[tuple[set[str], set[str]]]:
        return [self.evidence(column) for column in range(self.frame.width)]

    def _settled(self, column: int, which: int) -> str | None:
        """What the column proves, or else what the whole table does."""
        given = (self.reading.decimal, self.reading.date_order)[which]
        if given is not None:
            return given
        own = self.evidence(column)[which]
        if which == 0 and not self.mark_is_open and "." in own:
            return "."
        if len(own) > 1:
            what = ("decimal marks; give --decimal . or ,", "orders of day and month; give --date-order dmy or mdy")
            raise self.error(f"the column has both {what[which]}", column=column)
        found = own or set().union(*(evidence[which] for evidence in self._all_evidence))
        if which == 0 and not self.mark_is_open and not own and "," not in found:
            return "."
        return next(iter(found)) if len(found) == 1 else None

    def settled(self, columns: list[int]) -> Reading:
        """The reading, with all that these columns prove."""
        found = [{self._settled(column, which) for column in columns} - {None} for which in (0, 1)]
        decimal, date_order = (next(iter(options)) if len(options) == 1 else None for options in found)
        return dataclasses.replace(self.reading, decimal=decimal, date_order=date_order)

    def plain_numbers(self, column: int) -> np.ndarray | None:
        """The quick way, if every cell is empty or a number that no convention could change."""
        series = self.frame.to_series(column)
        if series.dtype != pl.String or (self.reading.decimal or ("," if self.mark_is_open else ".")) != ".":
            return None
        values = series.cast(pl.Float64, strict=False).to_numpy()
        return values if np.count_nonzero(~np.isfinite(values)) == series.null_count() else None

    def numbers(self, column: int) -> Parsed:
        if (values := self.plain_numbers(column)) is not None:
            return Parsed(values, *np.zeros((2, len(self)), bool))
        try:
            return cells.numbers(self.frame.to_series(column), self._settled(column, 0))
        except cells.Ambiguous as error:
            raise self.error(str(error), error.row, column) from None

    def in_header_unit(self, column: int, parsed: Parsed) -> Parsed:
        """A percent sign in the header counts for every cell, unless the cells have their own."""
        if "%" not in self.header[column] or parsed.percent.any():
            return parsed
        return Parsed(parsed.values / 100, parsed.unreadable, np.ones(len(self), bool))

    def times(self, column: int, today: datetime.date | None) -> Parsed:
        """In years. Plain numbers under a header that names days or months are in that unit."""
        series = self.frame.to_series(column)
        try:
            if (values := self.plain_numbers(column)) is not None and not (values > LONGEST).any():
                parsed = Parsed(values, *np.zeros((2, len(self)), bool))
            else:
                parsed = cells.times(series, self._settled(column, 0), self._settled(column, 1), today)
        except cells.Ambiguous as error:
            raise self.error(str(error), error.row, column) from None
        unit = re.search(r"(?<![a-z])(day|dte|week|month)s?(?![a-z])|^days", self.header[column].lower())
        if unit and not (plain := self.numbers(column)).unreadable.any() and not (plain.values > 1e6).any():
            return plain._replace(values=plain.values / {"week": 365 / 7, "month": 12}.get(unit[1], 365))
        return parsed

    def strictly(self, column: int, parsed: Parsed, what: str = "a number") -> np.ndarray:
        """The values, unless a cell is unreadable."""
        if parsed.unreadable.any():
            row = int(parsed.unreadable.argmax())
            raise self.error(f"{self.text(column)[row][:60]!r} is not {what}", row, column)
        return parsed.values

    def take(self, rows: np.ndarray) -> "Table":
        return dataclasses.replace(self, frame=self.frame[rows], lines=self.lines[rows])
