"""Grids and cubes of swaptions and caps, as long tables with a row for each quote."""

import re

import numpy as np
import polars as pl

from calibration.files.options import QuoteOptions
from calibration.files.reshaping import Part, quotes_by_label, stacked
from calibration.files.vocabulary import COLUMNS, is_grid_header, split_side
from calibration.quotes import RateCapQuotes, SwaptionQuotes
from jaxpricer.files import trade_types
from jaxpricer.files.tables import Table, header_key
from jaxpricer.market import dates

EXPIRY_KEYS = ["optionexpiry", "optiontenor", *(key for key in COLUMNS["expiry"] if key not in ("tenor", "term"))]
TENOR_KEYS = [*COLUMNS["swap_tenor"], "tenor", "term"]
RATE_QUOTES = ("normal_vol", "shifted_vol", "vol", "vol_or_volume", "price")
ATM_VOL = "volatility at the money"
"""The header of a column that gives each quote of a cube its row's volatility at the money."""
_TYPES = (*SwaptionQuotes.types, *RateCapQuotes.types)
_OFFSET = re.compile(r"(?P<atm>atmf?)?\s*(?P<size>[-+−]?\s*\d+(?:\.\d+)?)?\s*(?P<unit>bps?|%)?", re.IGNORECASE)
_LEAST_OFFSET_IN_BP = 5


def offset_of(label: str) -> float | None:
    """From the forward rate: 0.005 for `+50bp`, `ATM+0.5%` or `50`. None if it is none, or its unit is open."""
    found = _OFFSET.fullmatch(label.partition(" (")[0].strip())
    if not found or not (found["atm"] or found["size"]):
        return None
    size = float((found["size"] or "0").replace("−", "-").replace(" ", ""))
    if found["unit"] == "%":
        return size / 100
    return size / 1e4 if found["unit"] or not 0 < abs(size) < _LEAST_OFFSET_IN_BP else None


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
    unit = re.search(r"\bbps?\b|%", table.header[0].lower())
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
    """Expiries run down, unless the corner names the tenor first."""
    tenors_run_down = re.match(r"\W*(tenor|swap(?!tion)).*exp", table.header[0].lower())
    down, across = ("swap_tenor", "expiry") if tenors_run_down else ("expiry", "swap_tenor")
    quotes = quotes_by_label(table, _vol_header(table))
    return stacked(table, [{down: table.text(0), across: label, **own} for label, own in quotes.items()])


def is_cap_grid(table: Table, options: QuoteOptions) -> bool:
    """Rates across, where something says that they are the strikes of caps."""
    labels = [table.header[column].partition(" (")[0] for column in _labelled(table)]
    if not labels or not all(re.fullmatch(r"(?i)atmf?|[-+]?[\d.,]+ ?%?", label) for label in labels):
        return False
    if re.search(r"\b(cap|floor)s?\b|capfloor", f"{table.title} {table.header[0]}".lower()):
        return True
    are_rates = options.side or options.vol_type or _vol_header(table).startswith("normal")
    return options.columns.get("type") in RateCapQuotes.types or bool(are_rates and any("%" in text for text in labels))


def from_cap_grid(table: Table, options: QuoteOptions) -> Table:
    name = _vol_header(table)
    shared: Part = (
        {"expiry": table.text(0)} if "type" in options.columns else {"expiry": table.text(0), "type": "rate_cap"}
    )
    parts = [{**shared, "strike": table.header[n].partition(" (")[0], name: table.text(n)} for n in _labelled(table)]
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
        is_named = (trade_types(table, column, _TYPES) >= 0).any()
        return bool(is_named or (has_any(*RATE_QUOTES[:2], "period") and _cap_types(table, column) is not None))
    if has_any("expiry") and has_any(*RATE_QUOTES[:2]):
        return True
    if not (keys.intersection(EXPIRY_KEYS) and keys.intersection(TENOR_KEYS) and has_any(*RATE_QUOTES, "bid")):
        return False
    return has_any("swap_tenor", "offset") or not has_any("strike", "moneyness", "delta")


def _cap_types(table: Table, column: int) -> np.ndarray | None:
    """If every cell begins as `cap2` and `Floor 10Y` do."""
    text = table.text(column)
    if not text.str.contains(r"(?i)^\s*(cap|floor|flr)([^a-z]|$)").all():
        return None
    return np.where(text.str.contains(r"(?i)^\s*cap").to_numpy(), *RateCapQuotes.types)


def with_cap_types(table: Table, options: QuoteOptions) -> Table:
    """From the type column, or else from the first one that tells caps from floors."""
    own = table.find(COLUMNS["type"])
    for column in range(len(table.header)) if own is None else [own]:
        if "type" not in options.columns and (types := _cap_types(table, column)) is not None:
            columns = dict(zip(table.header, table.frame, strict=True))
            named = columns.pop(table.header[column])
            return table.with_columns({**columns, "type": pl.Series(named.name, types)})
    return table
