"""One reader for CSV, TSV, xlsx and Parquet, as people save them."""

import csv
import io
import itertools
import os
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import polars as pl

from jaxpricer.errors import InputError, unknown
from jaxpricer.files import encoding
from jaxpricer.files.table import Reading, Table, key

MAX_BYTES = 256 * 2**20
MAX_COLUMNS = 2000
_PREAMBLE = 200  # lines that are searched for the header
_SEPARATORS = ",;\t|"
_TOO_LARGE = "; `jaxpricer batch` streams CSV and Parquet books of any size"

Score = Callable[[list[str]], int]
"""How much a row looks like the header. 0 if not at all."""


def score_by(names: Iterable[Iterable[str]]) -> Score:
    """Counts the groups of synonyms that a row names."""
    groups = [set(group) for group in names]
    return lambda row: sum(bool(group & {key(cell) for cell in row}) for group in groups)


def read_table(path: str | os.PathLike[str], score: Score, reading: Reading) -> Table:
    table = _read_whole(path, score, reading)
    if table.overlong:
        raise InputError(
            f"{path}, line {table.overlong[0]}, column {len(table.header) + 1}: the row has more fields than the "
            "header; name the column, or quote the fields that hold the separator"
        )
    return table


def count_rows(path: str | os.PathLike[str], lines: int) -> int:
    """About how many rows a file with this many line ends has."""
    with Path(path).open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    return (
        _parquet(path, pl.scan_parquet(Path(path), glob=False).select(pl.len()).collect).item()
        if is_parquet
        else lines - 1
    )


def _read_whole(path: str | os.PathLike[str], score: Score, reading: Reading) -> Table:
    data = encoding.read_bytes(path, MAX_BYTES, _TOO_LARGE)
    if data.startswith(b"PAR1"):
        return _typed(str(path), _parquet(path, lambda: pl.read_parquet(io.BytesIO(data))), 0, reading)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _read_workbook(str(path), data, score, reading)
    text, used = encoding.decode(data, path, reading.encoding)
    notices = (f"{path} is not UTF-8, and was read as Windows-1252; --encoding names another",)
    layout = _Layout(str(path), text[: 2**20], score, reading, notices * (used == "cp1252" and not reading.encoding))
    return layout.table("".join(text.split("\n", layout.body_line - 1)[layout.body_line - 1 :]), layout.body_line)


def stream_table(path: str | os.PathLike[str], score: Score, reading: Reading, rows: int) -> Iterator[Table]:
    """A table of any size, in pieces of about `rows` rows. The pieces depend on the file alone."""
    try:
        with Path(path).open("rb") as file:
            head = file.read(2**20)
            file.seek(0)
            if head.startswith(b"PAR1"):
                for first in range(0, max(count_rows(path, 0), 1), rows):
                    piece = pl.scan_parquet(Path(path), glob=False).slice(first, rows)
                    yield _typed(str(path), _parquet(path, piece.collect), first, reading)
            elif head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or len(head) < 2**20:
                table = _read_whole(path, score, reading)
                for first in range(0, max(len(table), 1), rows):
                    yield table.take(np.arange(first, min(first + rows, len(table))))
            else:
                yield from _stream_text(str(path), file, head, score, reading, rows)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None


