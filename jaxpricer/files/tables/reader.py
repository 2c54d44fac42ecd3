"""One way in for CSV, TSV, xlsx and Parquet, whole or in pieces. The content tells which it is, not the name."""

import contextlib
import dataclasses
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

import numpy as np
import polars as pl

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import FilePath
from jaxpricer.files.tables import encoding
from jaxpricer.files.tables.delimited import Dialect
from jaxpricer.files.tables.table import HeaderScore, Reading, Table

MAX_BYTES = 256 * 2**20
_SAMPLE_BYTES = 2**20
_LONGEST_FIELD = 1000  # lines; a stray quote is given up on after that
_TOO_LARGE = "; `jaxpricer batch` streams CSV and Parquet books of any size"
_PARQUET = b"PAR1"
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(path: FilePath, score: HeaderScore, reading: Reading, data: bytes | None = None) -> Table:
    """The whole table. `data` is the file's content, if it has been read already, as a pipe can be only once."""
    if data is None:
        data = read_file(path)
    if data.startswith(_PARQUET):
        with _as_parquet(path):
            return _parquet_table(path, pl.read_parquet(io.BytesIO(data)), 0, reading)
    if data.startswith(_WORKBOOK):
        from jaxpricer.files.tables import workbook

        return workbook.read_table(str(path), data, score, reading, MAX_BYTES)
    text, used = encoding.decode(data, path, reading.encoding)
    dialect = Dialect.detect(str(path), text[:_SAMPLE_BYTES], score, reading)
    above = dialect.body_line - 1
    lines = text.split("\n", above)
    table = dialect.table("".join(lines[above:]), dialect.body_line)
    table = dataclasses.replace(table, title="\n".join(lines[: dialect.header_line - 1]))
    if used == "cp1252" and not reading.encoding:
        return table.with_notice(f"{path} is not UTF-8, and was read as Windows-1252; --encoding names another")
    return table


def read_file(path: FilePath) -> bytes:
    return encoding.read_bytes(path, MAX_BYTES, _TOO_LARGE)


def as_plain_text(path: FilePath, data: bytes, reading: Reading) -> str | None:
    """None for a workbook or a Parquet file."""
    if data.startswith((_PARQUET, *_WORKBOOK)):
        return None
    return encoding.decode(data, path, reading.encoding).text


def count_rows(path: FilePath, lines: int) -> int:
    """About how many rows a file with this many line ends has."""
    with Path(path).open("rb") as file:
        if file.read(len(_PARQUET)) != _PARQUET:
            return lines - 1
    with _as_parquet(path):
        return pl.scan_parquet(Path(path), glob=False).select(pl.len()).collect().item()


def stream_table(path: FilePath, score: HeaderScore, reading: Reading, rows: int) -> Iterator[Table]:
    """A table of any size, in pieces of about `rows` rows. The pieces depend on the file alone."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(_SAMPLE_BYTES)
            file.seek(0)
            if head.startswith(_PARQUET):
                for first in range(0, max(count_rows(path, 0), 1), rows):
                    with _as_parquet(path):
                        frame = pl.scan_parquet(Path(path), glob=False).slice(first, rows).collect()
                    yield _parquet_table(path, frame, first, reading)
            elif head.startswith(_WORKBOOK) or len(head) < _SAMPLE_BYTES:
                table = read_table(path, score, reading)
                for first in range(0, max(len(table), 1), rows):
                    yield table.take(np.arange(first, min(first + rows, len(table))))
            else:
                yield from _stream_text(str(path), file, head, score, reading, rows)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def _stream_text(
    path: str, file: BinaryIO, head: bytes, score: HeaderScore, reading: Reading, rows: int
) -> Iterator[Table]:
    chosen = reading.encoding or encoding.marked_encoding(head) or encoding.unmarked_encoding(file)
    sample = encoding.decode(head, path, chosen, partial=True).text
    dialect = Dialect.detect(path, sample, score, reading)
    size = min(rows * len(sample) // (sample.count("\n") + 1), MAX_BYTES // 4)
    with io.TextIOWrapper(file, chosen) as text:
        try:
            line = len(list(itertools.islice(text, dialect.body_line - 1))) + 1
            while piece := _whole_records(text, size):
                yield dialect.table(piece, line)
                line += piece.count("\n")
        except UnicodeError:
            raise InputError(f"{path}: is not text in {chosen}; give --encoding, or save it as UTF-8") from None


def _whole_records(text: TextIO, size: int) -> str:
    piece = text.read(size) + text.readline(MAX_BYTES)
    if piece.count('"') % 2:  # a quoted field goes on
        for line in itertools.islice(text, _LONGEST_FIELD):
            piece += line
            if line.count('"') % 2:
                break
    return piece


@contextlib.contextmanager
def _as_parquet(path: FilePath) -> Iterator[None]:
    try:
        yield
    except (Exception, pl.exceptions.PanicException) as error:  # damage can surface as anything
        cause = next(iter(str(error).splitlines()), type(error).__name__)
        raise InputError(f"{path}: is not a whole Parquet file: {cause}") from None


def _parquet_table(path: FilePath, frame: pl.DataFrame, first: int, reading: Reading) -> Table:
    return Table(str(path), frame, frame.columns, np.arange(first + 1, first + 1 + frame.height), 0, reading)
