"""Which columns hold the quotes, whether they are prices or volatilities, and in what unit."""

import re
from typing import NamedTuple

import numpy as np

from calibration.files.options import UNITS
from calibration.files.rows import Rows

_VOLS_FIRST = [("bid_vol", "ask_vol"), ("bid", "ask"), ("vol",), ("vol_or_volume",), ("price",), ("last",)]
_PRICES_FIRST = [("bid", "ask"), ("price",), ("last",), ("bid_vol", "ask_vol"), ("vol",), ("vol_or_volume",)]
_LARGEST_PERCENT = 300
_MIXED_UNITS_RATIO = 25
_WILDEST_NEIGHBOURS = 2.0  # the usual ratio of one row's volatility to the next's is far below this


class UnitLimits(NamedTuple):
    """Between these a median volatility could be in either unit."""

    most_as_decimal: float
    least_as_percent: float


INDEX_VOLS = UnitLimits(0.8, 3.0)
INFLATION_VOLS = UnitLimits(0.1, 0.3)


class QuotedValues(NamedTuple):
    are_prices: bool
    is_guess: bool
    """Whether nothing but the presence of a type column says so."""
    column: int
    bid: np.ndarray
    ask: np.ndarray
    """For one column of mids, both are it."""
    is_two_sided: bool

    @property
    def mid(self) -> np.ndarray:
        return (self.bid + self.ask) / 2


def read_values(rows: Rows, prefers_prices: bool, limits: UnitLimits) -> QuotedValues:
    """Rows with an empty or crossed market are dropped."""
    meanings = _best_columns(rows, prefers_prices or rows.options.quoted == "price")
    columns = [rows.required_column(meaning) for meaning in meanings]
    are_prices, is_guess = _are_prices(rows, meanings, columns[0], prefers_prices)
    if are_prices and not rows.has("type"):
        raise rows.table.error("prices need a type column, of calls and puts or of caps and floors", column=columns[0])
    unit = (rows.header_unit(columns[0]) or 1.0) if are_prices else vol_unit(rows, columns[0], limits)
    return read_sides(rows, columns, unit, are_prices, is_guess)


def read_sides(rows: Rows, columns: list[int], unit: float, are_prices: bool, is_guess: bool = False) -> QuotedValues:
    """From the bids and the asks; or from the mids, with any column of their spreads."""
    sides = [rows.quotes(column, unit) for column in columns]
    for column, values in zip(columns, sides, strict=True):
        rows.drop(rows.table.error_values(column), "the cell holds a spreadsheet's error value")
        rows.drop(values < 0, "the quote is negative")
    rows.drop(~(sides[0] > 0), "there is no bid" if len(sides) == 2 else "the quote is empty or zero")
    rows.drop(~(sides[-1] > 0), "there is no ask")
    if len(sides) == 1 and (spreads := rows.column("spread")) is not None:
        half = np.nan_to_num(rows.quotes(spreads, rows.header_unit(spreads) or unit)) / 2
        sides = [sides[0] - half, sides[0] + half]
    rows.drop(sides[0] > sides[-1], "the bid is above the ask")
    return QuotedValues(are_prices, is_guess, columns[0], sides[0], sides[-1], is_two_sided=len(sides) == 2)


def _best_columns(rows: Rows, prefers_prices: bool) -> tuple[str, ...]:
    present = [meanings for meanings in (_PRICES_FIRST if prefers_prices else _VOLS_FIRST) if rows.has(*meanings)]
    if not present:
        raise rows.table.error(
            f"no column of volatilities, prices, or bids and asks among {rows.table.header[:20]}; give --column "
            "vol=HEADER or price=HEADER"
        )
    if rows.options.quoted == "vol":  # a header that says price is believed, where there is anything else
        present.sort(
            key=lambda meanings: bool(re.search("price|premium", rows.header(rows.required_column(meanings[0]))))
        )
    if present[0] != ("vol_or_volume",) or rows.options.quoted == "vol" or not _may_be_volume(rows):
        return present[0]
    column = rows.required_column("vol_or_volume")
    if len(present) > 1 and rows.has("type"):
        rows.note(
            f"{rows.table.header[column]!r} looks like volume, so the prices are read; --quoted vol says otherwise"
        )
        return present[1]
    if rows.has("open_interest") or _is_scattered(rows.table.numbers(column).values):
        cause = "these look like volumes, not volatilities; give prices with a type column, or else --quoted vol"
        raise rows.table.error(cause, column=column)
    return present[0]


def _may_be_volume(rows: Rows) -> bool:
    """Volumes are whole numbers, or such as `1.2K`, under a header with no unit and no rival."""
    column = rows.required_column("vol_or_volume")
    parsed = rows.table.numbers(column)
    if rows.has("volume") or rows.header_unit(column) or rows.options.vol_unit or parsed.percent.any():
        return False
    return not (parsed.values % 1 > 0).any()


def _is_scattered(values: np.ndarray) -> bool:
    logs = np.log(values[values > 0])
    return len(logs) > 2 and bool(np.median(abs(np.diff(logs))) > np.log(_WILDEST_NEIGHBOURS))


def _are_prices(rows: Rows, meanings: tuple[str, ...], column: int, prefers_prices: bool) -> tuple[bool, bool]:
    """And whether that is a guess."""
    if "vol" in meanings[0]:
        return False, False
    if rows.options.quoted:
        return rows.options.quoted == "price", False
    if prefers_prices or re.search(r"price|premium|last|settle|close", rows.header(column)):
        return True, False
    parsed = rows.table.numbers(column)
    if not rows.has("type") and np.nanmax(parsed.values, initial=0) > _LARGEST_PERCENT:
        raise rows.table.error("these look like prices, which need a type column of calls and puts", column=column)
    are_prices = rows.has("type") and not re.search("vol|iv|%", rows.header(column)) and not parsed.percent.any()
    rows.note(
        f"{' and '.join(meanings)}: read as {'prices' if are_prices else 'volatilities'}; --quoted says otherwise"
    )
    return are_prices, True


def vol_unit(rows: Rows, column: int, limits: UnitLimits) -> float:
    """Decided by the option, the header, or a size that only one unit could have."""
    if rows.options.vol_unit:
        return UNITS[rows.options.vol_unit]
    if unit := rows.header_unit(column):
        return unit
    parsed = rows.table.numbers(column)
    plain = np.flatnonzero(rows.kept & ~parsed.percent & (parsed.values > 0))
    if not len(plain):
        return 0.01 if parsed.percent.any() else 1.0
    values = parsed.values[plain]
    middle = np.median(values)
    is_percent = middle >= limits.least_as_percent
    if is_percent:
        is_odd = values < middle / _MIXED_UNITS_RATIO
    else:
        is_odd = values > max(middle * _MIXED_UNITS_RATIO, limits.least_as_percent)
    if is_odd.any():
        cause = "the volatilities mix percent and decimals; mend it, or give --vol-unit"
        raise rows.table.error(cause, plain[is_odd.argmax()], column)
    if is_percent:
        rows.note(f"volatilities near {middle:.3g} are read as percent")
    elif middle > limits.most_as_decimal:
        cause = f"volatilities near {middle:.3g} could be in either unit; give --vol-unit percent or decimal"
        raise rows.table.error(cause, plain[0], column)
    return 0.01 if is_percent else 1.0