def _stream_text(path: str, file: BinaryIO, head: bytes, score: Score, reading: Reading, rows: int) -> Iterator[Table]:
    chosen = reading.encoding or encoding.marked_encoding(head) or encoding.of_whole(file)
    sample = encoding.decode(head, path, chosen, partial=True)[0]
    layout = _Layout(path, sample, score, reading, ())
    size = min(rows * len(sample) // (sample.count("\n") + 1), MAX_BYTES // 4)
    with io.TextIOWrapper(file, chosen) as text:
        try:
            line = len(list(itertools.islice(text, layout.body_line - 1))) + 1
            while piece := text.read(size) + text.readline(MAX_BYTES):
                if piece.count('"') % 2:  # a quoted field goes on; a stray quote is given up on
                    for more in itertools.islice(text, 1000):
                        piece += more
                        if more.count('"') % 2:
                            break
                yield layout.table(piece, line)
                line += piece.count("\n")
        except UnicodeError:
            raise InputError(f"{path}: is not text in {chosen}; give --encoding, or save it as UTF-8") from None


def _parquet(path: object, read: Callable[[], Any]) -> Any:
    try:
        return read()
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise InputError(f"{path}: is not a whole Parquet file: {str(error).splitlines()[0]}") from None


def _typed(path: str, frame: pl.DataFrame, first: int, reading: Reading) -> Table:
    return Table(path, frame, frame.columns, np.arange(first + 1, first + 1 + frame.height), 0, reading)


def _unique(header: list[str]) -> list[str]:
    names: dict[str, None] = {}
    for position, name in enumerate(header, 1):
        name = name or f"column_{position}"
        while name in names:
            name += f"_{position}"
        names[name] = None
    return list(names)


def _text_table(path: str, frame: pl.DataFrame, header: list[str], lines: np.ndarray, *rest: Any) -> Table:
    """Without blank rows."""
    frame.columns = _unique(header)
    filled = frame.select(pl.all().str.contains(r"\S").fill_null(False))
    kept = filled.select(pl.any_horizontal(pl.all())).to_series().to_numpy()
    return Table(path, frame if kept.all() else frame.filter(kept), header, lines[kept], *rest)


def _header(path: str, row: list[str]) -> list[str]:
    header = [" ".join(cell.split()) for cell in row]
    while header and not header[-1]:
        header.pop()
    if len(header) > MAX_COLUMNS:
        raise InputError(f"{path}: has {len(header)} columns, more than the limit of {MAX_COLUMNS}")
    if not header:
        raise InputError(f"{path}: is empty")
    return header


class _Layout:
    """The separator and the header of a text file."""

    def __init__(self, path: str, text: str, score: Score, reading: Reading, notices: tuple[str, ...]) -> None:
        declared = re.match(r'"?sep=(.)"?\n', text)
        candidates = []
        for separator in str(declared[1] if declared else _SEPARATORS):
            for line, end, row in itertools.islice(_records(path, text, separator, 1, strict=False), _PREAMBLE):
                if any(cell.strip() for cell in row):
                    points = score(row)
                    candidates.append(((points, 0 if points else len(row), -line, len(row)), line, end, separator, row))
        _, self.header_line, end, self.separator, row = max(candidates, default=((), 1, 1, ",", []), key=lambda c: c[0])
        self.path, self.header, self.body_line = path, _header(path, row), end + 1
        self.rest = self.header_line, reading, self.separator != ",", notices

    def table(self, text: str, line: int) -> Table:
        count = text.count("\n") + (not text.endswith("\n"))
        schema = dict.fromkeys(map(str, range(len(self.header))), pl.String)
        try:
            if (
                re.search(rf'[^{re.escape(self.separator)}\n"]"[^{re.escape(self.separator)}\n"]', text)
                if '"' in text
                else 0
            ):
                raise pl.exceptions.ComputeError  # a quote within a field
            frame = pl.read_csv(text.encode(), has_header=False, separator=self.separator, schema=schema)
        except pl.exceptions.PolarsError:
            frame = None
        if frame is not None and frame.height == count:
            return _text_table(self.path, frame, self.header, np.arange(line, line + count), *self.rest)

        # The slow way, for ragged rows and for line breaks within fields.
        width, rows, lines = len(self.header), [], []
        overlong: list[int] = []
        for number, _, row in _records(self.path, text, self.separator, line, strict=True):
            overlong += [number] * any(cell.strip() for cell in row[width:])
            rows.append([cell or None for cell in row[:width]] + [None] * (width - len(row)))
            lines.append(number)
        frame = pl.DataFrame(rows, schema=schema, orient="row")
        return _text_table(self.path, frame, self.header, np.array(lines, int), *self.rest, tuple(overlong))


def _records(path: str, text: str, separator: str, line: int, strict: bool) -> Iterator[tuple[int, int, list[str]]]:
    """Each record, with its first and last lines."""
    reader, first = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict), line
    try:
        for row in reader:
            yield first, line - 1 + reader.line_num, row
            first = line + reader.line_num
    except csv.Error as error:
        if strict:
            raise InputError(f"{path}, line {first}: a quoted field is not closed as it should be ({error})") from None


def _read_workbook(path: str, data: bytes, score: Score, reading: Reading) -> Table:
    from jaxpricer.files import workbook

    try:
        sheets = workbook.read_sheets(data, reading.sheet, MAX_BYTES, MAX_COLUMNS)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (zipfile.BadZipFile, KeyError, ValueError, OSError, SyntaxError, TypeError, EOFError):
        raise InputError(
            f"{path}: is not a whole .xlsx workbook; save it as .xlsx or CSV, without a password"
        ) from None
    if reading.sheet is not None and reading.sheet not in sheets:
        raise InputError(f"{path}: {unknown('sheet', reading.sheet, sheets)}")
    found = {
        name: max((score(row), -line) for line, row in enumerate(rows[:_PREAMBLE]) if any(row))
        for name, rows in sheets.items()
        if any(map(any, rows[:_PREAMBLE]))
    }
    best = [name for name in found if found[name][0] == max(found.values())[0]]
    if len(best) != 1:
        raise InputError(
            f"{path}: the sheets {best} could each be meant; give --sheet" if best else f"{path}: is empty"
        )
    rows, at = sheets[best[0]], -found[best[0]][1]
    header = _header(path, rows[at])
    header += [""] * (max(map(len, rows[at:])) - len(header))
    body = [[cell or None for cell in row] + [None] * (len(header) - len(row)) for row in rows[at + 1 :]]
    frame = pl.DataFrame(body, schema=dict.fromkeys(map(str, range(len(header))), pl.String), orient="row")
    return _text_table(path, frame, header, np.arange(at + 2, len(rows) + 1), at + 1, reading, True)
