"""A long table of quotes whose `type` names a product: inflation caps and floors, or those of a user's own kind."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from calibration.files.candidates import Candidates
from calibration.files.expiries import read_expiries
from calibration.files.rows import SWAP_TYPES, Rows
from calibration.files.values import INDEX_VOLS, INFLATION_VOLS, read_values
from calibration.quotes import QuoteKind, Quotes
from calibration.quotes.bounds import forward_legs
from calibration.quotes.curves import on_quoted_curves
from jaxpricer import Model, bachelier_price

NORMAL_VOL = "is a normal volatility"
"""The header of a column that marks the rows whose price column holds a flat normal volatility instead."""
_LARGEST_RATE = 0.45
_USUAL_STRIKE = 0.2
_LARGEST_PRICE_A_YEAR = 0.25
_VEGA_OF_A_CAP = 0.27  # times its years to the power 1.5, roughly


def read_products(rows: Rows, yoy_swap_rates: Mapping[float, float] | None) -> Candidates:
    is_swap = np.isin(rows.types, SWAP_TYPES)
    kind = _the_one_kind(rows, is_swap)
    _keep_chosen_types(rows, is_swap)
    expiry = read_expiries(rows)
    strike = _strikes(rows, kind)
    swap_rates = {name: _swap_rates(rows, name, expiry, strike) for name in SWAP_TYPES}
    rows.kept &= ~is_swap
    fields = {"expiry": expiry, "strike": strike, "type": rows.types}
    if (column := rows.column("start")) is not None:
        fields["start"] = rows.with_default(rows.times(column), "start", 0.0)
    if (periods := rows.periods()) is not None:
        fields["period"] = rows.with_default(periods, "period", 1.0)
    values = read_values(rows, prefers_prices=True, limits=INFLATION_VOLS if kind.strike_is_rate else INDEX_VOLS)
    fields |= {"price" if values.are_prices else "vol": values.mid, "weight": rows.weights()}
    spread = values.ask - values.bid
    if values.are_prices:
        spread = spread / (_VEGA_OF_A_CAP * np.maximum(expiry, 1e-9) ** 1.5)
    found = Candidates.kept_of(
        rows,
        fields,
        spread if values.is_two_sided else None,
        yoy_swap_rates=swap_rates["yoy_swap"] or yoy_swap_rates,
        zc_swap_rates=swap_rates["zc_swap"],
    )
    return within_bounds(found, values.column) if values.are_prices else found


def _the_one_kind(rows: Rows, is_swap: np.ndarray) -> type[QuoteKind]:
    if is_swap.all():
        raise rows.table.error("there are only swap rates, and no cap or floor to fit")
    kind = QuoteKind.by_type[rows.types[~is_swap][0]]
    if (is_stray := ~is_swap & ~np.isin(rows.types, kind.types)).any() or "call" in kind.types:
        cause = "calls and puts, inflation quotes and other kinds must each have a file of their own"
        raise rows.table.error(cause, int((is_stray | is_swap).argmax()), rows.column("type"))
    return kind


def _keep_chosen_types(rows: Rows, is_swap: np.ndarray) -> None:
    families = np.char.partition(rows.types, "_")[:, 0]
    present = set(families[~is_swap]) & {"zc", "yoy"}
    wanted = rows.options.types
    if wanted is None:
        if len(present) > 1:
            rows.note("zero-coupon and year-on-year options are fitted together; --types zc or yoy chooses one kind")
    elif wanted not in present:
        raise rows.table.error(f"--types is {wanted}, but there are no such caps or floors")
    else:
        rows.drop(~is_swap & (families != wanted), f"only {wanted} options are asked for")


def _strikes(rows: Rows, kind: type[QuoteKind]) -> np.ndarray:
    column = rows.required_column("strike")
    strike = read_rates(rows, column) if kind.strike_is_rate else rows.numbers(column, rows.header_unit(column) or 1.0)
    rows.require(np.isfinite(strike), column, "a number")
    return strike


def read_rates(rows: Rows, column: int) -> np.ndarray:
    """Strikes. NaN for a cell that is no number."""
    parsed = rows.table.numbers(column)
    rows.mark_read(column)
    is_stated = parsed.percent | bool(rows.header_unit(column) or rows.options.rate_unit)
    rule = "a rate such as 0.02 or 2%; for percent, put (%) in the header, or give --rate-unit percent"
    rows.require(is_stated | ~(abs(parsed.values) >= _LARGEST_RATE), column, rule)
    nominal = -float(rows.model.domestic.log_discount(np.array(1.0)))
    rates = parsed.values * np.where(parsed.percent, 1, rows.rate_unit(column, max(_USUAL_STRIKE, 3 * nominal)))
    rows.require(~(abs(rates) >= _LARGEST_RATE), column, rule)
    return rates


def _swap_rates(rows: Rows, name: str, expiry: np.ndarray, strike: np.ndarray) -> dict[float, float] | None:
    is_member = rows.kept & (rows.types == name)
    if not is_member.any():
        return None
    if rows.options.forwards == "model":
        rows.drop(is_member, "the model's real curve is kept")
        return None
    rows.note(f"the real curve is taken from the {name} rates ({is_member.sum()}); --forwards model keeps the model's")
    return dict(zip(expiry[is_member].tolist(), strike[is_member].tolist(), strict=True))


def within_bounds(found: Candidates, column: int) -> Candidates:
    rows = found.rows
    quotes = found.as_quotes()
    model = on_quoted_curves(rows.model, quotes)
    price = _with_normal_vols(found, model, quotes)
    is_large = price > _LARGEST_PRICE_A_YEAR * np.maximum(quotes.expiry, 2)
    if quotes.kind.strike_is_rate and is_large.sum() > len(price) / 10:
        cause = "the price is too large for a unit of notional; put (bp) or (%) in its header"
        raise rows.table.error(cause, int(found.source[is_large.argmax()]), column)
    intrinsic, most = quotes.kind.price_bounds(model)
    found = dataclasses.replace(found, fields={**found.fields, "price": price})
    is_low = price <= intrinsic
    found = found.without(is_low, "the price is below its intrinsic value, outside the no-arbitrage bounds")
    return found.without((price >= most)[~is_low], "the price is above the most that it can pay")


def _with_normal_vols(found: Candidates, model: Model, quotes: Quotes) -> np.ndarray:
    """Each period's rate is normal about its forward, with a variance that runs from today to the period's end."""
    price = found.fields["price"].copy()
    table = found.rows.table
    if NORMAL_VOL not in table.header:
        return price
    is_vol = (table.text(table.header.index(NORMAL_VOL)) != "").to_numpy()[found.source]
    for members, product in quotes.kind.products():
        legs = forward_legs(model, product)
        terms = {"forward": legs.forward, "strike": legs.strike, "expiry": legs.expiry, "is_call": legs.sign > 0}
        values = (legs.annuity * np.asarray(bachelier_price(vol=price[members, None], **terms))).sum(-1)
        price[members] = np.where(is_vol[members], values, price[members])
    return price
