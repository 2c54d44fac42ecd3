"""A table of curves, read into a column of quotes for each kind of instrument."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.files import headers, ore
from calibration.files.expiries import read_times
from calibration.files.options import QuoteOptions
from calibration.files.rate_series import OF_ANOTHER_SERIES, of_other_series
from calibration.files.rows import Rows
from calibration.files.vocabulary import COLUMNS, SIDES
from calibration.quotes.instruments import Maturities
from jaxpricer import Model
from jaxpricer.core import FilePath, InputError
from jaxpricer.files import dated_cells
from jaxpricer.files.tables import Reading, Table, header_key, is_value, read_file
from jaxpricer.market.dates import parse_tenor

CURVE_COLUMNS = {
    "nominal_zero_rate": "nominalzerorate zerorate nominalrate".split(),
    "nominal_discount": "nominaldiscount discountfactor discount df".split(),
    "ois_rate": "oisrate ois domesticoisrate".split(),
    "swap_rate": "swaprate parrate parswaprate domesticswaprate".split(),
    "fx_points": "fxpoints forwardpoints fwdpoints swappoints".split(),
    "fx_forward": "fxforward outright outrightforward".split(),
    "foreign_ois_rate": "foreignoisrate foreignois".split(),
    "foreign_swap_rate": "foreignswaprate foreignparrate".split(),
    "basis_spread": "basisspread xccybasis crosscurrencybasis xccybasisspread basisswapspread basis".split(),
    "foreign_basis_spread": ["foreignbasisspread", "foreignbasis"],
    "domestic_basis_spread": ["domesticbasisspread", "domesticbasis"],
    "zc_swap_rate": "zcswaprate zcrate zerocouponswaprate".split(),
    "yoy_swap_rate": "yoyswaprate yoyrate yearonyearswaprate".split(),
}
_PILLAR_KEYS = ("date", "pillar", "pillardate", "valuedate", "settlementdate")
_MEANINGS = {"expiry": [*COLUMNS["expiry"], *_PILLAR_KEYS], "period": COLUMNS["period"], **CURVE_COLUMNS}
_KNOWN_KEYS = {key for keys in _MEANINGS.values() for key in keys}
_KIND_KEYS = ("type", "instrument", "instrumenttype", "insttype", "kind")
_OVERNIGHT_TENORS = {"on": 0, "tn": 1, "sn": 2}
_LONGEST_SPOT_LAG = 10 / 365
# The years between compoundings, which for a simple rate are its whole life.
_COMPOUNDING = {"cont": 0.0, "simple": np.inf, "semi": 1 / 2, "quarter": 1 / 4, r"annual(?!i[sz]ed)": 1.0}
# Beyond these, rates in percent are likelier than decimals, as the yen's and the euro's were for years.
_USUAL_RATE = 0.1
_USUAL_RANGE = 0.06
_LOWEST_RATE = -0.02
_USUAL_BASIS = 0.03


class CurveColumn(NamedTuple):
    """The rows that it fills, by rising maturity."""

    maturities: Maturities
    quotes: np.ndarray
    period: np.ndarray
    """NaN where it is not given."""
    rows: np.ndarray

    def take(self, places: np.ndarray) -> CurveColumn:
        return CurveColumn(self.maturities.take(places), self.quotes[places], self.period[places], self.rows[places])


def _has_tenors_across(header: list[str]) -> bool:
    labels = [label for label in header[1:] if label.strip()]
    return len(labels) > 1 and all(parse_tenor(label) is not None for label in labels)


def _with_tenors_down(table: Table) -> Table:
    """A row for each curve or each day, as central banks give them, becomes a column under its label."""
    if not _has_tenors_across(table.header):
        return table
    across = [column for column in range(1, len(table.header)) if table.header[column].strip()]
    cells = pl.DataFrame([table.text(column) for column in across]).transpose()
    header = ["expiry", *table.text(0).str.strip_chars()]
    columns = [pl.Series([table.header[column] for column in across]), *cells]
    lines = np.full(len(across), table.lines[0] if len(table) == 1 else table.header_line)
    return table.rearranged(header, columns, lines)


def _header_score(row: list[str]) -> int:
    if _has_tenors_across(row):
        return 1
    if any(is_value(cell.strip()) for cell in row):
        return 0
    keys = [re.sub(rf"(?<=.)({'|'.join(SIDES)})$|^(bid|ask|mid)(?=.)", "", header_key(cell)) for cell in row]
    return sum(header_key(cell) in _KNOWN_KEYS or key in _KNOWN_KEYS for cell, key in zip(row, keys, strict=True))


def read_curve_rows(path: FilePath, model: Model, reading: Reading, options: QuoteOptions) -> Rows:
    data = read_file(path)
    if (market := ore.read_market(path, data, reading, model, options)) is not None:
        return Rows(ore.curve_quotes(market), model, options, has_types=False)
    vocabulary = headers.Vocabulary(_MEANINGS, _header_score, upright=_with_tenors_down)
    table = headers.read_quote_table(path, data, reading, vocabulary, options.columns)
    table = headers.with_constants(table, headers.constants_of(table, vocabulary, options.columns))
    if "expiry" in options.columns:
        options = dataclasses.replace(options, expiry_column=table.header[table.keys.index("expiry")])
    return Rows(table, model, options, has_types=False)


def quote_columns(table: Table, name: str) -> list[int]:
    """That of the mids, or else those of the bids and the asks; or none."""

    def find(*sides: str) -> int | None:
        keys = CURVE_COLUMNS[name]
        return table.find([form for key in keys for side in sides for form in dict.fromkeys([key + side, side + key])])

    if (mid := find("", "mid")) is not None:
        return [mid]
    bid, ask = find("bid"), find("ask", "offer")
    return [] if bid is None or ask is None else [bid, ask]


def read_columns(rows: Rows) -> dict[str, CurveColumn]:
    table = rows.table
    present = {name: columns for name in CURVE_COLUMNS if (columns := quote_columns(table, name))}
    time_column, times = _read_maturities(rows, has_quotes=bool(present))
    is_dated, when = dated_cells(table, time_column, times)
    overnight = _overnight_tenors(table)
    period = rows.periods()
    found = {}
    for name, columns in present.items():
        values = _read_quotes(rows, name, columns)
        is_filled = rows.kept & ~np.isnan(values)
        is_filled = _without(rows, is_filled, of_other_series(rows, is_filled), OF_ANOTHER_SERIES)
        if name.endswith(("ois_rate", "swap_rate", "spread")):
            is_filled = _without(
                rows, is_filled, _starts_later(rows), "it starts after the spot date, which is not read"
            )
        if name == "nominal_zero_rate":
            values = _continuous(rows, columns[0], values, times)
        rows.require(~is_filled | (times >= 0), time_column, "after today")
        if name == "nominal_discount":
            rows.require(~is_filled | (times > 0) | (values == 1), columns[0], "1, since its expiry is today")
        is_filled = _without(rows, is_filled, times == 0, f"its {name} is today's, which the curve does not need")
        maturities = Maturities(times, when if is_dated[is_filled].all() else None, overnight)
        if name.startswith("fx"):
            is_filled = _without(rows, is_filled, np.isin(overnight, (0, 1)), "it does not run from the spot date")
            maturities = maturities.from_spot()
        if len(places := np.flatnonzero(is_filled)):
            periods = np.full(len(table), np.nan) if period is None else period
            column = CurveColumn(maturities, values, periods, np.arange(len(table)))
            found[name] = column.take(places[np.argsort(maturities.years[places], kind="stable")])
    if not found:
        raise table.error("; ".join(["no usable quote is left", *rows.account.notices]))
    return found


def _read_maturities(rows: Rows, has_quotes: bool) -> tuple[int, np.ndarray]:
    table = rows.table
    otherwise = table.find(_PILLAR_KEYS)
    remedies = []
    if otherwise is None and not rows.has("expiry") and rows.options.expiry_column is None:
        remedies.append("no column is the 'expiry'; give --column expiry=HEADER")
    if not has_quotes:
        remedies.append(f"no column is one of {', '.join(CURVE_COLUMNS)}; say which is, as in {_example(table)}")
    if remedies:
        raise table.error(f"among {table.header[:20]}, {'. And '.join(remedies)}")
    for column, key in enumerate(table.keys):
        text = table.text(column)
        if key in _MEANINGS["expiry"]:
            rows.drop(text.str.contains(r"(?i)^\s*(spot|sp|today)\s*$").to_numpy(), "the model gives the spot")
        if key in _KIND_KEYS:
            is_forward = text.str.contains(r"(?i)\b(fra|fut|future|futures)\b").to_numpy()
            rows.drop(is_forward, "it is a future or a forward rate agreement, which are not read")
    return read_times(rows, otherwise, remedy="--column 'expiry={}'")


def _example(table: Table) -> str:
    """The option that would read the table's likeliest column as par rates."""
    names = dict(zip(table.keys, table.header, strict=True))
    given = f"{names['bid']},{names['ask']}" if {"bid", "ask"} <= names.keys() else table.header[-1]
    column = table.header.index(given.partition(",")[0]) if given.partition(",")[0] in table.header else -1
    is_percent = (abs(table.numbers(column).values) > 0.5).any() and "%" not in given
    return f"--column 'ois_rate{' (%)' * bool(is_percent)}={given}'"


