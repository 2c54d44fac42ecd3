"""Excel workbooks as tables."""

import datetime
import decimal
import io
import re
import warnings
import zipfile
from typing import NamedTuple

import numpy as np
import openpyxl
import polars as pl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import range_boundaries
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.files.tables.table import (
    MAX_COLUMNS,
    PREAMBLE_LINES,
    HeaderScore,
    Reading,
    Table,
    header_from,
    unique_names,
)

MAX_ROWS = 2**20
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


class _Cell(NamedTuple):
    text: str
    """As the readers of numbers and dates understand it."""
    value: object


_BLANK = _Cell("", None)
_Rows = list[list[_Cell]]


def read_table(path: str, data: bytes, score: HeaderScore, reading: Reading, max_bytes: int) -> Table:
    """The named sheet, or else the visible one with the best header."""
    try:
        sheets = _read_sheets(data, reading.sheet, max_bytes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception:  # damage can surface as anything
        raise InputError(
            f"{path}: is not a whole .xlsx workbook; save it as .xlsx or CSV, without a password"
        ) from None
    if reading.sheet is not None and reading.sheet not in sheets:
        raise InputError(f"{path}: {unknown('sheet', reading.sheet, sheets)}")
    rows, header_row = _best_sheet(path, sheets, score)
    header = header_from(path, [cell.text for cell in rows[header_row]])
    width = max(len(header), *map(len, rows[header_row:]))
    header += [""] * (width - len(header))
    body = [row + [_BLANK] * (width - len(row)) for row in rows[header_row + 1 :]]
    columns = {name: [row[n] for row in body] for n, name in enumerate(unique_names(header))}
    texts = {name: pl.Series([cell.text or None for cell in cells], dtype=pl.String) for name, cells in columns.items()}
    stored = pl.DataFrame({name: _typed([cell.value for cell in cells]) for name, cells in columns.items()})
    lines = np.arange(header_row + 2, len(rows) + 1)
    title = "\n".join(",".join(cell.text for cell in row) for row in rows[:header_row])
    table = Table(
        path, pl.DataFrame(texts), header, lines, header_row + 1, reading, mark_is_open=True, stored=stored, title=title
    )
    return table.without_blank_rows()


def _best_sheet(path: str, sheets: dict[str, _Rows], score: HeaderScore) -> tuple[_Rows, int]:
    """With the number of its header's row."""
    scores = {
        name: {n: score([cell.text for cell in row]) for n, row in enumerate(rows[:PREAMBLE_LINES]) if row}
        for name, rows in sheets.items()
    }
    tops = {name: max(by_row.values()) for name, by_row in scores.items() if by_row}
    if not tops:
        raise InputError(f"{path}: is empty")
    best = [name for name, top in tops.items() if top == max(tops.values())]
    if len(best) > 1:
        raise InputError(f"{path}: the sheets {best} could each be meant; give --sheet")
    by_row = scores[best[0]]
    return sheets[best[0]], max(by_row, key=by_row.__getitem__)


def _read_sheets(data: bytes, wanted: str | None, max_bytes: int) -> dict[str, _Rows]:
    """Only the wanted sheet, or the visible ones, are filled."""
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(member.file_size for member in archive.infolist()) > max_bytes:
        raise InputError(f"unpacks to more than the limit of {max_bytes // 2**20} MB; save it as CSV or Parquet")
    sheets: dict[str, _Rows] = {}
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
        calculated = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        written = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        for sheet, formulas in zip(calculated.worksheets, written.worksheets, strict=True):
            sheets[sheet.title] = []
            if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible"):
                sheets[sheet.title] = _read_rows(sheet, formulas)
                # openpyxl gives the merged ranges only with the whole workbook in memory.
                _spread_merged(sheets[sheet.title], _MERGED.findall(archive.read(sheet._worksheet_path)))
    return sheets


def _read_rows(sheet: ReadOnlyWorksheet, formulas: ReadOnlyWorksheet) -> _Rows:
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    rows: _Rows = []
    for cells, sources in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        row = [_read_cell(cell, source) for cell, source in zip(cells, sources, strict=True)]
        while row and not row[-1].text:
            row.pop()
        if len(row) > MAX_COLUMNS or len(rows) >= MAX_ROWS:
            raise InputError(f"has more than the limit of {MAX_COLUMNS} columns or {MAX_ROWS} rows")
        rows.append(row)
    return rows


def _read_cell(cell: ReadOnlyCell, source: ReadOnlyCell) -> _Cell:
    value = cell.value
    if value is None:  # a formula that was never calculated is unreadable, not empty
        is_uncalculated = source.data_type == "f" and cell.data_type != "str"
        return _Cell(str(source.value), str(source.value)) if is_uncalculated else _BLANK
    if isinstance(value, datetime.datetime):
        if value.time() == datetime.time():
            return _Cell(value.date().isoformat(), value.date())
        return _Cell(value.isoformat(" "), value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return _Cell(str(value), value)
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    text = format(decimal.Decimal(repr(value)).scaleb(2 if is_percent else 0), "f")
    if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):
        text += "0"  # a fourth decimal shows that the point separates no thousands
    return _Cell(f"{text}%" if is_percent else text, value)


def _spread_merged(rows: _Rows, ranges: list[bytes]) -> None:
    """Each cell of a merged range holds its value. A banner, which is all that its rows hold, stays one cell."""
    width = max(map(len, rows), default=0)
    for merged in ranges:
        left, top, right, bottom = range_boundaries(merged.decode())
        if top > len(rows) or left > len(rows[top - 1]):
            continue
        cell = rows[top - 1][left - 1]
        right = min(right, width)
        for row in rows[top - 1 : bottom]:
            if any(other.text for other in row[: left - 1] + row[right:]):
                row.extend([_BLANK] * (right - len(row)))
                row[left - 1 : right] = [cell] * (right - left + 1)


def _typed(values: list[object]) -> pl.Series:
    """In the one type that the values have, or else as text."""
    types = {type(value) for value in values if value is not None}
    largest = max((abs(value) for value in values if isinstance(value, int)), default=0)
    if types == {int, float} and largest < 2**53:
        return pl.Series(values, dtype=pl.Float64, strict=False)
    if len(types) == 1 and types <= {bool, int, float, datetime.date, datetime.datetime} and largest < 2**63:
        return pl.Series(values)
    return pl.Series([None if value is None else str(value) for value in values], dtype=pl.String)
