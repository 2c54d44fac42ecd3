"""What a chain says of its underlying: the series that it holds, and premiums that are paid in the underlying."""

import re

import numpy as np

from calibration.files.forwards import Market
from calibration.files.rows import Rows
from calibration.files.values import QuotedValues
from calibration.quotes.curves import discounts, forwards
from jaxpricer.core import unknown
from jaxpricer.market.dates import DAYS_IN_A_YEAR

_TRADING_HOURS = 6.5  # from the opening prices that settle a morning series to the close
_LEAST_VOL = 0.005
_LEAST_LEVEL = 5.0


def expiries_by_series(rows: Rows, expiry: np.ndarray) -> np.ndarray:
    """Beside a root such as SPXW, which settles at the close, SPX settles at that day's opening."""
    column = rows.column("root")
    roots = np.array([]) if column is None else rows.table.text(column).str.strip_chars().str.to_uppercase().to_numpy()
    names = sorted(set(roots) - {""})
    if column is None or len(names) < 2:
        return expiry
    rows.mark_read(column)
    wanted = (rows.options.underlying or "").upper()
    mornings = [name for name in names if any(re.fullmatch(f"{re.escape(name)}(W|P|PM)", other) for other in names)]
    for name in mornings:
        rows.note(f"the series {name} is taken to settle at the opening, {_TRADING_HOURS:g} hours before the others")
    expiry = expiry - np.isin(roots, mornings) * _TRADING_HOURS / 24 / DAYS_IN_A_YEAR
    if wanted:
        if wanted not in names:
            raise rows.table.error(str(unknown("underlying", wanted, names)), column=column)
        rows.drop(roots != wanted, f"it is not of the series {wanted}")
    for time in np.unique(expiry[rows.kept]):
        own = np.flatnonzero(rows.kept & (expiry == time))
        if len(differing := own[roots[own] != roots[own[0]]]):
            cause = (
                f"the series {roots[own[0]]} and {roots[differing[0]]} share an expiry; choose one with --underlying"
            )
            raise rows.table.error(cause, differing[0], column)
    return expiry


def are_in_underlying(rows: Rows, expiry: np.ndarray, values: QuotedValues) -> bool:
    """As coins' premiums are. In the strike's currency, even the dearest would have next to no volatility."""
    if rows.options.price_unit is not None or not values.are_prices or not rows.kept.any():
        return values.are_prices and rows.options.price_unit == "underlying"
    spot = float(rows.model.spot_or_one)
    prices = values.mid[rows.kept]
    vols = prices / (0.4 * spot * np.sqrt(expiry[rows.kept]))
    if spot < _LEAST_LEVEL or np.median(prices) >= 1 or vols.max() > _LEAST_VOL:
        return False
    if not rows.has("underlying_price"):
        raise rows.table.error(
            "these are too small, and so are not prices in the strike's unit; for premiums in units of the underlying "
            "give --price-unit underlying, for volatilities --quoted vol, or else --price-unit currency",
            column=values.column,
        )
    rows.note(f"premiums near {np.median(prices):.3g} are read in units of the underlying; --price-unit says otherwise")
    return True


def in_currency(
    rows: Rows, market: Market, expiry: np.ndarray, strike: np.ndarray, values: QuotedValues
) -> QuotedValues:
    """A premium in the underlying is the undiscounted price over the forward. A call less a put is then 1 - K/F."""
    forward = forwards(market.model, expiry)
    if not market.has_own_forwards and rows.options.forwards != "model":
        for time in np.unique(expiry[rows.kept]):
            calls, puts = (
                np.flatnonzero(rows.kept & (expiry == time) & (rows.types == side)) for side in ("call", "put")
            )
            shared, in_calls, in_puts = np.intersect1d(strike[calls], strike[puts], return_indices=True)
            if len(shared):
                forward[expiry == time] = np.median(
                    shared / (1 - values.mid[calls[in_calls]] + values.mid[puts[in_puts]])
                )
    worth = forward * discounts(market.model, expiry)
    return values._replace(bid=values.bid * worth, ask=values.ask * worth)
