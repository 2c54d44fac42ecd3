"""Quotes of swaptions, and of caps and floors on the interest rate: in long rows, or a grid of expiry by tenor."""

import re

import numpy as np

from calibration.files.candidates import Candidates
from calibration.files.options import QuoteOptions
from calibration.files.products import require_rates, within_bounds
from calibration.files.reshaping import stacked
from calibration.files.rows import Rows
from calibration.files.values import INDEX_VOLS, vol_unit
from calibration.files.vocabulary import COLUMNS, is_grid_header
from calibration.quotes import RateCapQuotes, SwaptionQuotes
from jaxpricer.files import dated_cells, trade_types
from jaxpricer.files.tables import Table, header_key
from jaxpricer.market import dates
from jaxpricer.market.conventions import SwapConventions
from jaxpricer.products.dated import DatedTerms

_TYPES = (*SwaptionQuotes.types, *RateCapQuotes.types)
_EXPIRY = ["optionexpiry", "optiontenor", *(key for key in COLUMNS["expiry"] if key not in ("tenor", "term"))]
_TENOR = [*COLUMNS["swap_tenor"], "tenor", "term"]
_QUOTES = ("normal_vol", "shifted_vol", "vol", "vol_or_volume", "price")
_LARGEST_SHIFT = 0.1

# The sizes that a normal volatility can have in only one unit. Between them lie such as basis points a day.
_NORMAL_UNITS = {"decimals": (1.0, 0.0, 0.04), "percent": (0.01, 0.1, 2.5), "basis points": (1e-4, 12.0, 500.0)}


def is_rate_grid(table: Table, options: QuoteOptions) -> bool:
    """Tenors along both edges; or any grid, if its corner or the side says so."""
    if not is_grid_header([name.partition(" (")[0] for name in table.header]):
        return False
    labels = [*filter(None, table.header[1:]), *table.text(0)]
    corner = table.header[0].lower()
    names_both = "exp" in corner and re.search("tenor|swap", corner)
    return bool(options.side or names_both or all(dates.parse_tenor(label) is not None for label in labels))


def from_rate_grid(table: Table, _: QuoteOptions) -> Table:
    """Expiries run down, unless the corner names the tenor first. The corner may say what the volatilities are."""
    corner = table.header[0].lower()
    tenors_run_down = re.match(r"\W*(tenor|swap(?!tion)).*exp", corner)
    down, across = ("swap_tenor", "expiry") if tenors_run_down else ("expiry", "swap_tenor")
    name = "vol"
    if "shift" in corner:
        name = "shifted_vol"
    elif re.search("black|lognormal", corner):
        name = "black_vol"
    elif re.search("normal|bachelier", corner):
        name = "normal_vol"
    if unit := re.search(r"\bbps?\b|%", corner):
        name += f" ({unit[0]})"
    columns = [column for column in range(1, len(table.header)) if table.header[column]]
    return stacked(table, [{down: table.text(0), across: table.header[n], name: table.text(n)} for n in columns])


def has_rate_quotes(table: Table, options: QuoteOptions) -> bool:
    """An option's expiry may be called its tenor too, so with a strike something more must say so."""
    if options.side is not None or options.vol_type is not None:
        return True
    keys = set(table.keys)
    if (column := table.find(COLUMNS["type"])) is not None:
        return bool((trade_types(table, column, _TYPES) >= 0).any())

    def has_any(*meanings: str) -> bool:
        return any(keys.intersection(COLUMNS[meaning]) for meaning in meanings)

    if not (keys.intersection(_EXPIRY) and keys.intersection(_TENOR) and has_any(*_QUOTES)):
        return False
    return has_any("normal_vol", "shifted_vol", "swap_tenor") or not has_any("strike", "moneyness", "delta")


def read_rate_quotes(rows: Rows) -> Candidates:
    table = rows.table
    side = rows.options.side or "domestic"
    types = rows.types if rows.has("type") else np.full(len(table), SwaptionQuotes.types[0])
    are_swaptions = types[0] in SwaptionQuotes.types
    if (is_stray := ~np.isin(types, (SwaptionQuotes if are_swaptions else RateCapQuotes).types)).any():
        cause = "swaptions, and rate caps and floors, must each have a file of their own"
        raise table.error(cause, int(is_stray.argmax()), rows.column("type"))
    expiry_column = table.require("expiry", _EXPIRY if are_swaptions else COLUMNS["expiry"])
    fields = {"type": types, "expiry": _times(rows, expiry_column), "strike": _strikes(rows), "weight": rows.weights()}
    rows.drop(fields["expiry"] <= 0, "it has expired")
    if are_swaptions:
        fields["tenor"] = _times(rows, table.require("tenor", _TENOR))
    for name, default in (("period", 1.0),) if are_swaptions else (("period", 1.0), ("start", 0.0)):
        if (column := rows.column(name)) is not None:
            fields[name] = rows.with_default(rows.times(column), name, default)
    if "period" not in fields:
        rows.note("periods are taken as a year; a period column says otherwise")
    conventions = getattr(rows.model.conventions, side, None)
    on_dates = conventions is not None and _put_on_dates(rows, fields, expiry_column, conventions)

    meaning = _quoted(rows)
    column = rows.required_column(meaning)
    vol_type = "normal" if meaning == "price" else _vol_type(rows, meaning, column)
    if meaning == "price":
        if not rows.has("type"):
            raise table.error("prices need a type column, such as of payer_swaption", column=column)
        unit = rows.header_unit(column) or 1.0
    else:
        unit = _normal_unit(rows, column) if vol_type == "normal" else vol_unit(rows, column, INDEX_VOLS)
    values = fields["price" if meaning == "price" else "vol"] = rows.quotes(column, unit)
    rows.drop(~(values > 0), "the quote is empty, zero or negative")
    if vol_type == "black":
        fields["shift"] = _shifts(rows, is_needed=meaning == "shifted_vol")
    found = Candidates.kept_of(rows, fields, None, side=side, vol_type=vol_type, on_dates=on_dates)
    return within_bounds(found, column) if meaning == "price" else found