def _overnight_tenors(table: Table) -> np.ndarray:
    """As `Maturities` has them."""
    found = np.full(len(table), -1)
    for column in (column for column, key in enumerate(table.keys) if key in _MEANINGS["expiry"]):
        found = np.maximum(found, [_OVERNIGHT_TENORS.get(header_key(cell), -1) for cell in table.text(column)])
    return found


def _starts_later(rows: Rows) -> np.ndarray:
    if (column := rows.column("start")) is not None:
        with contextlib.suppress(InputError):  # dates that cannot be placed prove nothing
            starts = rows.table.times(column, rows.model.valuation_date).values
            rows.mark_read(column)
            return np.asarray(starts > _LONGEST_SPOT_LAG)
    return np.zeros(len(rows.table), bool)


def _continuous(rows: Rows, column: int, rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Zero rates are continuous, unless their header or a column `compounding` says otherwise."""
    words = [rows.header(column)] * len(rates)
    if (own := rows.table.find(["compounding"])) is not None:
        rows.mark_read(own, "compounding")
        words = rows.table.text(own).str.to_lowercase().to_list()
    periods = np.array(
        [next((years for word, years in _COMPOUNDING.items() if re.search(word, text)), np.nan) for text in words]
    )
    if own is not None:
        rows.require(~np.isnan(periods) | np.isnan(rates), own, "continuous, simple, annual, semiannual or quarterly")
    periods = np.where(np.isinf(periods), times, periods)
    if not (is_compounded := periods > 0).any():
        return rates
    rows.note("the zero rates are made continuous, and their risk is to those")
    periods = np.where(is_compounded, periods, 1.0)
    return np.where(is_compounded, np.log1p(rates * periods) / periods, rates)


def _without(rows: Rows, is_filled: np.ndarray, is_bad: np.ndarray, reason: str) -> np.ndarray:
    """For one column, since the row's other quotes may stand."""
    lines = rows.table.lines[is_filled & is_bad]
    rows.account.drop(lines, np.full(len(lines), ""), reason)
    return is_filled & ~is_bad


def _read_quotes(rows: Rows, name: str, columns: list[int]) -> np.ndarray:
    unit = (rows.header_unit(columns[0]) or 1.0) if name == "nominal_discount" else 1.0
    described = name
    if name.endswith(("rate", "spread")):
        unit = rows.rate_unit(columns[0], _usual_size(rows, name, columns[0]))
        is_plain = unit == 1 and not rows.table.numbers(columns[0]).percent.any()
        described += f" in {'decimals' if is_plain else 'bp' if unit == 1e-4 else 'percent'}"
    sides = [rows.quotes(column, unit) for column in columns]
    for column in columns:
        rows.mark_read(column, described if len(columns) == 1 else f"the bid and ask of {described}")
        _without(rows, rows.kept, rows.table.error_values(column), "the cell holds a spreadsheet's error value")
    _without(rows, rows.kept, np.isnan(sides[0]) != np.isnan(sides[-1]), f"its {name} lacks a bid or an ask")
    if name.endswith("spread"):
        rows.require(~(abs(sides[0]) > 3 * _USUAL_BASIS), columns[0], "smaller; put (bp) in the header")
    return (sides[0] + sides[-1]) / 2


def _usual_size(rows: Rows, name: str, column: int) -> float:
    """Of a rate in decimals. Where the model's own curve is as high as the quotes, nothing speaks against that."""
    if name.endswith("spread"):
        return _USUAL_BASIS
    parsed = rows.table.numbers(column)
    values = parsed.values[rows.kept & ~parsed.percent & np.isfinite(parsed.values)]
    curves = rows.model.domestic, rows.model.foreign
    own = max(-float(curve.log_discount(np.array(1.0), curves[0])) for curve in curves)
    if not len(values) or (values.min() > 0 and 2 * own > _USUAL_RATE):
        return max(_USUAL_RATE, min(4 * own, 0.5))
    return 0.0 if np.ptp(values) > _USUAL_RANGE or values.min() < _LOWEST_RATE else _USUAL_RATE
