"""A long table of swaptions, or of caps and floors on the interest rate."""

import dataclasses
import re

import numpy as np

from calibration.files.candidates import Candidates
from calibration.files.expiries import check_quote_date
from calibration.files.products import read_rates, within_bounds
from calibration.files.rate_layouts import ATM_VOL, BP_A_DAY, EXPIRY_KEYS, RATE_QUOTES, TENOR_KEYS, offset_of
from calibration.files.rate_series import OF_ANOTHER_SERIES, of_other_series
from calibration.files.rows import Rows
from calibration.files.values import INDEX_VOLS, read_sides, vol_unit
from calibration.files.vocabulary import COLUMNS
from calibration.quotes import RateCapQuotes, SwaptionQuotes
from jaxpricer.files import dated_cells
from jaxpricer.files.tables import header_key
from jaxpricer.market.conventions import SwapConventions
from jaxpricer.market.dates import When
from jaxpricer.products.dated import DatedTerms

_BUSINESS_DAYS = 252
_LARGEST_SHIFT = 0.1
_USUAL_OFFSET = 0.05
_LARGEST_VOL_SPREAD = 0.35  # of the volatility at the money

# The sizes that a normal volatility can have in only one unit. Between them lie such as basis points a day.
_NORMAL_UNITS = {"decimals": (1.0, 0.0, 0.04), "percent": (0.01, 0.1, 2.5), "basis points": (1e-4, 12.0, 500.0)}


def read_rate_quotes(rows: Rows) -> Candidates:
    side = rows.options.side or "domestic"
    conventions: SwapConventions | None = getattr(rows.model.conventions, side, None)
    check_quote_date(rows, rows.table.find(["tradedate", "date"]))
    rows.drop(of_other_series(rows, rows.kept), OF_ANOTHER_SERIES)
    fields, expiry_column = _read_terms(rows, conventions)
    fields["strike"], offsets = _strikes(rows)
    meaning, columns = _quoted(rows)
    vol_type = "normal" if meaning == "price" else _vol_type(rows, meaning, columns[0])
    skips_first = "tenor" not in fields and _skips_first_caplet(rows, meaning)
    on_dates = conventions is not None and _put_on_dates(rows, fields, expiry_column, conventions, skips_first)
    if skips_first and not on_dates:
        start = fields.get("start", 0.0)
        fields["start"] = np.where(start == 0, fields["period"], start)
    if skips_first:
        rows.drop(fields["start"] >= fields["expiry"] - 1e-9, "its only caplet is the first")
    if meaning == "price":
        if not rows.has("type"):
            raise rows.table.error(
                "prices need a type column, or such as --column type=payer_swaption", column=columns[0]
            )
        values = read_sides(rows, columns, rows.header_unit(columns[0]) or 1.0, are_prices=True)
        fields["price"] = values.mid / _notionals(rows) * _premiums_discount(rows, columns[0], fields)
        spread = None
    else:
        fields["vol"], spread = _vols(rows, columns, vol_type, offsets)
    if vol_type == "black":
        fields["shift"] = _shifts(rows, is_needed=meaning == "shifted_vol")
    found = Candidates.kept_of(rows, fields, spread, side=side, vol_type=vol_type, on_dates=on_dates)
    found = _at_offsets(found, offsets[found.source])
    return within_bounds(found, columns[0]) if meaning == "price" else found


