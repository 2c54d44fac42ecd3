"""The market files of the Open Source Risk Engine: a date, a key and a value on each line.

Their FX smiles become an FX table, and their inflation caps, floors and swaps a long one.
"""

import collections
import re
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.files.options import QuoteOptions
from calibration.files.products import NORMAL_VOL
from jaxpricer import Model
from jaxpricer.core import InputError, unknown
from jaxpricer.files.tables import Reading, Table, describe_lines
from jaxpricer.market import dates

_LINE = re.compile(r"\s*(?P<date>\d{4}-?\d\d-?\d\d)[\s,;]+(?P<key>[A-Z_]+/[^\s,;]+)[\s,;]+(?P<value>[^\s;]+?)[\s,;]*")
_FX_VOL = re.compile(r"FX_OPTION/RATE_LNVOL/(?P<underlying>\w+/\w+)/(?P<tenor>[^/]+)/(?P<label>[^/]+)")
_CAP = re.compile(
    r"(?P<family>ZC|YY)_INFLATIONCAPFLOOR/(?P<unit>PRICE|RATE_NVOL)/(?P<underlying>[^/]+)/(?P<tenor>[^/]+)/"
    r"(?P<side>[CF])/(?P<strike>[^/]+)"
)
_SWAP = re.compile(r"(?P<family>ZC|YY)_INFLATIONSWAP/RATE/(?P<underlying>[^/]+)/(?P<tenor>[^/]+)")
_FAMILIES = {"ZC": "zc", "YY": "yoy"}
_SPOT_NOTICE = 0.002
_LEAST_PRICE_IN_BP = 2.0  # no cap is worth twice its notional


class Entry(NamedTuple):
    line: int
    date: str
    key: str
    value: float


def _content(text: str) -> list[tuple[int, str]]:
    lines = enumerate(text.split("\n"), 1)
    return [(number, line) for number, line in lines if line.strip() and not line.lstrip().startswith("#")]


def is_key_value(text: str) -> bool:
    lines = _content(text[: 2**16])
    return 2 * sum(bool(_LINE.fullmatch(line)) for _, line in lines) > len(lines)


def read_entries(path: str, text: str, model: Model) -> list[Entry]:
    return _of_one_day(path, _entries(path, text), model)


def has_index_options(entries: list[Entry]) -> bool:
    return any(_underlying_of(entry, _FX_VOL, _CAP) for entry in entries)


def empty_table(path: str, used: int, entries: list[Entry], underlying: str) -> Table:
    empty = Table(path, pl.DataFrame(), [], np.zeros(0, int), entries[0].line, Reading(decimal="."))
    return empty.with_notice(f"{used} of the market file's {len(entries)} entries are read, for {underlying}")


def read_index_options(path: str, entries: list[Entry], model: Model, options: QuoteOptions) -> Table:
    underlying = _underlying(path, entries, options.underlying)
    used = [entry for entry in entries if _underlying_of(entry, _FX_VOL, _CAP, _SWAP) == underlying]
    used = without_repeats(path, used)
    table = empty_table(path, len(used), entries, underlying)
    if _FX_VOL.fullmatch(used[0].key):
        spots = [entry for entry in entries if entry.key == f"FX/RATE/{underlying}"]
        return _fx_table(with_spot_notice(table, spots, model), used)
    return _inflation_table(table, used)


def _entries(path: str, text: str) -> list[Entry]:
    entries = []
    for position, (number, line) in enumerate(_content(text)):
        found = _LINE.fullmatch(line)
        if found is None and position == 0:  # a header
            continue
        try:
            entries.append(Entry(number, found["date"].replace("-", ""), found["key"], float(found["value"])))  # type: ignore[index]
        except (TypeError, ValueError):
            raise InputError(f"{path}, line {number}: {line[:80]!r} is not a date, a key and a number") from None
    return entries


def _of_one_day(path: str, entries: list[Entry], model: Model) -> list[Entry]:
    days = sorted({entry.date for entry in entries})
    if len(days) == 1:
        return entries
    today = [entry for entry in entries if dates.parse_date(entry.date, None) == model.valuation_date]
    if not today:
        raise InputError(f"{path}: holds the days {days[:8]}; give the model a valuation_date that is one of them")
    return today


