"""A long table of calls and puts, as prices or as volatilities, cleaned into one volatility for each strike."""

import numpy as np

from calibration.files.american import early_exercise, market_from_american_parity
from calibration.files.candidates import Candidates
from calibration.files.expiries import read_expiries
from calibration.files.forwards import market_from_parity, market_of, require_spot
from calibration.files.rows import Rows
from calibration.files.strikes import read_strikes, strikes_from_deltas
from calibration.files.underlyings import are_in_underlying, expiries_by_series, in_currency
from calibration.files.values import INDEX_VOLS, QuotedValues, read_values
from calibration.quotes.curves import discounts, forwards
from jaxpricer import Model, black_implied_vol

_MOST_WRONG = 1 / 3  # the share of rows that may speak against a reading before it is refused
_LEAST_EVIDENCE = 3
# In standard deviations at the volatility of the money. Beyond these, a chain's prices are mostly its smallest tick.
_FARTHEST = 6
_WING = 2


def read_vanillas(rows: Rows) -> Candidates:
    expiry = expiries_by_series(rows, read_expiries(rows))
    require_spot(rows)
    is_american = rows.options.exercise == "american"
    values = read_values(rows, prefers_prices=is_american, limits=INDEX_VOLS)
    if is_american and not values.are_prices:
        raise rows.table.error("--exercise american needs prices, and these are volatilities", column=values.column)
    is_in_underlying = are_in_underlying(rows, expiry, values)
    has_parity = values.are_prices and not is_in_underlying and {"call", "put"} <= set(rows.types[rows.kept])
    market = market_of(rows, expiry, has_parity)
    strike = read_strikes(rows, forwards(market.model, expiry), values.are_prices)
    if strike is not None and values.are_prices:
        if values.is_guess:
            _check_that_prices_are_monotone(rows, expiry, strike, values)
        if is_in_underlying:
            values = in_currency(rows, market, expiry, strike, values)
        if not market.has_own_forwards and is_american:
            market = market_from_american_parity(rows, expiry, strike, values)
        elif not market.has_own_forwards:
            market = market_from_parity(rows, expiry, strike, values.mid, values.column)
    forward = forwards(market.model, expiry)
    if strike is None:
        strike = strikes_from_deltas(rows, market.model, expiry, values.mid)
    elif rows.has("type"):
        _drop_in_the_money(rows, expiry, strike, forward)
    if is_american:
        premium = early_exercise(rows, market.model, expiry, strike, values.mid, rows.kept)
        rows.drop(np.isnan(premium), "no volatility gives its price as an American option's")
        rows.note("the prices are of American options, and the volatilities are those of their Europeans")
        values = values._replace(bid=values.bid - premium, ask=values.ask - premium)
    vol = values.mid
    spread = values.ask - values.bid
    if values.are_prices:
        vol, spread = _implied_vols(rows, market.model, expiry, strike, values)
        _drop_far_wings(rows, expiry, np.log(strike / forward), vol, values)
    fields = {"expiry": expiry, "strike": strike, "vol": vol, "weight": rows.weights()}
    if market.has_own_forwards:
        fields["forward"] = forward
    return Candidates.kept_of(rows, fields, spread if values.is_two_sided else None)


def _check_that_prices_are_monotone(rows: Rows, expiry: np.ndarray, strike: np.ndarray, values: QuotedValues) -> None:
    """Calls fall with the strike and puts rise, as volatilities on both sides of a smile do not."""
    order = np.lexsort((strike, expiry, rows.types))
    order = order[rows.kept[order]]
    same_series = (np.diff(expiry[order]) == 0) & (rows.types[order][1:] == rows.types[order][:-1])
    rises = np.diff(values.mid[order]) * np.where(rows.types[order][1:] == "put", 1, -1)
    rises = rises[same_series & (np.diff(strike[order]) > 0)]
    if len(rises) >= _LEAST_EVIDENCE and (rises < 0).mean() > _MOST_WRONG:
        cause = "as prices, the calls would not fall with the strike nor the puts rise; give --quoted vol or price"
        raise rows.table.error(cause, column=values.column)


def _drop_in_the_money(rows: Rows, expiry: np.ndarray, strike: np.ndarray, forward: np.ndarray) -> None:
    """Where the other side lists its strike or quotes one further out. One side alone keeps them all."""
    is_call = rows.types == "call"
    is_in = is_call != (strike >= forward)
    is_covered = np.zeros(len(strike), bool)
    for time in np.unique(expiry[rows.kept]):
        for side, outwards in ((is_call, -1), (~is_call, 1)):
            own = (expiry == time) & side
            other = (expiry == time) & ~side
            if (other & rows.kept).any():
                farthest = (outwards * strike[other & rows.kept]).max()
                is_covered[own] = (outwards * strike[own] <= farthest) | np.isin(strike[own], strike[other])
    rows.drop(is_in & is_covered, "it is in the money, and the other side covers its strike")


def _implied_vols(
    rows: Rows, market: Model, expiry: np.ndarray, strike: np.ndarray, values: QuotedValues
) -> tuple[np.ndarray, np.ndarray]:
    """Of the mids; and the ask's less the bid's, which is 0 for a bid at or below the intrinsic value."""
    kept = rows.kept.copy()
    vols = np.full((3, len(strike)), np.nan)
    vols[:, kept] = black_implied_vol(
        np.array([values.mid, values.bid, values.ask])[:, kept],
        forward=forwards(market, expiry[None, kept]),
        strike=strike[None, kept],
        expiry=expiry[None, kept],
        discount=discounts(market, expiry[None, kept]),
        is_call=rows.types[None, kept] == "call",
    ).vol
    mid, bid, ask = vols
    is_outside = kept & ~(mid > 0)
    if is_outside.sum() >= _LEAST_EVIDENCE and is_outside.sum() > kept.sum() / 2:
        cause = "most prices are outside the no-arbitrage bounds; check the spot, the curves and the prices' unit"
        raise rows.table.error(f"{cause}, or for volatilities give --quoted vol", column=values.column)
    rows.drop(is_outside, "the price is outside the no-arbitrage bounds")
    return mid, np.nan_to_num(ask, nan=np.inf) - np.nan_to_num(bid)


def _drop_far_wings(rows: Rows, expiry: np.ndarray, x: np.ndarray, vol: np.ndarray, values: QuotedValues) -> None:
    """Unless the user's own filters take the place of these. `x` is the log of the strike over the forward."""
    deviations = np.zeros(len(x))
    for time in np.unique(expiry[rows.kept]):
        own = np.flatnonzero(rows.kept & (expiry == time))
        nearest = own[np.argsort(abs(x[own]))[:3]]
        deviations[own] = abs(x[own]) / (np.median(vol[nearest]) * np.sqrt(time))
    if rows.options.moneyness_range is None:
        reason = f"it is over {_FARTHEST} standard deviations from the forward; --moneyness-range says otherwise"
        rows.drop(deviations > _FARTHEST, reason)
    if rows.options.max_spread is None:
        reason = "it is far out, and its ask is at least twice its bid; --max-spread says otherwise"
        rows.drop((deviations > _WING) & (values.ask >= 2 * values.bid), reason)
