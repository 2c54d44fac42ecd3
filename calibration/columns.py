"""The meaning and the unit of each column of a long table of quotes."""

import contextlib
import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxpricer as jp
from calibration.layouts import COLUMNS, delta_of
from jaxpricer import extension as ext

_CHOICES = {
    "vol_unit": ("percent", "decimal"),
    "quoted": ("vol", "price"),
    "axis": ("strike", "moneyness", "delta"),
    "moneyness": ("forward", "spot"),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    vol_unit: str | None
    quoted: str | None
    axis: str | None
    moneyness: str | None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise ext.unknown(name, getattr(self, name), choices)


class Columns:
    """Reads columns on demand, and keeps account of the rows that are dropped."""

    def __init__(self, table: ext.Table, model: Any, options: Options) -> None:
        self.table, self.model, self.options = table, model, options
        self.at = {name: column for name, names in COLUMNS.items() if (column := table.find(names)) is not None}
        self.kept, self.notices = np.ones(len(table), bool), list(table.notices)

    def has(self, *names: str) -> bool:
        return all(name in self.at for name in names)

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if (rows := rows & self.kept).any():
            lines = np.unique(self.table.lines[rows]).tolist()
            shown = ", ".join(map(str, lines[:8])) + ", ..." * (len(lines) > 8)
            count = f"{rows.sum()} quote{'s' * (int(rows.sum()) > 1)}"
            self.notices.append(f"dropped {count} (line{'s' * (len(lines) > 1)} {shown}): {reason}")
            self.kept &= ~rows

    def drop_unquoted(self, sides: list[np.ndarray]) -> None:
        self.drop(~(sides[0] > 0), "there is no bid" if len(sides) == 2 else "the quote is empty or zero")
        self.drop(~(sides[-1] > 0), "there is no ask")
        self.drop(sides[0] > sides[-1], "the bid is above the ask")

    @contextlib.contextmanager
    def blaming(self, row: int) -> Iterator[None]:
        try:
            yield
        except jp.InputError as error:
            raise self.table.error(str(error), row) from None

    def _require(self, holds: np.ndarray, column: int, rule: str) -> None:
        if (bad := self.kept & ~holds).any():
            row = int(bad.argmax())
            raise self.table.error(f"is {self.table.text(column)[row][:60]!r}, but must be {rule}", row, column)

    def kinds(self) -> np.ndarray:
        """Each row's type, or an empty string for a table with none."""
        if not self.has("type"):
            return np.full(len(self.table), "")
        codes = ext.type_codes(self.table, self.at["type"])
        kinds = np.array([*ext.TYPES, ""])[codes]
        usable = np.isin(kinds, ("call", "put", "zc_cap", "zc_floor", "yoy_cap", "yoy_floor", "yoy_swap"))
        self._require(usable, self.at["type"], "call, put, zc_cap, zc_floor, yoy_cap, yoy_floor or yoy_swap")
        return kinds

    def times(self, name: str) -> np.ndarray:
        column = self.at[name]
        return self.table.strictly(
            column, self.table.times(column, self.model.valuation_date), "years, a tenor or a date"
        )

    def expiries(self) -> np.ndarray:
        if not self.has("expiry"):
            self.table.require(COLUMNS, "expiry")
        # Beside dates that cannot be used, a column of years serves.
        years = self.table.find(["texp", "t", "ttm", "timetomaturity", "timetoexpiry", "years"])
        if self.model.valuation_date is None and years is not None:
            self.at["expiry"] = years
        expiry = self.times("expiry")
        self._require(np.isfinite(expiry), self.at["expiry"], "years, a tenor or a date")
        self.drop(expiry <= 0, "it has expired")
        return expiry

    def scaled(self, column: int, unit: float = 1.0) -> np.ndarray:
        """`unit` is for the cells that have no percent sign."""
        parsed = self.table.numbers(column)
        return self.table.strictly(column, parsed) * np.where(parsed.percent, 1, unit)

    def _header_unit(self, column: int) -> float | None:
        header = self.table.header[column].lower()
        return 0.01 if re.search(r"%|percent|pct", header) else 1e-4 if re.search(r"\bbps?\b", header) else None

    def positive(self, name: str, or_zero: bool = False) -> np.ndarray:
        values = self.scaled(self.at[name])
        self._require(
            ~(values < 0) if or_zero else ~(values <= 0), self.at[name], "at least 0" if or_zero else "above 0"
        )
        return values

    def rates(self, name: str) -> np.ndarray:
        column = self.table.require(COLUMNS, name)
        values = self.scaled(column, self._header_unit(column) or 1.0)
        self._require(abs(values) < 0.45, column, "a rate such as 0.02 or 2%; for percent, put (%) in the header")
        return values

    def vol_unit(self, column: int, are_caps: bool = False) -> float:
        """Decided by the option, the header, or a size that only one unit could have."""
        if self.options.vol_unit or self._header_unit(column):
            return (
                {"percent": 0.01, "decimal": 1.0}.get(self.options.vol_unit or "") or self._header_unit(column) or 1.0
            )
        parsed = self.table.numbers(column)
        rows = np.flatnonzero(self.kept & ~parsed.percent & (parsed.values > 0))
        if not len(rows):
            return 0.01 if parsed.percent.any() else 1.0
        values = parsed.values[rows]
        middle, most_as_decimal, least_as_percent = np.median(values), *((0.1, 0.3) if are_caps else (0.8, 3.0))
        odd = values < middle / 25 if middle >= least_as_percent else values > max(middle * 25, least_as_percent)
        if odd.any():
            raise self.table.error(
                "the volatilities mix percent and decimals; mend it, or give --vol-unit", rows[odd.argmax()], column
            )
        if most_as_decimal < middle < least_as_percent:
            cause = f"volatilities near {middle:.3g} could be in either unit; give --vol-unit percent or decimal"
            raise self.table.error(cause, rows[0], column)
        if middle >= least_as_percent:
            self.notices.append(f"volatilities near {middle:.3g} are read as percent")
        return 0.01 if middle >= least_as_percent else 1.0

    def quotes(self, has_type: bool, are_caps: bool = False) -> tuple[bool, list[np.ndarray]]:
        """Whether the best columns hold prices, and their values: a bid and an ask, or a mid."""
        order = [("bid_vol", "ask_vol"), ("bid", "ask"), ("vol",), ("price",), ("last",)]
        order = order[1:2] + order[3:] + order[:1] + order[2:3] if are_caps or self.options.quoted == "price" else order
        names = next((names for names in order if self.has(*names)), None)
        if names is None:
            raise self.table.error(
                f"no column of volatilities, prices, or bids and asks among {self.table.header[:20]}"
            )
        first = self.at[names[0]]
        header = self.table.header[first].lower()
        if "vol" in names[0] or self.options.quoted:
            are_prices = "vol" not in names[0] and self.options.quoted == "price"
        elif re.search(r"price|premium|last|settle|close", header) or are_caps:
            are_prices = True
        else:
            are_prices = has_type and not re.search("vol|iv|%", header) and not self.table.numbers(first).percent.any()
            if not has_type and np.nanmax(self.scaled(first), initial=0) > 300:
                raise self.table.error(
                    "these look like prices, which need a type column of calls and puts", column=first
                )
            meaning = "prices" if are_prices else "volatilities"
            self.notices.append(f"{' and '.join(names)}: read as {meaning}; --quoted says otherwise")
        if are_prices and not has_type:
            raise self.table.error("prices need a type column of calls and puts", column=first)
        unit = (self._header_unit(first) or 1.0) if are_prices else self.vol_unit(first, are_caps)
        sides = [self.scaled(self.at[name], unit) for name in names]
        for name, values in zip(names, sides, strict=True):
            self._require(~(values < 0), self.at[name], "at least 0")
        return are_prices, sides

    def strikes(self, forward: np.ndarray) -> np.ndarray:
        column = self.at["strike"]
        if self.table.numbers(column).percent.any() or self._header_unit(column):
            return self.strikes_from_moneyness(forward)
        strike = self.scaled(column)
        self._require(strike > 0, column, "above 0")
        if self.options.axis is None and self.kept.any() and not 0.2 < np.median((strike / forward)[self.kept]) < 5:
            cause = "the strikes are far from the forwards; check the spot, or give --axis strike, moneyness or delta"
            raise self.table.error(cause, column=column)
        return strike

    def strikes_from_moneyness(self, forward: np.ndarray) -> np.ndarray:
        column = self.at["moneyness"] if self.has("moneyness") else self.table.require(COLUMNS, "strike")
        header, values = self.table.header[column].lower(), self.scaled(column, self._header_unit(column) or 1.0)
        if re.search("log|ln", header):
            values = np.exp(values)
        elif self.kept.any() and np.median(values[self.kept]) > 20:
            values = values / 100
        self._require(values > 0, column, "a ratio above 0; for a logarithm, call the column log_moneyness")
        named = (
            "spot"
            if re.search(r"spot|k/?s\b", header)
            else "forward"
            if re.search(r"forward|fwd|k/?f\b", header)
            else None
        )
        over = self.options.moneyness or named or "forward"
        if not (self.options.moneyness or named):
            self.notices.append("moneyness is read as the strike over the forward; --moneyness spot says otherwise")
        return values * (self.model.spot if over == "spot" else forward)

    def deltas(self, kinds: np.ndarray) -> np.ndarray:
        """Negative for puts, and 0 for the money."""
        column = self.at["delta"] if self.has("delta") else self.at["strike"]
        labels = np.array([delta_of(cell) for cell in self.table.text(column)], float)
        numbers = self.table.numbers(column).values
        numbers = numbers / (100 if np.nanmax(abs(numbers), initial=0) > 1 else 1)
        if (numbers > 0).any() and not (numbers < 0).any() and not self.has("type"):
            self.notices.append("deltas with no sign are read as those of calls")
        deltas = np.where(np.isnan(labels), np.where(kinds == "put", -abs(numbers), numbers), labels)
        self._require((abs(deltas) < 1) & (numbers != 0), column, "a delta such as 0.25, -25, 25P or ATM")
        return deltas
