"""Prices of American options, as those of the Europeans that have the same constant volatility."""

import numpy as np

from calibration.files.forwards import Market, market_from_parity, near_the_money
from calibration.files.rows import Rows
from calibration.files.values import QuotedValues
from calibration.quotes.curves import discounts, forwards
from calibration.quotes.vanillas import unit_prices
from jaxpricer import American, Model, black_implied_vol
from jaxpricer.engines.contract_book import flattened
from jaxpricer.engines.grid.implied import implied_vols
from jaxpricer.models.model import escrowed_dividends, why_no_transform

_MOST_TURNS = 12
_ROUGH = 3e-3  # of a price
_CLEAR = 3  # errors
_SETTLED = 2e-5  # of the forward, for the root of a year


def early_exercise(
    rows: Rows, market: Model, expiry: np.ndarray, strike: np.ndarray, price: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """What that right adds to each chosen price: NaN where no volatility gives it, and 0 for the others."""
    if reason := why_no_transform(market.without_leverage()):
        raise rows.table.error(f"--exercise american needs escrowed dividends, but {reason.partition(', so')[0]}")
    premium = np.zeros(len(price))
    if not chosen.any():
        return premium
    expiry, strike, price, is_call = expiry[chosen], strike[chosen], price[chosen], rows.types[chosen] == "call"
    dividends = escrowed_dividends(market)
    escrow = 0.0 if dividends is None else dividends.to_come(expiry, market.log_carry)
    forward, level, discount = (
        forwards(market, expiry) - escrow,
        np.maximum(strike - escrow, 1e-9),
        discounts(market, expiry),
    )
    terms = {"forward": forward, "strike": level, "expiry": expiry, "discount": discount, "is_call": is_call}
    options = flattened(American(strike=strike, expiry=expiry, is_call=is_call))
    vol, _, error = implied_vols(market, options, price, np.asarray(black_implied_vol(price, **terms).vol))
    european = forward * discount * unit_prices(np.nan_to_num(vol, nan=1.0), level / forward, expiry, is_call)
    # Far out of the money the right is worth next to nothing, and the grid's error is a large share of the price.
    is_unseen = (abs(error) > _ROUGH * price) & (price - european < _CLEAR * abs(error))
    premium[chosen] = np.where(np.isnan(vol), np.nan, np.where(is_unseen, 0.0, np.maximum(price - european, 0)))
    return premium


def market_from_american_parity(rows: Rows, expiry: np.ndarray, strike: np.ndarray, values: QuotedValues) -> Market:
    """Parity holds once early exercise is taken out, whose value depends on the forward in its turn."""
    notices = list(rows.account.notices)
    is_paired = near_the_money(rows, expiry, strike, values.mid)
    market = Market(rows.model, False)
    for _ in range(_MOST_TURNS):
        rows.account.notices[:] = notices  # those of the last turn stand
        before = forwards(market.model, expiry)
        premium = early_exercise(rows, market.model, expiry, strike, values.mid, is_paired)
        market = market_from_parity(
            rows, expiry, strike, np.where(is_paired, values.mid - premium, np.nan), values.column
        )
        if (abs(forwards(market.model, expiry) / before - 1) <= _SETTLED * np.sqrt(abs(expiry)))[rows.kept].all():
            return market
    raise rows.table.error("no forwards agree with these prices as American ones; give them, with --forwards model")
