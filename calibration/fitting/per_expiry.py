"""A model for each expiry."""

import functools
from collections.abc import Callable

import numpy as np

from calibration.fitting.result import Fit
from calibration.quotes import Quotes

Progress = Callable[[str], None]


def per_expiry(quotes: Quotes, fit_to: Callable[[Quotes, Progress], Fit], progress: Progress) -> Fit:
    """After an interruption, the expiries that were not reached have no volatility, and count as such."""
    slices: dict[float, Fit] = {}
    market_vol, model_vol, model_price = np.full((3, len(quotes)), np.nan)
    outliers: list[int] = []
    interrupted = False
    for expiry in np.unique(quotes.expiry[quotes.weight > 0]).tolist():
        rows = np.flatnonzero(quotes.expiry == expiry)
        try:
            part = fit_to(quotes._subset(rows), functools.partial(_tell_of_expiry, progress, expiry))
        except KeyboardInterrupt:
            if not slices:
                raise
            interrupted = True
            break
        slices[expiry] = part
        market_vol[rows] = part.market_vol
        model_vol[rows] = part.model_vol
        model_price[rows] = part.model_price
        outliers += rows[list(part.outliers)].tolist()
        if interrupted := part.interrupted:
            break
    return Fit(
        model=None,
        quotes=quotes,
        market_vol=market_vol if quotes.vol is None else quotes.vol,
        model_vol=model_vol,
        model_price=model_price,
        converged=not interrupted and all(part.converged for part in slices.values()),
        iterations=sum(part.iterations for part in slices.values()),
        outliers=tuple(sorted(outliers)),
        interrupted=interrupted,
        slices=slices,
        notices=tuple(f"expiry {expiry:.4g}: {notice}" for expiry, part in slices.items() for notice in part.notices),
    )


def _tell_of_expiry(progress: Progress, expiry: float, text: str) -> None:
    progress(f"expiry {expiry:.4g}: {text}")
