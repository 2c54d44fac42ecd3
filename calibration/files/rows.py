"""A long table of quotes while it is read: its columns by meaning, and the account of what is dropped and why."""

import contextlib
import re
from collections.abc import Iterator

import numpy as np

from calibration.files.options import UNITS, QuoteOptions
from calibration.files.vocabulary import COLUMNS
from calibration.quotes import DroppedQuote, QuoteKind
from jaxpricer import Model
from jaxpricer.core import InputError
from jaxpricer.files import trade_types
from jaxpricer.files.tables import Table, describe_lines

SWAP_TYPES = ("yoy_swap", "zc_swap")
"""Rows that give, as their strike, a fair rate of the real curve."""
_MOST_COLUMNS_NAMED = 12
_LARGEST_RATE = 0.5
_FREQUENCIES = {
    1.0: "a annual annually yearly 1",
    1 / 2: "s sa semi semiannual semiannually halfyearly 2",
    1 / 4: "q quarterly 4",
    1 / 12: "m monthly 12",
}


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
    def __init__(self, table: Table, model: Model, options: QuoteOptions, has_types: bool = True) -> None:
        self.table = table
        self.model = model
        self.options = options
        self.account = Account(table.notices)
        self.kept = np.ones(len(table), bool)
        self._read_as: dict[int, str] = {}
        self.types = self._read_types() if has_types else np.full(len(table), "")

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
        self.mark_read(column)
        self.require(places >= 0, column, f"{', '.join(known[:-1])} or {known[-1]}")
        return np.array(known)[places]

    def header_unit(self, column: int) -> float | None:
        if re.search(r"%|percent|pct", self.header(column)):
            return 0.01
        return 1e-4 if re.search(r"\bbps?\b", self.header(column)) else None

    def numbers(self, column: int, unit: float = 1.0) -> np.ndarray:
        """NaN for an empty cell. `unit` is for those that have no percent sign."""
        parsed = self.table.numbers(column)
        self.mark_read(column)
        self.require(~parsed.unreadable, column, "a number")
        return parsed.values * np.where(parsed.percent, 1, unit)

    def quotes(self, column: int, unit: float) -> np.ndarray:
        """As `numbers`, but a feed's error value is only a missing quote."""
        parsed = self.table.numbers(column)
        self.mark_read(column)
        self.require(~parsed.unreadable | self.table.error_values(column), column, "a number")
        return parsed.values * np.where(parsed.percent, 1, unit)

    def times(self, column: int) -> np.ndarray:
        parsed = self.table.times(column, self.model.valuation_date)
        self.mark_read(column)
        self.require(~parsed.unreadable, column, "years, a tenor or a date")
        return parsed.values

    def periods(self) -> np.ndarray | None:
        """In years. Under `frequency`, a word or a whole number says how many there are in a year."""
        column = self.column("period")
        if column is None:
            return None
        if self.table.keys[column] == "period":
            return self.times(column)
        years = {word: period for period, words in _FREQUENCIES.items() for word in words.split()}
        words = self.table.text(column).str.to_lowercase().str.replace_all(r"\.0$|[-_ ]", "")
        named = np.array([years.get(word, np.nan) for word in words])
        parsed = self.table.times(column, None)
        self.mark_read(column)
        is_short = ~parsed.unreadable & ~(parsed.values > 1)
        self.require(np.isfinite(named) | is_short, column, "a period such as 6M, or a word such as quarterly")
        return np.where(np.isnan(named), parsed.values, named)

    def rate_unit(self, column: int, usual: float) -> float:
        """Of rates with no percent sign. They are decimals only if none is beyond `usual`."""
        if unit := self.header_unit(column):
            return unit
        if self.options.rate_unit:
            return UNITS[self.options.rate_unit]
        parsed = self.table.numbers(column)
        sizes = np.where(self.kept & ~parsed.percent, np.nan_to_num(abs(parsed.values)), 0.0)
        if not sizes.max(initial=0) > usual:
            return 1.0
        remedy = "give --rate-unit percent, bp or decimal, or for percent put (%) in the header"
        if sizes.max() > _LARGEST_RATE:
            row = int((sizes > _LARGEST_RATE).argmax())
            raise self.table.error(f"the rate seems to be in percent; {remedy}", row, column)
        row = int(sizes.argmax())
        rate = parsed.values[row]
        raise self.table.error(f"{rate:g} may be {rate:g}% or {100 * rate:g}%; {remedy}", row, column)

    def mark_read(self, column: int, meaning: str | None = None) -> None:
        """By default, as what its header means."""
        key = self.table.keys[column]
        usual = next((name for name, keys in COLUMNS.items() if key in keys), self.table.header[column])
        self._read_as[column] = meaning or self._read_as.get(column, usual.replace("vol_or_volume", "vol"))

    def note_columns(self) -> None:
        """Say how each of the file's columns was read, and which were not."""
        table = self.table
        by_meaning: dict[str, list[str]] = {}
        for column, meaning in sorted(self._read_as.items()):
            by_meaning.setdefault(meaning, []).extend(table.origins_of([table.frame.columns[column]]))
        read = [
            _listed(names) + ("" if names == [meaning] else f" as {meaning}")
            for meaning, names in by_meaning.items()
            if names
        ]
        unread = [name for name in table.file_columns if not any(name in names for names in by_meaning.values())]
        if unread:
            self.account.notices.insert(0, f"columns not read: {_listed(unread)}; --column MEANING=HEADER reads one")
        if read:
            self.account.notices.insert(0, f"columns read: {'; '.join(read)}")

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


def _listed(names: list[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:_MOST_COLUMNS_NAMED])
    return shown if len(names) <= _MOST_COLUMNS_NAMED else f"{shown} and {len(names) - _MOST_COLUMNS_NAMED} more"
