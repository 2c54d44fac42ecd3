"""What a fit took as given, and when that is the true cause of its trouble."""

import itertools

import numpy as np

from calibration.quotes import Quotes
from calibration.quotes.curves import forwards
from jaxpricer import Hybrid, Model
from jaxpricer.core import value_at

_MOST_OF_THE_VARIANCE = 0.8
_STEPS = 1000


def correlations_left_out(model: Model) -> list[str]:
    """Among the index and the rate factors. One that is given as 0 was meant."""
    if not isinstance(model, Hybrid):
        return []
    given = {frozenset(pair) for pair in model.correlation.pairs}
    motions = [name for name in model.brownian_motions if name != "vol"]
    left = [".".join(pair) for pair in itertools.combinations(motions, 2) if frozenset(pair) not in given]
    if not left:
        return []
    return [f"these correlations were not given, and are left at 0: {', '.join(left)}. Long expiries depend on them"]


def variance_from_rates(model: Model, quotes: Quotes) -> str | None:
    """Where the rate factors alone add most of the variance that the quotes add from one expiry to the next."""
    if not isinstance(model, Hybrid) or not model.factors or quotes.vol is None:
        return None
    expiries = np.unique(quotes.expiry)
    distance = abs(np.log(quotes.strike / forwards(model, quotes.expiry)))
    at_the_money = [np.where(quotes.expiry == expiry, distance, np.inf).argmin() for expiry in expiries]
    from_rates = np.diff([_variance_of_the_bonds(model, expiry) for expiry in expiries], prepend=0.0)
    quoted = np.diff(expiries * quotes.vol[at_the_money] ** 2, prepend=0.0)
    is_most = (quoted > 0) & (from_rates > _MOST_OF_THE_VARIANCE * quoted)
    if not is_most.any():
        return None
    remedy = "check the rates' volatilities and their correlations with the index"
    if model.domestic.factors and model.foreign.factors:
        remedy = "a higher correlation between the two rates, as in correlation.d1.f1 = 0.6, lowers it"
    return (
        f"The rates alone give up to {(from_rates[is_most] / quoted[is_most]).max():.0%} of the variance that the "
        f"quotes add on the way to {', '.join(f'{expiry:.3g}' for expiry in expiries[is_most])} years; {remedy}"
    )


def _variance_of_the_bonds(model: Hybrid, expiry: float) -> float:
    """That which they give the log of the forward. It is a rough sum in NumPy, so that a notice compiles nothing."""
    step = expiry / _STEPS
    times = (np.arange(_STEPS) + 0.5) * step
    loadings = {}
    for side, sign in (("domestic", 1), ("foreign", -1)):
        for number, factor in enumerate(getattr(model, side).factors, 1):
            exposure = step * np.exp(-float(factor.mean_reversion) * times).cumsum()[::-1]
            loadings[f"{side[0]}{number}"] = sign * np.asarray(value_at(factor.sigma, times)) * exposure
    variance = sum(own @ own for own in loadings.values())
    for (first, second), correlation in model.correlation.as_dict().items():
        if first in loadings and second in loadings:
            variance += 2 * float(correlation) * loadings[first] @ loadings[second]
    return float(step * variance)
