"""Excel workbooks, in and out."""

import datetime
import decimal
import io
import math
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl
import polars as pl
from openpyxl.cell import WriteOnlyCell

from jaxpricer.errors import InputError

MAX_ROWS = 2**20
_ESCAPED = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def read_sheets(data: bytes, wanted: str | None, max_bytes: int, max_columns: int) -> dict[str, list[list[str]]]:
    """Each sheet's cells as the text that the reader understands. Only the wanted or visible ones are filled."""
    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()) > max_bytes:
        raise InputError(f"unpacks to more than the limit of {max_bytes // 2**20} MB; save it as CSV or Parquet")
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
        sheets: dict[str, list[list[str]]] = {sheet.title: [] for sheet in book.worksheets}
        for sheet, source in zip(book.worksheets, formulas.worksheets, strict=True):
            if sheet.title == wanted or (wanted is None and sheet.sheet_state == "visible"):
                sheet.reset_dimensions()
                source.reset_dimensions()
                for cells, written in zip(sheet.iter_rows(), source.iter_rows(), strict=True):
                    row = [_text(cell, formula) for cell, formula in zip(cells, written, strict=True)]
                    while row and not row[-1]:
                        row.pop()
                    if len(row) > max_columns or len(sheets[sheet.title]) >= MAX_ROWS:
                        raise InputError(f"has more than the limit of {max_columns} columns or {MAX_ROWS} rows")
                    sheets[sheet.title].append(row)
    return sheets


def _text(cell: Any, written: Any) -> str:
    value = cell.value
    if value is None:  # a formula that was never calculated is unreadable, not empty
        return str(written.value) if written.data_type == "f" and cell.data_type != "str" else ""
    if isinstance(value, datetime.datetime):
        return value.date().isoformat() if value.time() == datetime.time() else value.isoformat(" ")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    is_percent = "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
    text = format(decimal.Decimal(repr(value)).scaleb(2 * is_percent), "f")
    # A fourth decimal shows that the point separates no thousands.
    return text + "0" * bool(re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text)) + "%" * is_percent


def write(frame: pl.DataFrame, path: Path) -> None:
    """Text is stored as text, so none becomes a formula."""
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("jaxpricer")

    def cell(value: Any) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            return None
        if isinstance(value, int | float | decimal.Decimal | None) or type(value) is datetime.date:
            return value
        text = WriteOnlyCell(sheet, _ESCAPED.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value)))
        text.data_type = "s"
        return text

    sheet.append([cell(name) for name in frame.columns])
    for row in frame.iter_rows():
        sheet.append([cell(value) for value in row])
    book.save(path)