def _read_terms(rows: Rows, conventions: SwapConventions | None) -> tuple[dict[str, np.ndarray], int]:
    """And the column of the expiries."""
    table = rows.table
    types = rows.types if rows.has("type") else np.full(len(table), SwaptionQuotes.types[0])
    are_swaptions = types[0] in SwaptionQuotes.types
    if (is_stray := ~np.isin(types, (SwaptionQuotes if are_swaptions else RateCapQuotes).types)).any():
        cause = "swaptions, and rate caps and floors, must each have a file of their own"
        raise table.error(cause, int(is_stray.argmax()), rows.column("type"))
    if are_swaptions and (table.find(TENOR_KEYS) is None or table.find(EXPIRY_KEYS) is None):
        raise table.error(
            f"swaptions need a column 'expiry' and a column 'tenor' among {table.header[:20]}; name them as in "
            "--column tenor=HEADER, or for caps give --column type=rate_cap"
        )
    expiry_column = table.require("expiry", EXPIRY_KEYS if are_swaptions else COLUMNS["expiry"])
    fields = {"type": types, "expiry": _times(rows, expiry_column), "weight": rows.weights()}
    rows.mark_read(expiry_column, "expiry")
    rows.drop(fields["expiry"] <= 0, "it has expired")
    if are_swaptions:
        fields["tenor"] = _times(rows, table.require("tenor", TENOR_KEYS))
        rows.mark_read(table.require("tenor", TENOR_KEYS), "tenor")
    elif (column := rows.column("start")) is not None:
        fields["start"] = rows.with_default(rows.times(column), "start", 0.0)
    stated = None if conventions is None else conventions.usual_period(is_floating=not are_swaptions)
    periods = rows.periods()
    if periods is None and stated is None:
        rows.note("periods are taken as a year; a period column says otherwise, as does --column period=3M")
    fields["period"] = rows.with_default(
        np.full(len(table), np.nan) if periods is None else periods, "period", stated or 1.0
    )
    return fields, expiry_column


def _skips_first_caplet(rows: Rows, meaning: str) -> bool:
    """A volatility is the same either way, since that caplet's rate is fixed today."""
    if meaning != "price":
        return False
    if rows.options.first_caplet is False:
        rows.note("the premiums leave out the first caplet, whose rate is fixed today; --first-caplet says otherwise")
    else:
        rows.note("the premiums include the first caplet; most brokers' do not, and then give --no-first-caplet")
    return rows.options.first_caplet is False


def _notionals(rows: Rows) -> np.ndarray | float:
    """Unless a unit in the prices' header says that they are shares of it."""
    column = rows.column("notional")
    if column is None or rows.header_unit(_quoted(rows)[1][0]):
        return 1.0
    notionals = rows.numbers(column)
    rows.require(notionals > 0, column, "above 0")
    return notionals


def _premiums_discount(rows: Rows, column: int, fields: dict[str, np.ndarray]) -> np.ndarray | float:
    """A swaption's forward premium is paid at its expiry."""
    names = rows.table.origins_of([rows.table.frame.columns[column]])
    if "tenor" not in fields or not re.search(r"(?i)forward|fwd", " ".join(names)):
        return 1.0
    rows.note("the premiums are forward ones, and are discounted from the expiry")
    rates = getattr(rows.model, rows.options.side or "domestic")
    return np.asarray(np.exp(rates.log_discount(np.maximum(fields["expiry"], 0), rows.model.domestic)))


