"""Grids and cubes of swaptions and caps, as long tables with a row for each quote."""

import re
from collections.abc import Iterable

import numpy as np
import polars as pl

from calibration.files.options import QuoteOptions
from calibration.files.reshaping import Part, quotes_by_label, stacked
from calibration.files.vocabulary import ATM_STRIKE_KEYS, COLUMNS, SWAPTION_LABEL, is_grid_header, split_side
from calibration.quotes import RateCapQuotes, SwaptionQuotes
from jaxpricer.files import trade_types
from jaxpricer.files.tables import Table, header_key
from jaxpricer.market import dates

EXPIRY_KEYS = ["optionexpiry", "optiontenor", *(key for key in COLUMNS["expiry"] if key not in ("tenor", "term"))]
TENOR_KEYS = [*COLUMNS["swap_tenor"], "tenor", "term", "tail"]
RATE_QUOTES = ("normal_vol", "shifted_vol", "vol", "vol_or_volume", "price")
ATM_VOL = "volatility at the money"
"""The header of a column that gives each quote of a cube its row's volatility at the money."""
BP_A_DAY = r"(?i)\bbps?\s*(/|per|a)\s*d(ay)?\b|\bdaily\s+bps?\b"
_TYPES = (*SwaptionQuotes.types, *RateCapQuotes.types)
_OFFSET = re.compile(r"(?P<atm>atmf?)?\s*(?P<size>[-+−]?\s*\d+(?:\.\d+)?)?\s*(?P<unit>bps?|%)?", re.IGNORECASE)
_LEAST_OFFSET_IN_BP = 5
_STRIKES_IN_PERCENT = r"strikes?( in)?\W*%"
_CAPS = r"\b(cap|floor)(let)?s?\b|capfloor"
_OTHER_CAPS = r"(micro|small|mid|large|mega|market)\W?cap|inflation|hicp|\b(cpi|rpi|yoy|zc)\b"


def offset_of(label: str) -> float | None:
    """From the forward rate: 0.005 for `+50bp`, `ATM+0.5%` or `50`. None if it is none, or its unit is open."""
    found = _OFFSET.fullmatch(label.partition(" (")[0].strip())
    if not found or not (found["atm"] or found["size"]):
        return None
    size = float((found["size"] or "0").replace("−", "-").replace(" ", ""))
    if found["unit"] == "%":
        return size / 100
    return size / 1e4 if found["unit"] or not 0 < abs(size) < _LEAST_OFFSET_IN_BP else None


def with_labels_split(table: Table) -> Table:
    """One cell may name a swaption, as `1Yx5Y` and `6M10Y` do. Beside an expiry or a tenor it is only a name."""
    taken = [column for column, key in enumerate(table.keys) if key in (*EXPIRY_KEYS, *TENOR_KEYS)]
    if len(taken) > 1:
        return table
    for column in taken or range(len(table.header)):
        labels = table.text(column)
        if labels.str.contains(SWAPTION_LABEL).all():
            expiries = labels.str.extract(r"^\s*(\d+ ?\w)")
            tenors = labels.str.extract(r"(\d+ ?\w)\s*$")
            others = {name: table.frame.to_series(n) for n, name in enumerate(table.header) if n != column}
            return table.with_columns({"expiry": expiries, "swap_tenor": tenors, **others})
    return table


def _vol_header(table: Table) -> str:
    """What the corner, or else the title, says that the volatilities are."""
    name = "volatility"
    for text in (table.title.lower(), table.header[0].lower()):
        if "shift" in text:
            name = "shifted_vol"
        elif re.search("black|log-?normal", text):
            name = "black_vol"
        elif re.search("normal|bachelier", text):
            name = "normal_vol"
    unit = re.search(rf"{BP_A_DAY}|\bbps?\b|%", re.sub(_STRIKES_IN_PERCENT, "", table.header[0].lower()))
    return f"{name} ({unit[0]})" if unit else name


def _labelled(table: Table) -> list[int]:
    return [column for column in range(1, len(table.header)) if table.header[column]]


