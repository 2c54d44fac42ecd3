"""What should make a user wary of a fitted leverage, and the quotes that none can reach."""

import numpy as np

from calibration.fitting import assumptions, notices
from calibration.fitting.leverage.descent import BOUNDS, Descent
from calibration.fitting.leverage.smiles import Smiles
from calibration.fitting.result import Fit
from calibration.quotes import Quotes
from calibration.quotes.kind import name_some

_NOTABLE_MISS = 1e-3
_NO_LEVERAGE = np.log(1e-4)


def cautions(quotes: Quotes, descent: Descent, lost: np.ndarray, outliers: np.ndarray, interrupted: bool) -> list[str]:
    found = notices.on_quotes(quotes, lost, outliers)
    if interrupted:
        found.append(notices.INTERRUPTED)
    elif not descent.is_settled:
        found.append("the leverage did not settle; try a higher smoothness, or filter out the far strikes")
    if descent.on_bounds().any():
        slices = np.unique(np.searchsorted(descent.knots.edges, np.flatnonzero(descent.on_bounds()), "right") - 1)
        ends = ", ".join(f"{end:.4g}" for end in descent.knots.ends[slices])
        cause = assumptions.variance_from_rates(descent.unlevered, quotes)
        found.append(
            f"the leverage ended on its bounds of {BOUNDS[0]:g} and {BOUNDS[1]:g} in the slices up to {ends} years, so "
            "the quotes there ask for more than it can give. "
            + (cause or "Check them for arbitrage, or try a higher smoothness")
        )
    return found


def beyond_reach(fit: Fit, descent: Descent, smiles: Smiles) -> list[str]:
    """Quotes below the volatility that is left with no leverage at all, or with none in their own slice."""
    quotes = smiles.quotes
    assert fit.model_vol_error is not None
    is_missed = (fit.errors > _NOTABLE_MISS + 3 * fit.model_vol_error) & (quotes.weight > 0)
    if not is_missed.any():
        return []

    def is_below(point: np.ndarray) -> np.ndarray:
        floor = smiles.roughly(descent.model_at(point))
        return is_missed & (fit.market_vol < floor.vol - 2 * floor.standard_error)

    below_rates = is_below(np.full(len(descent.point), _NO_LEVERAGE))
    below_earlier = np.zeros(len(quotes), bool)
    slices = descent.knots.slice_of(quotes.expiry)
    for own in np.unique(slices[is_missed & ~below_rates & (slices > 0)]):
        is_earlier = np.arange(len(descent.point)) < descent.knots.edges[own]
        below_earlier |= is_below(np.where(is_earlier, descent.point, _NO_LEVERAGE)) & (slices == own)

    rest = "the rates" if descent.unlevered.jumps is None else "the rates and the jumps"
    causes = [
        (below_rates, f"{rest} alone give", "Check those quotes, the rates' volatilities and their correlations"),
        (below_earlier & ~below_rates, "the earlier expiries leave them with", "Check them against those expiries"),
    ]
    return [
        f"{is_named.sum()} of the quotes need less variance than {cause}, and are fitted as nearly as can be: "
        f"{name_some(quotes.kind, np.flatnonzero(is_named))}. {remedy}"
        for is_named, cause, remedy in causes
        if is_named.any()
    ]