def _vols(rows: Rows, columns: list[int], vol_type: str, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """And their bid-ask spreads. Away from the money, a cube may hold only what is added to the volatility there."""
    table = rows.table
    at_the_money = table.header.index(ATM_VOL) if ATM_VOL in table.header else None
    sized = columns[0] if at_the_money is None or rows.header_unit(columns[0]) else at_the_money
    unit = _normal_unit(rows, sized) if vol_type == "normal" else vol_unit(rows, sized, INDEX_VOLS)
    if at_the_money is not None:
        level, vols = rows.quotes(at_the_money, unit), rows.quotes(columns[0], unit)
        shares = abs(vols / level)[(offsets != 0) & (level > 0) & np.isfinite(vols)]
        if len(shares) and np.median(shares) < _LARGEST_VOL_SPREAD:
            rows.note("the quotes away from the money are read as spreads over the volatility there")
            vols = np.where(offsets == 0, vols, level + vols)
            rows.drop(~(vols > 0), "the quote is empty, zero or negative")
            return vols, None
    values = read_sides(rows, columns, unit, are_prices=False)
    return values.mid, values.ask - values.bid if values.is_two_sided else None


def _times(rows: Rows, column: int) -> np.ndarray:
    times = rows.times(column)
    rows.require(np.isfinite(times), column, "years, a tenor or a date")
    return times


def _strikes(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """NaN at the money, or at an offset from it; and those offsets."""
    table = rows.table
    strike = np.full(len(table), np.nan)
    offsets = np.zeros(len(table))
    for column in filter(lambda column: column is not None, map(rows.column, ("strike", "offset"))):
        assert column is not None
        cells = table.text(column).str.strip_chars().str.to_lowercase()
        is_labelled = cells.str.contains("^atm|bps?$").to_numpy() & (column == rows.column("offset"))
        is_labelled |= cells.str.starts_with("atm").to_numpy()
        labelled = np.array([offset_of(cell) for cell in cells], float)
        if column == rows.column("strike"):
            strike = values = read_rates(rows, column)
        else:
            parsed = table.numbers(column)
            values = parsed.values * np.where(parsed.percent, 1, rows.rate_unit(column, _USUAL_OFFSET))
            offsets += np.nan_to_num(values)
            rows.mark_read(column)
        is_read = np.where(is_labelled, np.isfinite(labelled), np.isfinite(values) | (cells == "").to_numpy())
        rows.require(is_read, column, "a rate such as 0.02 or 2%, or ATM, or such as ATM+50bp")
        offsets += np.where(is_labelled, np.nan_to_num(labelled), 0.0)
    return strike, np.where(np.isnan(strike), offsets, 0.0)


def _at_offsets(found: Candidates, offsets: np.ndarray) -> Candidates:
    if not offsets.any():
        return found
    found.rows.note("strike offsets are from the forward rates on the model's curve")
    forward = found.as_quotes().kind.strikes(found.rows.model)
    strike = np.where(offsets == 0, found.fields["strike"], forward + offsets)
    found = dataclasses.replace(found, fields={**found.fields, "strike": strike})
    is_too_low = strike + found.fields.get("shift", np.inf) <= 0
    return found.without(is_too_low, "its strike is not above minus the shift, so it has no Black volatility")


def _put_on_dates(
    rows: Rows, fields: dict[str, np.ndarray], column: int, conventions: SwapConventions, skips_first: bool
) -> bool:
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
        starts = conventions.end_date(spot, terms.today, start)
    if skips_first:
        second = conventions.end_date(spot, terms.today, When.of_months(np.round(12 * fields["period"]).astype(int)))
        starts = np.where(starts == spot, second, starts)
    fields |= {"expiry": terms.years(conventions.end_date(spot, terms.today, expiry)), "start": terms.years(starts)}
    return True


def _quoted(rows: Rows) -> tuple[str, list[int]]:
    """What the quotes are, and their column, or those of their bids and asks."""
    table = rows.table
    present: dict[str, list[int]] = {}
    for meaning in RATE_QUOTES:
        bid, ask = (table.find([key + side for key in COLUMNS[meaning]]) for side in ("bid", "ask"))
        if (mid := rows.column(meaning)) is not None:
            present[meaning] = [mid]
        elif bid is not None and ask is not None:
            present[meaning] = [bid, ask]
    for sides, meaning in ((("bid_vol", "ask_vol"), "vol"), (("bid", "ask"), rows.options.quoted or "vol")):
        if rows.has(*sides) and not present:
            present[meaning] = [rows.required_column(side) for side in sides]
    if "price" in present and table.keys[present["price"][0]] == "mid" and not rows.has("type"):
        present["vol"] = present.pop("price")
    if rows.options.quoted == "price" and "price" in present:
        return "price", present["price"]
    if rows.options.vol_type == "black" and len(present) > 1:
        present.pop("normal_vol", None)
    if not present:
        raise table.error(
            f"no column of normal_vol, black_vol, shifted_vol or price among {table.header[:20]}; say which is, as in "
            "--column normal_vol=HEADER"
        )
    return next(iter(present.items()))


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
    if re.search(BP_A_DAY, f"{rows.table.title} {rows.header(column)}"):
        rows.note(f"basis points a day are made yearly with {_BUSINESS_DAYS} days in a year")
        return 1e-4 * _BUSINESS_DAYS**0.5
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
    remedy = "give --vol-unit bp, percent or decimal, or put (bp/day) in the header"
    cause = f"normal volatilities near {middle:.3g} are in no usual unit; {remedy}"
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