def is_rate_grid(table: Table, options: QuoteOptions) -> bool:
    """Tenors along both edges; or any grid, if its corner or the side says so."""
    if not is_grid_header(table.header):
        return False
    labels = [*(split_side(name)[0] for name in table.header[1:] if name), *table.text(0)]
    corner = table.header[0].lower()
    names_both = "exp" in corner and re.search("tenor|swap", corner)
    return bool(options.side or names_both or all(dates.parse_tenor(label) is not None for label in labels))


def from_rate_grid(table: Table, _: QuoteOptions) -> Table:
    down, across = ("swap_tenor", "expiry") if _tenors_run_down(table) else ("expiry", "swap_tenor")
    quotes = quotes_by_label(table, _vol_header(table))
    return stacked(table, [{down: table.text(0), across: label, **own} for label, own in quotes.items()])


def _tenors_run_down(table: Table) -> bool:
    """The corner says so if it names the expiry. Failing that, only expiries are under a year."""
    corner = table.header[0].lower()
    if re.search("exp|option", corner):
        return bool(re.match(r"\W*(tenor|swap(?!tion)).*(exp|option)", corner))

    def has_months(labels: Iterable[str]) -> bool:
        return any((dates.parse_tenor(split_side(label)[0]) or 1) < 1 for label in labels)

    if has_months(table.header[1:]) != has_months(table.text(0)):
        return has_months(table.header[1:])
    return header_key(corner) in COLUMNS["swap_tenor"]


def _caption(table: Table) -> str:
    return f"{table.title} {table.header[0]}".lower()


def _strike_columns(table: Table) -> list[int]:
    """Of a grid of caps. A column of the strikes at the money is passed over, since the model's curve gives those."""
    return [column for column in _labelled(table) if table.keys[column] not in ATM_STRIKE_KEYS]


def _are_strikes(labels: Iterable[str]) -> bool:
    return all(re.fullmatch(r"(?i)atmf?|[-+]?[\d.,]+ ?%?", label.partition(" (")[0].strip()) for label in labels)


def is_cap_grid(table: Table, options: QuoteOptions) -> bool:
    """Rates along one edge, where something says that they are the strikes of caps."""
    labels = [table.header[column] for column in _strike_columns(table)]
    caption = _caption(table)
    names_caps = bool(re.search(_CAPS, caption)) and not re.search(_OTHER_CAPS, caption)
    if not labels or not _are_strikes(labels):
        return names_caps and _has_strikes_down(table)
    are_rates = options.side or options.vol_type or _vol_header(table).startswith("normal")
    has_percent = any("%" in text for text in labels)
    return names_caps or options.columns.get("type") in RateCapQuotes.types or bool(are_rates and has_percent)


def _has_strikes_down(table: Table) -> bool:
    across = [table.header[column] for column in _labelled(table)]
    return bool(across) and all(map(dates.parse_tenor, across)) and _are_strikes(table.text(0))


def from_cap_grid(table: Table, options: QuoteOptions) -> Table:
    caption = _caption(table)
    if re.search(r"(cap|floor|option)let", caption):
        raise table.error(
            "a grid must hold whole caps, not caplets; give each caplet a row, with its type, start, expiry and period"
        )
    name = _vol_header(table)
    if re.search("premi|price", caption) and "vol" not in caption:
        unit = re.search(r"\bbps?\b|%", re.sub(_STRIKES_IN_PERCENT, "", caption))
        name = f"price ({unit[0]})" if unit else "price"
    if name.startswith("price") and "cap" in caption and "floor" in caption and "type" not in options.columns:
        raise table.error("the premiums may be of caps or of floors; give --column type=rate_cap or type=rate_floor")
    kind = "rate_floor" if "floor" in caption and "cap" not in caption else "rate_cap"
    shared: Part = {} if "type" in options.columns else {"type": kind}
    strike = "strike (%)" if re.search(_STRIKES_IN_PERCENT, caption) else "strike"
    strikes_run_down = _has_strikes_down(table)
    parts: list[Part] = []
    for column in _strike_columns(table):
        edges: list[pl.Series | str] = [table.text(0), table.header[column].partition(" (")[0]]
        if strikes_run_down:
            edges.reverse()
        parts.append({"expiry": edges[0], **shared, strike: edges[1], name: table.text(column)})
    return stacked(table, parts)


