"""Numbers and times from columns of any type. What could be read in two ways is refused, with the remedy."""

import datetime
import re
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from jaxpricer.market import dates

EMPTY = ["", "-", "--", "—", "–", "na", "n/a", "nan", "null", "none"]
_SPREADSHEET_ERROR = r"^\s*(#\p{L}[\p{L}\d/ ._]*[!?]?|#{3,}|Err:\d{3})\s*$"
_MICROSECONDS_IN_A_DAY = 86_400e6


class AmbiguousCell(Exception):
    """A cell that settles nothing, at a row of the column."""

    def __init__(self, row: int, message: str) -> None:
        super().__init__(message)
        self.row = row


class Parsed(NamedTuple):
    values: np.ndarray
    """NaN where a cell is empty or unreadable."""
    unreadable: np.ndarray
    percent: np.ndarray
    """Where a cell had a percent sign, which has been divided out."""

    @classmethod
    def plain(cls, values: np.ndarray) -> Self:
        return cls(values, np.zeros(len(values), bool), np.zeros(len(values), bool))


def as_text(column: pl.Series) -> pl.Series:
    """Every type has some text, so that a message can show a cell. Nulls stay."""
    if column.dtype == pl.Duration:
        return ((column.dt.total_microseconds() / _MICROSECONDS_IN_A_DAY).cast(pl.String) + "D").alias(column.name)
    if column.dtype == pl.Binary:
        cells = [None if cell is None else cell.decode(errors="backslashreplace") for cell in column]
    elif column.dtype.is_nested() or column.dtype == pl.Object:
        cells = [None if cell is None else str(cell) for cell in column.to_list()]
    else:
        return column.cast(pl.String)
    return pl.Series(column.name, cells, dtype=pl.String)


def are_error_values(column: pl.Series) -> np.ndarray:
    """Where a spreadsheet left `#N/A`, `#REF!` or the like, in any language."""
    return as_text(column).str.contains(_SPREADSHEET_ERROR).fill_null(False).to_numpy()


def _stripped(column: pl.Series) -> pl.Series:
    """Without spaces, currency signs and accountants' brackets."""
    text = as_text(column).fill_null("").str.replace_all(r"[\s$€£¥’']", "").str.replace_all("−", "-")
    return text.str.replace(r"^\((.*)\)$", "-$1")


def _looks_grouped(text: pl.Series, group: str, mark: str) -> pl.Series:
    return text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?$")


def decimal_marks(column: pl.Series) -> set[str]:
    """The decimal marks that some cell proves. `1,234` proves neither, but nobody has 1,234 percent."""
    stripped = _stripped(column.unique())
    text = stripped.str.strip_suffix("%")
    proved = set()
    for mark, group in (".,", ",."):
        could_be_grouped = _looks_grouped(text, mark, group) & ~stripped.str.ends_with("%")
        has_fraction = text.str.contains(rf"^[+-]?\d*[{mark}]\d+(?:[eE][+-]?\d+)?$") & ~could_be_grouped
        has_groups = _looks_grouped(text, group, mark) & text.str.contains(rf"[{mark}]|[{group}].*[{group}]")
        if (has_fraction | has_groups).any():
            proved.add(mark)
    return proved


def date_orders(column: pl.Series) -> set[str]:
    """The orders of day and month that some cell proves."""
    parts = as_text(column).unique().str.extract_groups(r"^\s*([0-9]{1,2})[/-]([0-9]{1,2})[/-]\d\d").struct.unnest()
    return {order for order, part in zip(("dmy", "mdy"), parts, strict=True) if (part.cast(pl.Int32) > 12).any()}


def numbers(column: pl.Series, mark: str | None) -> Parsed:
    """With `mark` as the decimal mark, or None if the file does not show which it is."""
    if column.dtype.is_numeric():
        # Through text, a float32 keeps the digits that it shows.
        exact = column.cast(pl.String) if column.dtype == pl.Float32 else column
        values = exact.cast(pl.Float64).to_numpy()
        return Parsed(np.where(np.isinf(values), np.nan, values), np.isinf(values), np.zeros(len(values), bool))
    if mark != "." or column.dtype != pl.String:
        return _formatted_numbers(column, mark)
    parsed = Parsed.plain(column.cast(pl.Float64, strict=False).to_numpy().copy())
    is_formatted = ~np.isfinite(parsed.values)  # only these go the slow way
    for field, slow in zip(parsed, _formatted_numbers(column.filter(is_formatted), mark), strict=True):
        field[is_formatted] = slow
    return parsed


def _formatted_numbers(column: pl.Series, mark: str | None) -> Parsed:
    text = _stripped(column)
    is_empty = text.str.to_lowercase().is_in(EMPTY).to_numpy()
    is_percent = text.str.ends_with("%").to_numpy()
    text = text.str.strip_suffix("%")
    if mark is None and (is_open := text.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")).any():
        row = int(is_open.arg_true()[0])
        raise AmbiguousCell(
            row, f"{text[row]!r} may have a decimal mark or a thousands separator; give --decimal . or ,"
        )
    mark = mark or "."
    group = "." if mark == "," else ","
    text = text.str.replace_all(group, "", literal=True).zip_with(_looks_grouped(text, group, mark), text)
    has_stray_group = text.str.contains(group, literal=True).to_numpy()
    values = text.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
    values = np.where(has_stray_group | np.isinf(values), np.nan, np.where(is_percent, values / 100, values))
    return Parsed(values, np.isnan(values) & ~is_empty, is_percent)


def times(column: pl.Series, mark: str | None, order: str | None, today: datetime.date | None) -> Parsed:
    """Years, from years, tenors, dates, durations, or Excel's numbers for dates."""
    if column.dtype == pl.Duration:
        days = column.dt.total_microseconds().cast(pl.Float64).to_numpy() / _MICROSECONDS_IN_A_DAY
        return Parsed.plain(days / dates.DAYS_IN_A_YEAR)
    if column.dtype == pl.Datetime:
        column = column.dt.date()
    if not column.dtype.is_numeric():
        column = as_text(column)
        if mark is None:  # a thousand years is no time, so nothing separates thousands
            mark = "," if column.str.contains(r"^\s*[+-]?\d+,\d+\s*$").any() else "."
    parsed = numbers(column, mark)
    years = np.where(parsed.percent, np.nan, parsed.values)
    is_not_years = parsed.unreadable | (parsed.values > dates.LONGEST)
    if is_not_years.any():
        years = np.where(is_not_years, _tenors_and_dates(as_text(column), is_not_years, order, today), years)
    return Parsed(years, (is_not_years & np.isnan(years)) | parsed.percent, parsed.percent)


def _tenors_and_dates(
    text: pl.Series, wanted: np.ndarray, order: str | None, today: datetime.date | None
) -> np.ndarray:
    years = {}
    for cell in text.filter(wanted).unique(maintain_order=True):
        try:
            years[cell] = dates.years(re.sub(r"\.0$", "", cell), order, today)
        except dates.UnsettledDate as error:
            raise AmbiguousCell(int((text == cell).arg_true()[0]), str(error)) from None
    return text.replace_strict(years, default=None, return_dtype=pl.Float64).to_numpy()
