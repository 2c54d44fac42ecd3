"""From an expiry's ATM, risk reversals and butterflies to strikes and volatilities.

A market strangle is one volatility for both legs, at the strikes which that volatility gives. The smile must give the
two legs the same total price, so its own butterflies depend on how it runs between its points.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.market.fx_delta import DeltaConventions, FxExpiry
from jaxpricer.numerics import black
from jaxpricer.runtime import kernel

_REPRICED = 1e-9  # of a strangle's price
_LEAST_VOL = 1e-4
_NO_SMILE = 1e3  # the miss of an iterate that has no strikes


class WingQuote(NamedTuple):
    delta: float
    risk_reversal: float
    butterfly: float


class Smile(NamedTuple):
    """At the money, and then a put and a call for each wing."""

    strikes: np.ndarray
    vols: np.ndarray
    interpolation: str | None = None
    """That on which it reprices the market strangles."""


class _Quoted(NamedTuple):
    atm: float
    wings: Sequence[WingQuote]
    expiry: FxExpiry
    conventions: DeltaConventions

    def smile(self, butterflies: np.ndarray, with_skew: bool = True) -> Smile:
        strikes = [self.conventions.atm_strike(self.atm, self.expiry)]
        vols = [self.atm]
        for wing, butterfly in zip(self.wings, butterflies, strict=True):
            for sign in (-1, 1):
                vols.append(self.atm + butterfly + (sign * wing.risk_reversal / 2 if with_skew else 0))
                strikes.append(self.conventions.strike(sign * wing.delta, vols[-1], self.expiry))
        return Smile(np.array(strikes), np.array(vols))

    def prices(self, strikes: np.ndarray, vols: np.ndarray, signs: np.ndarray) -> np.ndarray:
        return np.asarray(_black(np.log(strikes / self.expiry.forward), vols * math.sqrt(self.expiry.years), signs))


@kernel()
def _black(x: np.ndarray, deviation: np.ndarray, sign: np.ndarray) -> Array:
    return black.price(x, deviation, sign)


_Interpolation = Callable[[_Quoted, Smile, np.ndarray], np.ndarray]


def _polynomial_in_delta(quoted: _Quoted, smile: Smile, strikes: np.ndarray) -> np.ndarray:
    """Reiswich and Wystup's (2010) parabola in the simple delta, of higher degree for more wings."""
    from scipy.special import ndtr

    def simple_delta(strikes: np.ndarray) -> np.ndarray:
        return ndtr(np.log(quoted.expiry.forward / strikes) / (quoted.atm * math.sqrt(quoted.expiry.years)))

    return np.polyval(np.linalg.solve(np.vander(simple_delta(smile.strikes)), smile.vols), simple_delta(strikes))


def _spline_in_log_strike(_: _Quoted, smile: Smile, strikes: np.ndarray) -> np.ndarray:
    """Natural, and so straight beyond its ends."""
    from scipy.interpolate import CubicSpline

    order = np.argsort(smile.strikes)
    spline = CubicSpline(np.log(smile.strikes[order]), smile.vols[order], bc_type="natural")
    inside = np.clip(np.log(strikes), spline.x[0], spline.x[-1])
    return spline(inside) + spline(inside, 1) * (np.log(strikes) - inside)


def _lines_in_log_strike(_: _Quoted, smile: Smile, strikes: np.ndarray) -> np.ndarray:
    from scipy.interpolate import make_interp_spline

    order = np.argsort(smile.strikes)
    return make_interp_spline(np.log(smile.strikes[order]), smile.vols[order], k=1)(np.log(strikes))


USUAL_INTERPOLATION = "a polynomial in delta"
_INTERPOLATIONS: dict[str, _Interpolation] = {
    USUAL_INTERPOLATION: _polynomial_in_delta,
    "a natural cubic spline in log strike": _spline_in_log_strike,
    "straight lines in log strike": _lines_in_log_strike,
}


def smile_from_quotes(atm: float, wings: Sequence[WingQuote], expiry: FxExpiry, conventions: DeltaConventions) -> Smile:
    """For market strangles, on the first interpolation that reprices them with no arbitrage, or else at all."""
    quoted = _Quoted(atm, wings, expiry, conventions)
    butterflies = np.array([wing.butterfly for wing in wings])
    if conventions.butterfly == "smile" or not wings:
        return quoted.smile(butterflies)
    strangles = quoted.smile(butterflies, with_skew=False)
    repricing = []
    for name, interpolate in _INTERPOLATIONS.items():
        smile = _reprice_strangles(quoted, strangles, interpolate)
        if smile is None:
            continue
        repricing.append(smile._replace(interpolation=name))
        if _is_free_of_arbitrage(quoted, smile, strangles.strikes[1:], interpolate):
            return repricing[-1]
    if not repricing:
        raise InputError(
            f"no smile reprices the market strangles at {expiry.years:g} years together with their risk reversals "
            f"(tried: {'; '.join(_INTERPOLATIONS)}); check the quotes, and whether they are smile butterflies"
        )
    return repricing[0]


def _reprice_strangles(quoted: _Quoted, strangles: Smile, interpolate: _Interpolation) -> Smile | None:
    from scipy.optimize import least_squares

    legs = strangles.strikes[1:]
    signs = np.tile([-1.0, 1.0], len(quoted.wings))

    def strangle_prices(vols: np.ndarray) -> np.ndarray:
        return quoted.prices(legs, vols, signs).reshape(-1, 2).sum(1)

    wanted = strangle_prices(strangles.vols[1:])

    def misses(butterflies: np.ndarray) -> np.ndarray:
        try:
            vols = interpolate(quoted, quoted.smile(butterflies), legs)
        except (ValueError, np.linalg.LinAlgError):  # no strike has such a delta, or two points coincide
            return np.full(len(wanted), _NO_SMILE)
        return strangle_prices(vols) / wanted - 1

    # Bounds keep every iterate's volatilities positive. A steep smile's own butterflies lie well above the quoted.
    skews = np.array([abs(wing.risk_reversal) for wing in quoted.wings])
    lowest = _LEAST_VOL - quoted.atm + skews / 2
    for lift in (0.0, 0.1, 0.3):
        start = np.maximum(strangles.vols[1::2] - quoted.atm + lift * skews, lowest + _LEAST_VOL)
        solution = least_squares(misses, start, bounds=(lowest, np.inf), xtol=1e-14, ftol=None, gtol=None, max_nfev=60)
        if abs(solution.fun).max() < _REPRICED:
            smile = quoted.smile(solution.x)
            if (interpolate(quoted, smile, legs) > 0).all():
                return smile
    return None


def _is_free_of_arbitrage(quoted: _Quoted, smile: Smile, legs: np.ndarray, interpolate: _Interpolation) -> bool:
    """Whether calls fall and are convex through the smile's points and the strangles' legs."""
    strikes = np.sort(np.concatenate([smile.strikes, legs]))
    calls = quoted.prices(strikes, interpolate(quoted, smile, strikes), np.ones(len(strikes)))
    is_distinct = np.append(True, np.diff(strikes) > 1e-6 * strikes[1:])
    slopes = np.diff(calls[is_distinct]) / np.diff(strikes[is_distinct] / quoted.expiry.forward)
    return bool((np.diff([-1, *slopes, 0]) > -1e-9).all())