def _offsets(table: Table) -> dict[int, float]:
    return {n: offset for n, name in enumerate(table.header) if (offset := offset_of(name)) is not None}


def is_cube(table: Table, _: QuoteOptions) -> bool:
    keys = set(table.keys)
    return bool(keys.intersection(EXPIRY_KEYS) and keys.intersection(TENOR_KEYS) and _offsets(table))


def from_cube(table: Table, _: QuoteOptions) -> Table:
    """Percentages with no sign among them are strikes."""
    offsets = _offsets(table)
    name = _vol_header(table)
    shared: Part = {own: table.frame.to_series(n) for n, own in enumerate(table.header) if n not in offsets and own}
    labels = [table.header[column] for column, offset in offsets.items() if offset]
    if labels and all(re.fullmatch(r"[\d.]+ ?%", label) for label in labels):
        return stacked(table, [{**shared, "strike": table.header[n], name: table.text(n)} for n in offsets])
    if at_the_money := [column for column, offset in offsets.items() if not offset]:
        shared[ATM_VOL] = table.text(at_the_money[0])
    parts = [{**shared, "offset": f"ATM{1e4 * offset:+.6f}bp", name: table.text(n)} for n, offset in offsets.items()]
    return stacked(table, parts)


def has_rate_quotes(table: Table, options: QuoteOptions) -> bool:
    """An option's expiry may be called its tenor too, so with a strike something more must say so."""
    if options.side is not None or options.vol_type is not None or options.columns.get("type") in _TYPES:
        return True
    keys = {re.sub("(?<=vol)(bid|ask)$", "", key) for key in (*table.keys, *map(header_key, options.columns))}

    def has_any(*meanings: str) -> bool:
        return any(keys.intersection(COLUMNS[meaning]) for meaning in meanings)

    if (column := table.find(COLUMNS["type"])) is not None:
        if (trade_types(table, column, _TYPES) >= 0).any():
            return True
        types = _rate_types(table, column)
        # A cap may be on inflation, but a payer is always a swaption.
        return types is not None and (types[0] in SwaptionQuotes.types or has_any(*RATE_QUOTES[:2], "period"))
    if has_any("expiry") and has_any(*RATE_QUOTES[:2]):
        return True
    if not (keys.intersection(EXPIRY_KEYS) and keys.intersection(TENOR_KEYS) and has_any(*RATE_QUOTES, "bid")):
        return False
    return has_any("swap_tenor", "offset") or not has_any("strike", "moneyness", "delta")


def _rate_types(table: Table, column: int) -> np.ndarray | None:
    """If every cell begins as `cap2` and `Floor 10Y` do, or as `Payer` and `Rec` do."""
    text = table.text(column)
    for kind, beginnings in (RateCapQuotes, ("cap", "floor|flr")), (SwaptionQuotes, ("pay(er)?", "rec(eiver?)?")):
        first, second = (text.str.contains(rf"(?i)^\s*({words})([^a-z]|$)").to_numpy() for words in beginnings)
        if (first | second).all():
            return np.where(first, *kind.types)
    return None


def with_rate_types(table: Table, options: QuoteOptions) -> Table:
    """From the type column, or else from the first one that tells caps from floors, or payers from receivers."""
    own = table.find(COLUMNS["type"])
    for column in range(len(table.header)) if own is None else [own]:
        if "type" not in options.columns and (types := _rate_types(table, column)) is not None:
            columns = dict(zip(table.header, table.frame, strict=True))
            named = columns.pop(table.header[column])
            return table.with_columns({**columns, "type": pl.Series(named.name, types)})
    return table
