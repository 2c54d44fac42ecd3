"""A table as it was read: its cells, and where they came from."""

import dataclasses
import datetime
import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Self, TypeAlias

import numpy as np
import polars as pl

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.files.tables import cells
from jaxpricer.files.tables.cells import Parsed
from jaxpricer.market import dates

MAX_COLUMNS = 2000
PREAMBLE_LINES = 200
"""How many are searched for the header."""
_SAMPLE_ROWS = 50_000  # to tell how a table is written
_MOST_LINES_SHOWN = 8
_TIME_UNIT = re.compile(r"(?<![a-z])(day|dte|week|month)s?(?![a-z])|^(day)s")

HeaderScore: TypeAlias = Callable[[list[str]], int]
"""How much a row looks like the header. 0 if not at all."""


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


@functools.lru_cache(MAX_COLUMNS)
def header_key(header: str) -> str:
    """A header without its case, spacing, punctuation or bracketed unit."""
    return re.sub(r"[^a-z0-9]", "", re.sub(r"\(.*?\)|\[.*?\]", "", header.lower()))


def describe_lines(lines: Iterable[int]) -> str:
    """As in "line 6" or "lines 2, 3, ..."."""
    distinct = sorted(set(map(int, lines)))
    shown = ", ".join(map(str, distinct[:_MOST_LINES_SHOWN]))
    if len(distinct) > _MOST_LINES_SHOWN:
        shown += ", ..."
    return f"line {shown}" if len(distinct) == 1 else f"lines {shown}"


def header_from(path: str, row: list[str], below: Sequence[str] = ()) -> list[str]:
    """Without blank names at its end, unless the row `below` names those columns."""
    header = [" ".join(cell.split()) for cell in row]
    while header and not header[-1]:
        header.pop()
    if header and not re.search(r"\d", "".join(below)):
        width = max((n for n, cell in enumerate(below, 1) if cell.strip()), default=0)
        header += [""] * (width - len(header))
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path}: has {len(header)} columns, more than the limit of {MAX_COLUMNS}")
    if not header:
        raise InputError(f"{path}: is empty")
    return header


