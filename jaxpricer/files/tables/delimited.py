"""CSV and its kin: finding the separator and the header, and splitting the rest."""

import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from jaxpricer.core.errors import InputError
from jaxpricer.files.tables.cells import EMPTY
from jaxpricer.files.tables.table import PREAMBLE_LINES, HeaderScore, Reading, Table, header_from, unique_names

_SEPARATORS = ",;\t|"


class _Record(NamedTuple):
    first_line: int
    last_line: int
    fields: list[str]


@dataclasses.dataclass(frozen=True)
class Dialect:
    path: str
    separator: str
    header: list[str]
    header_line: int
    body_line: int
    reading: Reading

    @classmethod
    def detect(cls, path: str, text: str, score: HeaderScore, reading: Reading) -> Self:
        """The separator and the row that make the best header. With no known name in any, the widest row wins."""

        def merit(candidate: tuple[str, _Record]) -> tuple[int, ...]:
            record = candidate[1]
            points = score(record.fields)
            return points, 0 if points else len(record.fields), -record.first_line, len(record.fields)

        declared = re.match(r'"?sep=(.)"?\n', text)
        candidates = [
            (separator, record)
            for separator in (str(declared[1]) if declared else _SEPARATORS)
            for record in itertools.islice(_records(path, text, separator, 1, strict=False), PREAMBLE_LINES)
            if any(field.strip() for field in record.fields)
        ]
        separator, record = max(candidates, key=merit, default=(",", _Record(1, 1, [])))
        body_line = record.last_line + 1
        below = next((row.fields for mark, row in candidates if (mark, row.first_line) == (separator, body_line)), [])
        return cls(path, separator, header_from(path, record.fields, below), record.first_line, body_line, reading)

    def table(self, text: str, first_line: int) -> Table:
        """From whole records of the body."""
        schema = dict.fromkeys(unique_names(self.header), pl.String)
        lines = np.arange(first_line, first_line + text.count("\n") + (not text.endswith("\n")))
        overlong: list[int] = []
        frame = self._quickly(text, schema)
        if frame is None or frame.height != len(lines):  # ragged rows, or line breaks within fields
            width = len(self.header)
            records = list(_records(self.path, text, self.separator, first_line, strict=True))
            overlong = [
                record.first_line
                for record in records
                if any(cell.strip().lower() not in EMPTY for cell in record.fields[width:])
            ]
            rows = [[field or None for field in (record.fields + [""] * width)[:width]] for record in records]
            frame = pl.DataFrame(rows, schema=schema, orient="row")
            lines = np.array([record.first_line for record in records], int)
        table = Table(
            self.path,
            frame,
            self.header,
            lines,
            self.header_line,
            self.reading,
            mark_is_open=self.separator != ",",
            overlong=tuple(overlong),
        )
        return table.without_blank_rows()

    def _quickly(self, text: str, schema: dict[str, type[pl.String]]) -> pl.DataFrame | None:
        inside_a_field = f'[^{re.escape(self.separator)}\\n"]'
        if '"' in text and re.search(f'{inside_a_field}"{inside_a_field}', text):  # polars would take it for quoting
            return None
        try:
            return pl.read_csv(text.encode(), has_header=False, separator=self.separator, schema=schema)
        except (pl.exceptions.PolarsError, ValueError):
            return None


def _records(path: str, text: str, separator: str, first_line: int, strict: bool) -> Iterator[_Record]:
    line = first_line
    try:
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict)
        for fields in reader:
            yield _Record(line, first_line - 1 + reader.line_num, fields)
            line = first_line + reader.line_num
    except (csv.Error, ValueError) as error:
        if strict:
            raise InputError(f"{path}, line {line}: a quoted field is not closed as it should be ({error})") from None
