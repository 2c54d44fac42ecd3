"""A long table of quotes while it is read: its columns by meaning, and the account of what is dropped and why."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from calibration.files.options import QuoteOptions
from calibration.files.vocabulary import COLUMNS
from calibration.quotes import DroppedQuote, QuoteKind
from jaxpricer import Model
from jaxpricer.core import InputError
from jaxpricer.files import trade_types
from jaxpricer.files.tables import Table, describe_lines

SWAP_TYPES = ("yoy_swap", "zc_swap")
"""Rows that give, as their strike, a fair rate of the real curve."""


class Account:
    """How a file was read, and what was left out of it."""

    def __init__(self, notices: tuple[str, ...]) -> None:
        self.notices = list(notices)
        self.dropped: list[DroppedQuote] = []

    def drop(self, lines: np.ndarray, types: np.ndarray, reason: str) -> None:
        if len(lines):
            count = "1 quote" if len(lines) == 1 else f"{len(lines)} quotes"
            self.notices.append(f"dropped {count} ({describe_lines(lines)}): {reason}")
            self.dropped += [
                DroppedQuote(int(line), str(name), reason) for line, name in zip(lines, types, strict=True)
            ]


class Rows:
    def __init__(self, table: Table, model: Model, options: QuoteOptions) -> None:
        self.table = table
        self.model = model
        self.options = options
        self.account = Account(table.notices)
        self.kept = np.ones(len(table), bool)
        self.types = self._read_types()

    def column(self, meaning: str) -> int | None:
        return self.table.find(COLUMNS[meaning])

    def required_column(self, meaning: str) -> int:
        return self.table.require(meaning, COLUMNS[meaning])

    def has(self, *meanings: str) -> bool:
        return all(self.column(meaning) is not None for meaning in meanings)

    def header(self, column: int) -> str:
        return self.table.header[column].lower()

    def note(self, notice: str) -> None:
        self.account.notices.append(notice)

    def drop(self, is_bad: np.ndarray, reason: str) -> None:
        rows = np.flatnonzero(is_bad & self.kept)
        self.account.drop(self.table.lines[rows], self.types[rows], reason)
        self.kept[rows] = False

    def require(self, holds: np.ndarray, column: int, rule: str) -> None:
        if (is_bad := self.kept & ~holds).any():
            row = int(is_bad.argmax())
            raise self.table.error(f"is {self.table.text(column)[row][:60]!r}, but must be {rule}", row, column)

    @contextlib.contextmanager
    def blaming(self, row: int) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.table.error(str(error), row) from None

    def _read_types(self) -> np.ndarray:
        """Empty strings, for a table with no such column."""
        column = self.column("type")
        if column is None:
            return np.full(len(self.table), "")
        known = [*QuoteKind.by_type, *SWAP_TYPES]
        places = trade_types(self.table, column, known)
        self.require(places >= 0, column, f"{', '.join(known[:-1])} or {known[-1]}")
        return np.array(known)[places]

    def header_unit(self, column: int) -> float | None:
        if re.search(r"%|percent|pct", self.header(column)):
            return 0.01
        return 1e-4 if re.search(r"\bbps?\b", self.header(column)) else None

    def numbers(self, column: int, unit: float = 1.0) -> np.ndarray:
        """NaN for an empty cell. `unit` is for those that have no percent sign."""
        parsed = self.table.numbers(column)
        self.require(~parsed.unreadable, column, "a number")
        return parsed.values * np.where(parsed.percent, 1, unit)

    def quotes(self, column: int, unit: float) -> np.ndarray:
        """As `numbers`, but a feed's error value is only a missing quote."""
        parsed = self.table.numbers(column)
        self.require(~parsed.unreadable | self.table.error_values(column), column, "a number")
        return parsed.values * np.where(parsed.percent, 1, unit)

    def times(self, column: int) -> np.ndarray:
        parsed = self.table.times(column, self.model.valuation_date)
        self.require(~parsed.unreadable, column, "years, a tenor or a date")
        return parsed.values

    def with_default(self, values: np.ndarray, name: str, default: float) -> np.ndarray:
        is_blank = np.isnan(values) & self.kept
        if is_blank.any() and not np.isnan(values).all():
            self.note(f"{name} is empty on {describe_lines(self.table.lines[is_blank])}, and is taken as {default:g}")
        return np.nan_to_num(values, nan=default)

    def weights(self) -> np.ndarray:
        column = self.column("weight")
        if column is None:
            return np.ones(len(self.table))
        weights = self.numbers(column)
        self.require(~(weights < 0), column, "at least 0")
        return self.with_default(weights, "weight", 1.0)