def unique_names(header: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, name in enumerate(header, 1):
        name = name or f"column_{position}"
        while name in names:
            name += f"_{position}"
        names[name] = None
    return list(names)


@dataclasses.dataclass(frozen=True)
class Table:
    path: str
    frame: pl.DataFrame
    """The cells as they are read. Columns are named by `header`, made unique."""
    header: list[str]
    lines: np.ndarray
    header_line: int
    reading: Reading
    mark_is_open: bool = False
    """Whether the decimal mark could be a comma, as it can where fields are not separated by commas."""
    notices: tuple[str, ...] = ()
    overlong: tuple[int, ...] = ()
    """The lines that have more fields than the header."""
    stored: pl.DataFrame | None = None
    """The cells in the types that a workbook gave them, to be written out again unchanged."""
    title: str = ""
    """The text above the header."""
    origins: Mapping[str, tuple[str, ...]] | None = None
    """For a table that is made from another, the file's columns from which each of its own comes."""
    in_file: tuple[str, ...] = ()
    """For such a table, the `file_columns`."""

    def __len__(self) -> int:
        return self.frame.height

    def take(self, rows: np.ndarray) -> Self:
        stored = None if self.stored is None else self.stored[rows]
        return dataclasses.replace(self, frame=self.frame[rows], lines=self.lines[rows], stored=stored)

    def without_blank_rows(self) -> Self:
        is_filled = self.frame.select(pl.any_horizontal(pl.all().str.contains(r"\S").fill_null(False))).to_series()
        return self if is_filled.all() else self.take(np.flatnonzero(is_filled.to_numpy()))

    def with_columns(
        self,
        columns: dict[str, pl.Series],
        lines: np.ndarray | None = None,
        sources: Mapping[str, Iterable[str]] | None = None,
    ) -> Self:
        """Another table from the same file, with these columns under these headers.

        Each comes from the column whose name it bears, unless `sources` names others under its header.
        """
        names = unique_names(list(columns))
        frame = pl.DataFrame(dict(zip(names, columns.values(), strict=True)))
        origins = {
            name: self.origins_of((sources or {}).get(header, [column.name]))
            for name, (header, column) in zip(names, columns.items(), strict=True)
        }
        lines = self.lines if lines is None else lines
        return dataclasses.replace(self._made_into(frame, list(columns), origins), lines=lines)

    def rearranged(self, header: list[str], columns: Iterable[pl.Series], lines: np.ndarray) -> Self:
        """As if the file had held these columns, so that notices name them, and not those they were made from."""
        frame = pl.DataFrame(dict(zip(unique_names(header), columns, strict=True)))
        return dataclasses.replace(self, frame=frame, header=header, lines=lines, stored=None)

    def with_column(self, header: str, column: pl.Series, sources: Iterable[str] = ()) -> Self:
        """One more, which comes from the columns with these names."""
        name = unique_names([*self.frame.columns, header])[-1]
        origins = {own: self.origins_of([own]) for own in self.frame.columns} | {name: self.origins_of(sources)}
        frame = self.frame.with_columns(column.alias(name))
        return self._made_into(frame, [*self.header, header], origins)

    def _made_into(self, frame: pl.DataFrame, header: list[str], origins: Mapping[str, tuple[str, ...]]) -> Self:
        in_file = self.file_columns
        return dataclasses.replace(self, frame=frame, header=header, stored=None, origins=origins, in_file=in_file)

    @property
    def file_columns(self) -> tuple[str, ...]:
        """The names of those that hold anything."""
        if self.origins is not None:
            return self.in_file
        return tuple(name for column, name in enumerate(self.frame.columns) if any(self.text(column)))

    def origins_of(self, names: Iterable[str]) -> tuple[str, ...]:
        known = {name: (name,) for name in self.frame.columns} if self.origins is None else self.origins
        return tuple(dict.fromkeys(origin for name in names for origin in known.get(name, ())))

    def with_reading(self, **changes: str) -> Self:
        return dataclasses.replace(self, reading=dataclasses.replace(self.reading, **changes))

    def with_notice(self, notice: str) -> Self:
        return dataclasses.replace(self, notices=(*self.notices, notice))

    def error(self, message: str, row: int | None = None, column: int | None = None) -> InputError:
        place = f"{self.path}, line {self.header_line if row is None else self.lines[row]}"
        if column is not None:
            name = self.frame.columns[column]
            origins = self.origins_of([name])
            place += f", column {origins[0] if len(origins) == 1 else name!r}"
        return InputError(f"{place}: {message}")

    def require_whole_rows(self) -> Self:
        if len(lines := np.intersect1d(self.lines, self.overlong)):
            raise InputError(
                f"{self.path}, line {int(lines[0])}, column {len(self.header) + 1}: the row has more fields than the "
                "header; name the column, or quote the fields that hold the separator"
            )
        return self

    # Finding columns.

    @functools.cached_property
    def keys(self) -> list[str]:
        return [header_key(name) for name in self.header]

    def find(self, synonyms: Sequence[str]) -> int | None:
        """The column of the first of these that the header has."""
        for name in synonyms:
            if self.keys.count(name) > 1:
                raise self.error(f"{self.keys.count(name)} columns are called {name!r}; rename or remove all but one")
            if name in self.keys:
                return self.keys.index(name)
        return None

    def require(self, name: str, synonyms: Sequence[str]) -> int:
        column = self.find(synonyms)
        if column is None:
            others = f" (or {', '.join(synonyms[1:4])})" if len(synonyms) > 1 else ""
            raise self.error(f"no column {name!r}{others} among {self.header[:20]}")
        return column

    # Reading them.

    def text(self, column: int) -> pl.Series:
        series = cells.as_text(self.frame.to_series(column))
        return series.fill_null("") if series.has_nulls() else series

    def error_values(self, column: int) -> np.ndarray:
        if self.frame.dtypes[column].is_numeric() or self.plain_numbers(column) is not None:
            return np.zeros(len(self), bool)
        return cells.are_error_values(self.frame.to_series(column))

    def plain_numbers(self, column: int) -> np.ndarray | None:
        """The quick way, if every cell is empty or a number that no convention could change."""
        series = self.frame.to_series(column)
        mark_is_point = self.reading.decimal == "." or (self.reading.decimal is None and not self.mark_is_open)
        if series.dtype != pl.String or not mark_is_point:
            return None
        values = series.cast(pl.Float64, strict=False).to_numpy()
        return values if np.count_nonzero(~np.isfinite(values)) == series.null_count() else None

    def numbers(self, column: int) -> Parsed:
        if (values := self.plain_numbers(column)) is not None:
            return Parsed.plain(values)
        try:
            return cells.numbers(self.frame.to_series(column), self._decimal_mark(column))
        except cells.AmbiguousCell as error:
            raise self.error(str(error), error.row, column) from None

    def in_header_unit(self, column: int, parsed: Parsed) -> Parsed:
        """A percent sign in the header counts for every cell, unless the cells have their own."""
        if "%" not in self.header[column] or parsed.percent.any():
            return parsed
        return Parsed(parsed.values / 100, parsed.unreadable, np.ones(len(self), bool))

    def times(self, column: int, today: datetime.date | None) -> Parsed:
        """In years. Plain numbers under a header that names days, weeks or months are in that unit."""
        if unit := _TIME_UNIT.search(self.header[column].lower()):
            counts = self.numbers(column)
            if not counts.unreadable.any() and not (counts.values > 1e6).any():
                return counts._replace(values=dates.in_years(counts.values, unit[1] or unit[2]))
        values = self.plain_numbers(column)
        if values is not None and not (values > dates.LONGEST).any():
            return Parsed.plain(values)
        try:
            return cells.times(
                self.frame.to_series(column), self._decimal_mark(column), self._date_order(column), today
            )
        except cells.AmbiguousCell as error:
            raise self.error(str(error), error.row, column) from None

    def strictly(self, column: int, parsed: Parsed, what: str = "a number") -> np.ndarray:
        """The values, unless a cell is unreadable."""
        if parsed.unreadable.any():
            row = int(parsed.unreadable.argmax())
            raise self.error(f"{self.text(column)[row][:60]!r} is not {what}", row, column)
        return parsed.values

    # What the cells prove of how they are written: a column's own, or else the whole table's.

    def settled_reading(self, columns: Iterable[int]) -> Reading:
        """The reading, with all that these columns agree on."""
        columns = list(columns)
        decimal = _sole({self._decimal_mark(column) for column in columns})
        date_order = _sole({self._date_order(column) for column in columns})
        return dataclasses.replace(self.reading, decimal=decimal, date_order=date_order)

    def _proved(self, column: int, proof: Callable[[pl.Series], set[str]]) -> set[str]:
        series = self.frame.to_series(column)
        return proof(series.head(_SAMPLE_ROWS)) if series.dtype == pl.String else set()

    @functools.cached_property
    def _all_marks(self) -> set[str]:
        return set().union(*(self._proved(column, cells.decimal_marks) for column in range(self.frame.width)))

    @functools.cached_property
    def _all_orders(self) -> set[str]:
        return set().union(*(self._proved(column, cells.date_orders) for column in range(self.frame.width)))

    def _decimal_mark(self, column: int) -> str | None:
        if self.reading.decimal is not None:
            return self.reading.decimal
        own = self._proved(column, cells.decimal_marks)
        if not self.mark_is_open and ("." in own or (not own and "," not in self._all_marks)):
            return "."
        if len(own) > 1:
            raise self.error("the column has both decimal marks; give --decimal . or ,", column=column)
        return _sole(own or self._all_marks)

    def _date_order(self, column: int) -> str | None:
        if self.reading.date_order is not None:
            return self.reading.date_order
        own = self._proved(column, cells.date_orders)
        if len(own) > 1:
            raise self.error("the column has both orders of day and month; give --date-order dmy or mdy", column=column)
        return _sole(own or self._all_orders)


def _sole(options: Iterable[str | None]) -> str | None:
    known = [option for option in options if option is not None]
    return known[0] if len(known) == 1 else None