def _underlying_of(entry: Entry, *patterns: re.Pattern[str]) -> str | None:
    return next((found["underlying"] for pattern in patterns if (found := pattern.fullmatch(entry.key))), None)


def _underlying(path: str, entries: list[Entry], wanted: str | None) -> str:
    names = sorted({name for entry in entries if (name := _underlying_of(entry, _FX_VOL, _CAP))})
    if not names:
        kinds = sorted({"/".join(entry.key.split("/")[:2]) for entry in entries})
        raise InputError(f"{path}: is a market file with no FX volatilities or inflation caps, but only {kinds[:12]}")
    if wanted is None:
        if len(names) > 1:
            raise InputError(f"{path}: has quotes on {', '.join(names)}; choose one with --underlying")
        return names[0]
    for name in names:
        if name.replace("/", "").lower() == wanted.replace("/", "").lower():
            return name
    raise InputError(f"{path}: {unknown('underlying', wanted, names)}")


def without_repeats(path: str, entries: list[Entry]) -> list[Entry]:
    first: dict[str, Entry] = {}
    for entry in entries:
        earlier = first.setdefault(entry.key, entry)
        if earlier is not entry and earlier.value != entry.value:
            raise InputError(
                f"{path}, line {entry.line}: {entry.key} is {entry.value!r} here, but {earlier.value!r} on line "
                f"{earlier.line}; remove the one that is wrong"
            )
    return list(first.values())


def with_spot_notice(table: Table, spots: list[Entry], model: Model) -> Table:
    spot = float(model.spot_or_one)
    values = {entry.value for entry in spots}
    if len(values) > 1 or any(abs(value / spot - 1) > _SPOT_NOTICE for value in values):
        listed = " and ".join(f"{entry.value!r} on line {entry.line}" for entry in spots)
        return table.with_notice(f"{spots[0].key} is {listed}; the model's spot, {spot:g}, is used")
    return table


def _fx_table(table: Table, entries: list[Entry]) -> Table:
    """A row for each tenor, at the line of its first entry. The values are decimals by definition."""
    cells: dict[str, dict[str, float]] = collections.defaultdict(dict)
    lines: dict[str, int] = {}
    for entry in entries:
        *_, tenor, label = entry.key.split("/")
        cells[label][tenor] = entry.value
        lines.setdefault(tenor, entry.line)
    columns = {label: percentages([by_tenor.get(tenor) for tenor in lines]) for label, by_tenor in cells.items()}
    return table.with_columns({"tenor": pl.Series(list(lines)), **columns}, np.array(list(lines.values())))


def percentages(values: list[float | None]) -> pl.Series:
    return pl.Series([None if value is None else f"{100 * value!r}%" for value in values], dtype=pl.String)


def _inflation_table(table: Table, entries: list[Entry]) -> Table:
    prices = [entry.value for entry in entries if "/PRICE/" in entry.key]
    unit = 1.0
    if prices and np.median(prices) > _LEAST_PRICE_IN_BP:
        unit = 1e-4
        table = table.with_notice(f"prices near {np.median(prices):.3g} are read as bp of notional")
    rows = []
    for entry in entries:
        if cap := _CAP.fullmatch(entry.key):
            name = f"{_FAMILIES[cap['family']]}_{'cap' if cap['side'] == 'C' else 'floor'}"
            is_vol = cap["unit"] == "RATE_NVOL"
            if is_vol and cap["family"] == "ZC":
                raise InputError(f"{table.path}, line {entry.line}: zero-coupon caps are read only as prices")
            rows.append(
                (name, cap["tenor"], cap["strike"], entry.value * (1 if is_vol else unit), "yes" if is_vol else None)
            )
        elif swap := _SWAP.fullmatch(entry.key):
            rows.append((f"{_FAMILIES[swap['family']]}_swap", swap["tenor"], repr(entry.value), np.nan, None))
    if vols := [entry.line for entry, row in zip(entries, rows, strict=True) if row[-1]]:
        table = table.with_notice(f"{describe_lines(vols)}: normal volatilities are turned into prices on the curves")
    schema = {"type": pl.String, "tenor": pl.String, "strike": pl.String, "price": pl.Float64, NORMAL_VOL: pl.String}
    frame = pl.DataFrame(rows, schema=schema, orient="row")
    return table.with_columns(frame.to_dict(), np.array([entry.line for entry in entries]))
