"""Tables out, by extension. Text never becomes a formula, and no number loses a digit."""

import datetime
import decimal
import math
import re
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import FilePath
from jaxpricer.files.tables.cells import as_text
from jaxpricer.runtime import atomic_path

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_FORMULA = r"^(?:\s*[=+\-@]|[\t\r])"
_HARMLESS = r"^\s*(?:[+-]?[\d.,' ]*(?:\d[eE][+-]?\d+)?[%dwmyDWMY]?|--)\s*$"
_FORMULA_AFTER_SEPARATOR = r"[;,\t]\s*[=+@-]"
_FORBIDDEN_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_EXCEL_DIGITS = 15
_EXCEL_CELL_LENGTH = 32_767


def check_destination(path: FilePath, inputs: Iterable[Path] = ()) -> str:
    """Returns its suffix."""
    if any(Path(path).resolve() == source.resolve() for source in inputs):
        raise InputError(f"{path}: is an input, and would be overwritten; choose another name")
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES or Path(path).is_dir():
        raise InputError(f"{path}: the output must be a file whose name ends in one of {', '.join(_SUFFIXES)}")
    return suffix


def write_table(frame: pl.DataFrame, path: FilePath) -> None:
    suffix = check_destination(path)
    with atomic_path(path) as partial:
        if suffix == ".parquet":
            try:
                frame.write_parquet(partial, compression="lz4", row_group_size=2**17)
            except pl.exceptions.ComputeError as error:  # how polars reports a full disk
                raise OSError(str(error)) from None
        elif suffix == ".xlsx":
            _write_workbook(frame, partial, path)
        else:
            partial.write_bytes(to_csv(frame, "\t" if suffix == ".tsv" else ",").encode())


def with_plain_types(frame: pl.DataFrame) -> pl.DataFrame:
    """Numbers, booleans and dates stay, and all else becomes text."""

    def is_plain(column: pl.Series) -> bool:
        return column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Date, pl.Datetime)

    return frame.with_columns(as_text(column) for column in frame if not is_plain(column))


def to_csv(frame: pl.DataFrame, separator: str = ",") -> str:
    names = _inert(pl.Series(frame.columns, dtype=pl.String))
    columns = [
        (_inert(column) if column.dtype == pl.String else column).alias(name)
        for column, name in zip(with_plain_types(frame), names, strict=True)
    ]
    # A spreadsheet that splits on another separator must not find a formula inside a field.
    texts = [column for column in columns if column.dtype == pl.String]
    needs_quotes = any(text.str.contains(_FORMULA_AFTER_SEPARATOR).any() for text in texts)
    return pl.DataFrame(columns).write_csv(
        separator=separator, quote_style="non_numeric" if needs_quotes else "necessary"
    )


def _inert(text: pl.Series) -> pl.Series:
    """A leading apostrophe is how spreadsheets mark text."""
    is_risky = (text.str.contains(_FORMULA) & ~text.str.contains(_HARMLESS)).fill_null(False)
    return ("'" + text).zip_with(is_risky, text).alias(text.name) if is_risky.any() else text


def _write_workbook(frame: pl.DataFrame, partial: Path, path: FilePath) -> None:
    import openpyxl
    from openpyxl.cell import Cell, WriteOnlyCell

    from jaxpricer.files.tables.workbook import MAX_ROWS

    if frame.height >= MAX_ROWS:
        raise InputError(f"{path}: a workbook cannot hold {frame.height} rows; write CSV or Parquet")
    frame = with_plain_types(frame)
    frame = frame.with_columns(as_text(column) for column in frame if not _excel_can_hold(column))
    for column in frame.select(pl.col(pl.String)):
        if (column.str.len_chars() > _EXCEL_CELL_LENGTH).any():
            raise InputError(f"{path}: the column {column.name!r} is too long for a workbook; write CSV or Parquet")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxpricer")

    def verbatim(text: str, data_type: str) -> Cell:
        cell = WriteOnlyCell(sheet, _FORBIDDEN_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", text))
        cell.data_type = data_type
        return cell

    def as_cell(value: object) -> object:
        if isinstance(value, float):  # openpyxl would round it to 16 digits
            return None if math.isnan(value) else verbatim(repr(value), "n" if math.isfinite(value) else "s")
        if isinstance(value, int | decimal.Decimal | datetime.date | None):
            return value
        return verbatim(str(value), "s")

    for row in [frame.columns, *frame.iter_rows()]:
        sheet.append([as_cell(value) for value in row])
    book.save(partial)


def _excel_can_hold(column: pl.Series) -> bool:
    """It has 15 digits, no time zones, milliseconds at best, and no date before 1900."""
    if column.dtype.is_integer() or column.dtype.is_decimal():
        return not (as_text(column).str.count_matches(r"\d") > _EXCEL_DIGITS).any()
    if isinstance(column.dtype, pl.Datetime) and (column.dtype.time_zone or (column.dt.nanosecond() % 10**6 > 0).any()):
        return False
    return not column.dtype.is_temporal() or bool(column.dt.year().is_between(1901, 9999).all())
