"""Numbers and times from columns of text. What could be read in two ways is refused, with the remedy."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.market import dates

_EMPTY = ["", "-", "--", "—", "–", "na", "n/a", "#n/a", "nan", "null", "none", "#nv"]
_GROUPED = r"^[+-]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?$"


class Ambiguous(Exception):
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


def _bare(column: pl.Series) -> pl.Series:
    """Without spaces, currency signs and accountants' brackets."""
    text = column.cast(pl.String).fill_null("").str.replace_all(r"[\s$€£¥’']", "").str.replace_all("−", "-")
    return text.str.replace(r"^\((.*)\)$", "-$1")


def decimal_marks(column: pl.Series) -> set[str]:
    """The decimal marks that some cell proves. `1,234` proves neither."""
    text = _bare(column.unique()).str.strip_suffix("%")
    return {
        mark
        for mark, group in (".,", ",.")
        if (
            (text.str.contains(rf"^[+-]?\d*[{mark}]\d+(?:[eE][+-]?\d+)?$") & ~_looks_grouped(text, mark, group))
            | (_looks_grouped(text, group, mark) & text.str.contains(rf"[{mark}]|[{group}].*[{group}]"))
        ).any()
    }


def _looks_grouped(text: pl.Series, group: str, mark: str) -> pl.Series:
    return text.str.contains(_GROUPED.format(group=group, mark=mark))


def numbers(column: pl.Series, mark: str | None) -> Parsed:
    """With `mark` as the decimal mark, or None if the file does not show which it is."""
    no = np.zeros(len(column), bool)
    if column.dtype.is_numeric():
        # Through text, a float32 keeps the digits that it shows.
        values = (column.cast(pl.String) if column.dtype == pl.Float32 else column).cast(pl.Float64).to_numpy()
        return Parsed(np.where(np.isinf(values), np.nan, values), np.isinf(values), no)
    if mark == "." and column.dtype == pl.String:
        values = column.cast(pl.Float64, strict=False).to_numpy()
        if (rest := ~np.isfinite(values)).sum() < len(column):  # only those that need it go the slow way
            whole = Parsed(values.copy(), no, no.copy())
            for field, part in zip(whole, numbers(column.filter(rest), mark), strict=True):
                field[rest] = part
            return whole
    text = _bare(column)
    empty, percent = text.str.to_lowercase().is_in(_EMPTY).to_numpy(), text.str.ends_with("%").to_numpy()
    text = text.str.strip_suffix("%")
    if mark is None and (unsure := text.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$")).any():
        row = int(unsure.arg_true()[0])
        raise Ambiguous(row, f"{text[row]!r} may have a decimal mark or a thousands separator; give --decimal . or ,")
    mark, group = (",", ".") if mark == "," else (".", ",")
    text = text.str.replace_all(group, "", literal=True).zip_with(_looks_grouped(text, group, mark), text)
    foreign = text.str.contains(group, literal=True).to_numpy()
    values = text.str.replace(mark, ".", literal=True).cast(pl.Float64, strict=False).to_numpy()
    values = np.where(foreign | np.isinf(values), np.nan, np.where(percent, values / 100, values))
    return Parsed(values, np.isnan(values) & ~empty, percent)


def date_order(column: pl.Series) -> set[str]:
    """The orders of day and month that some cell proves."""
    parts = column.cast(pl.String).unique().str.extract_groups(r"^\s*(\d\d?)[/-](\d\d?)[/-]\d\d").struct.unnest()
    return {order for order, part in zip(("dmy", "mdy"), parts, strict=True) if (part.cast(pl.Int32) > 12).any()}


def times(column: pl.Series, mark: str | None, order: str | None, today: datetime.date | None) -> Parsed:
    """Years, from years, tenors or dates."""
    if column.dtype.is_temporal():
        column = column.dt.date() if column.dtype == pl.Datetime else column
    elif mark is None and column.dtype == pl.String:  # a thousand years is no time
        mark = "," if column.str.contains(r"^\s*[+-]?\d+,\d+\s*$").any() else "."
    column = column if column.dtype.is_numeric() else column.cast(pl.String)
    values, unreadable, percent = numbers(column, mark)
    others = unreadable | (values > dates.LONGEST)
    if not others.any():
        return Parsed(np.where(percent, np.nan, values), percent, percent)
    text, years = column.cast(pl.String), {}
    for cell in text.filter(others).unique(maintain_order=True):
        try:
            years[cell] = dates.years(re.sub(r"\.0$", "", cell), order, today)
        except dates.Unsettled as error:
            raise Ambiguous(int((text == cell).arg_true()[0]), str(error)) from None
    read = text.replace_strict(years, default=None, return_dtype=pl.Float64).to_numpy()
    return Parsed(
        np.where(others, read, np.where(percent, np.nan, values)), (others & np.isnan(read)) | percent, percent
    )
