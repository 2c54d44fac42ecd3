"""Tables out, by extension. Text never becomes a formula."""

import os
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from jaxpricer.atomic import atomic_path
from jaxpricer.errors import InputError

_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_FORMULA = r"^(?:\s*[=+\-@]|[\t\r])"
_HARMLESS = r"^\s*(?:[+-]?[\d.,' ]*(?:\d[eE][+-]?\d+)?[%dwmyDWMY]?|--)\s*$"


def check_destination(path: str | os.PathLike[str], inputs: Iterable[Path] = ()) -> str:
    if any(Path(path).resolve() == source.resolve() for source in inputs):
        raise InputError(f"{path}: is an input, and would be overwritten; choose another name")
    suffix = Path(path).suffix.lower()
    if suffix not in _SUFFIXES or Path(path).is_dir():
        raise InputError(f"{path}: the output must be a file whose name ends in one of {', '.join(_SUFFIXES)}")
    return suffix


def _inert(text: pl.Series) -> pl.Series:
    """A leading apostrophe is how spreadsheets mark text."""
    risky = (text.str.contains(_FORMULA) & ~text.str.contains(_HARMLESS)).fill_null(False)
    return ("'" + text).zip_with(risky, text).alias(text.name) if risky.any() else text


def to_csv(frame: pl.DataFrame, separator: str = ",") -> str:
    columns = []
    for column, name in zip(frame, _inert(pl.Series(frame.columns, dtype=pl.String)), strict=True):
        if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Duration):
            column = pl.Series([None if value is None else str(value) for value in column.to_list()], dtype=pl.String)
        is_text = column.dtype in (pl.String, pl.Categorical, pl.Enum)
        columns.append((_inert(column.cast(pl.String)) if is_text else column).alias(name))
    # A spreadsheet that splits on another separator must not find a formula inside a field.
    hidden = any(column.dtype == pl.String and column.str.contains(r"[;,\t]\s*[=+@-]").any() for column in columns)
    return pl.DataFrame(columns).write_csv(separator=separator, quote_style="non_numeric" if hidden else "necessary")


def write_table(frame: pl.DataFrame, path: str | os.PathLike[str]) -> None:
    suffix = check_destination(path)
    with atomic_path(path) as partial:
        if suffix == ".parquet":
            try:
                frame.write_parquet(partial, compression="lz4", row_group_size=2**17)
            except pl.exceptions.ComputeError as error:  # how polars reports a full disk
                raise OSError(str(error)) from None
        elif suffix == ".xlsx":
            from jaxpricer.files import workbook

            if frame.height >= workbook.MAX_ROWS:
                raise InputError(f"{path}: a workbook cannot hold {frame.height} rows; write CSV or Parquet")
            workbook.write(frame, partial)
        else:
            partial.write_bytes(to_csv(frame, "\t" if suffix == ".tsv" else ",").encode())
