"""From FX quotes by delta to strikes, after Reiswich and Wystup (2010)."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxpricer.errors import InputError, unknown
from jaxpricer.numerics import black

_NORMAL = NormalDist()
_CHOICES = {"delta": ("spot", "forward"), "atm": ("delta-neutral", "forward"), "butterfly": ("smile", "market")}


class Expiry(NamedTuple):
    years: float
    forward: float
    foreign_discount: float


@dataclasses.dataclass(frozen=True, kw_only=True)
class DeltaConventions:
    """How an FX desk quotes. A `"market"` butterfly is the market strangle, which has one volatility for both legs."""

    delta: str = "spot"
    premium_adjusted: bool = False
    atm: str = "delta-neutral"
    butterfly: str = "smile"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(f"{name} convention", getattr(self, name), choices)

    def __str__(self) -> str:
        butterflies = "smile butterflies" if self.butterfly == "smile" else "market strangles"
        premium = "premium-adjusted" if self.premium_adjusted else "not premium-adjusted"
        return f"{self.delta} delta, {premium}, {self.atm} ATM, {butterflies}"

    def atm_strike(self, vol: float, expiry: Expiry) -> float:
        lean = 0 if self.atm == "forward" else -1 if self.premium_adjusted else 1
        return expiry.forward * math.exp(lean * vol**2 * expiry.years / 2)

    def strike(self, delta: float, vol: float, expiry: Expiry) -> float:
        """Of the call with this delta, or of the put if it is negative."""
        if not vol > 0:
            raise InputError(f"the volatility at delta {delta:g} comes to {vol:g}, but must be above 0")
        deviation, sign = vol * math.sqrt(expiry.years), math.copysign(1, delta)
        size = abs(delta) / (expiry.foreign_discount if self.delta == "spot" else 1)
        unreachable = InputError(f"no strike has the delta {delta:g} at {expiry.years:g} years; is it a forward delta?")
        if not self.premium_adjusted:
            if not 0 < size < 1:
                raise unreachable
            return expiry.forward * math.exp(deviation * (deviation / 2 - sign * _NORMAL.inv_cdf(size)))

        def excess(d2: float) -> float:
            return math.exp(-deviation * (d2 + deviation / 2)) * _NORMAL.cdf(sign * d2) - size

        # A call's adjusted delta has a peak, and the strike meant is the one above it.
        peak = _bisect(lambda d2: deviation * _NORMAL.cdf(d2) - _NORMAL.pdf(d2), -6, 8) if sign > 0 else 8
        if excess(peak) * excess(-8) > 0:
            raise unreachable
        return expiry.forward * math.exp(-deviation * (_bisect(excess, -8, peak) + deviation / 2))

    def smile(
        self, atm: float, wings: Mapping[float, tuple[float, float]], expiry: Expiry
    ) -> tuple[np.ndarray, np.ndarray]:
        """Strikes and volatilities, from each delta's risk reversal and butterfly: ATM, then a put and a call each."""

        def points(butterflies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            pairs = [(self.atm_strike(atm, expiry), atm)]
            for (delta, (reversal, _)), butterfly in zip(wings.items(), butterflies, strict=True):
                vols = {sign: atm + butterfly + sign * reversal / 2 for sign in (-1, 1)}
                pairs += [(self.strike(sign * delta, vol, expiry), vol) for sign, vol in vols.items()]
            return np.array(pairs)[:, 0], np.array(pairs)[:, 1]

        quoted = np.array([butterfly for _, butterfly in wings.values()])
        if self.butterfly == "smile" or not wings:
            return points(quoted)

        # The smile, a polynomial in the simple delta, must give each market strangle its price at its own strikes.
        signs, flat, root = np.tile([-1.0, 1.0], len(wings)), np.repeat(atm + quoted, 2), math.sqrt(expiry.years)
        deltas = signs * np.repeat(list(wings), 2)
        strikes = np.array([self.strike(delta, vol, expiry) for delta, vol in zip(deltas, flat, strict=True)])

        def simple_delta(strikes: np.ndarray) -> np.ndarray:
            return np.array([_NORMAL.cdf(math.log(expiry.forward / strike) / (atm * root)) for strike in strikes])

        def strangles(vols: np.ndarray) -> np.ndarray:
            return np.reshape(black.price(np.log(strikes / expiry.forward), vols * root, signs), (-1, 2)).sum(1)

        def miss(butterflies: np.ndarray) -> np.ndarray:
            knots, vols = points(butterflies)
            curve = np.linalg.solve(np.vander(simple_delta(knots)), vols)
            return strangles(np.polyval(curve, simple_delta(strikes))) / strangles(flat) - 1

        butterflies = quoted
        for _ in range(30):
            if abs(gap := miss(butterflies)).max() < 1e-11:
                return points(butterflies)
            slopes = np.array([miss(butterflies + step) - gap for step in 1e-7 * np.eye(len(wings))]).T / 1e-7
            butterflies = butterflies - np.linalg.solve(slopes, gap)
        raise InputError(f"no smile reprices the market strangles at {expiry.years:g} years")


def _bisect(function: Callable[[float], float], low: float, high: float) -> float:
    rises = function(high) > function(low)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if (function(middle) > 0) == rises else (middle, high)
    return low