def _times(rows: Rows, column: int) -> np.ndarray:
    times = rows.times(column)
    rows.require(np.isfinite(times), column, "years, a tenor or a date")
    return times


def _strikes(rows: Rows) -> np.ndarray:
    """NaN at the money."""
    column = rows.column("strike")
    if column is None:
        return np.full(len(rows.table), np.nan)
    is_atm = rows.table.text(column).str.to_lowercase().is_in(["", "atm", "atmf"]).to_numpy()
    parsed = rows.table.numbers(column)
    strike = np.where(is_atm, np.nan, parsed.values * np.where(parsed.percent, 1, rows.header_unit(column) or 1.0))
    require_rates(rows, np.where(is_atm, 0.0, strike), column)
    return strike


def _put_on_dates(rows: Rows, fields: dict[str, np.ndarray], column: int, conventions: SwapConventions) -> bool:
    """Replace the times by those of the dates, if every expiry is a date or a tenor."""
    is_dated, expiry = dated_cells(rows.table, column, fields["expiry"])
    if not is_dated.all():
        rows.note("not every expiry is a date or a tenor, so all are taken as years, without the conventions")
        return False
    terms = DatedTerms(rows.model, expiry, expiry, {})
    if "tenor" in fields:
        fields["expiry"] = terms.years(conventions.expiry_date(terms.today, expiry))
        return True
    spot = conventions.settled(terms.today)
    starts = np.full(len(rows.table), spot)
    if (start_column := rows.column("start")) is not None:
        start = dated_cells(rows.table, start_column, np.where(fields["start"] == 0, np.nan, fields["start"])).when
        starts = start.after(spot, terms.today)
    fields |= {"expiry": terms.years(expiry.after(spot, terms.today)), "start": terms.years(starts)}
    return True


def _quoted(rows: Rows) -> str:
    present = [meaning for meaning in _QUOTES if rows.has(meaning)]
    if rows.options.quoted == "price" and "price" in present:
        return "price"
    if rows.options.vol_type == "black":
        present = [meaning for meaning in present if meaning != "normal_vol"] or present
    if not present:
        raise rows.table.error(
            f"no column of normal_vol, black_vol, shifted_vol or price among {rows.table.header[:20]}"
        )
    return present[0]


def _vol_type(rows: Rows, meaning: str, column: int) -> str:
    stated = None
    if meaning == "normal_vol" or rows.header_unit(column) == 1e-4:
        stated = "normal"
    elif meaning == "shifted_vol" or re.search("black|lognormal", header_key(rows.table.header[column])):
        stated = "black"
    given = rows.options.vol_type
    if stated and given and stated != given:
        raise rows.table.error(f"the header says {stated} volatilities, but --vol-type says {given}", column=column)
    if (vol_type := stated or given) is not None:
        return vol_type
    if rows.has("shift") or rows.options.shift is not None:
        return "black"
    raise rows.table.error("the volatilities may be normal or Black's; give --vol-type normal or black", column=column)


def _normal_unit(rows: Rows, column: int) -> float:
    parsed = rows.table.numbers(column)
    plain = np.flatnonzero(rows.kept & ~parsed.percent & (parsed.values > 0))
    if rows.options.vol_unit or rows.header_unit(column) or not len(plain):
        return vol_unit(rows, column, INDEX_VOLS)
    middle = np.median(parsed.values[plain])
    for name, (unit, low, high) in _NORMAL_UNITS.items():
        if low < middle < high:
            is_odd = abs(np.log(parsed.values[plain] / middle)) > np.log(25)
            if is_odd.any():
                raise rows.table.error("the volatilities mix units; mend it", plain[is_odd.argmax()], column)
            if unit != 1:
                rows.note(f"normal volatilities near {middle:.3g} are read as {name} a year")
            return unit
    cause = f"normal volatilities near {middle:.3g} are in no usual unit; give --vol-unit bp, percent or decimal"
    raise rows.table.error(cause, plain[0], column)


def _shifts(rows: Rows, is_needed: bool) -> np.ndarray:
    column = rows.column("shift")
    if rows.options.shift is not None or column is None:
        if is_needed and rows.options.shift is None:
            raise rows.table.error("shifted volatilities need a shift column, or --shift")
        return np.full(len(rows.table), rows.options.shift or 0.0)
    shifts = rows.numbers(column, rows.header_unit(column) or 1.0)
    rows.require((shifts >= 0) & (shifts <= _LARGEST_SHIFT), column, "a rate such as 0.02 or 2%")
    return shifts
