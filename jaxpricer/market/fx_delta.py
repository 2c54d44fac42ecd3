"""From an FX delta to a strike, after Reiswich and Wystup (2010)."""

import dataclasses
import math
from statistics import NormalDist
from typing import NamedTuple

from jaxpricer.core.errors import InputError, unknown

_NORMAL = NormalDist()
_CHOICES = {"delta": ("spot", "forward"), "atm": ("delta-neutral", "forward"), "butterfly": ("smile", "market")}
_FARTHEST_D2 = 8.0
_LONGEST_ROLL = 6.5 / 365  # by which a tenor's date may lie beyond its years


class FxExpiry(NamedTuple):
    """What a delta needs to know of the market at one expiry."""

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
    spot_delta_until: float = math.inf
    """In years. Later expiries are quoted by forward delta."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(f"{name} convention", getattr(self, name), choices)
        if not isinstance(self.spot_delta_until, int | float) or not self.spot_delta_until >= 0:
            raise InputError(f"spot_delta_until is {self.spot_delta_until!r}, but must be years or a tenor such as 1Y")
        if self.delta == "forward" and self.spot_delta_until < math.inf:
            raise InputError("the deltas are forward ones throughout, so spot_delta_until has no meaning")

    def __str__(self) -> str:
        butterflies = "smile butterflies" if self.butterfly == "smile" else "market strangles"
        premium = "premium-adjusted" if self.premium_adjusted else "not premium-adjusted"
        switch = f" to {self.spot_delta_until:g} years and then forward" if self.spot_delta_until < math.inf else ""
        return f"{self.delta} delta{switch}, {premium}, {self.atm} ATM, {butterflies}"

    def atm_strike(self, vol: float, expiry: FxExpiry) -> float:
        if self.atm == "forward":
            return expiry.forward
        half_variance = vol**2 * expiry.years / 2
        return expiry.forward * math.exp(-half_variance if self.premium_adjusted else half_variance)

    def strike(self, delta: float, vol: float, expiry: FxExpiry) -> float:
        """Of the call with this delta, or of the put if it is negative."""
        if not vol > 0:
            raise InputError(f"the volatility at delta {delta:g} comes to {vol:g}, but must be above 0")
        deviation = vol * math.sqrt(expiry.years)
        is_spot = self.delta == "spot" and expiry.years <= self.spot_delta_until + _LONGEST_ROLL
        forward_delta = delta / expiry.foreign_discount if is_spot else delta
        solve = _premium_adjusted_log_moneyness if self.premium_adjusted else _log_moneyness
        log_moneyness = solve(forward_delta, deviation)
        if log_moneyness is None:
            raise InputError(f"no strike has the delta {delta:g} at {expiry.years:g} years; is it a forward delta?")
        return expiry.forward * math.exp(log_moneyness)


def _log_moneyness(forward_delta: float, deviation: float) -> float | None:
    if not 0 < abs(forward_delta) < 1:
        return None
    d1 = math.copysign(1, forward_delta) * _NORMAL.inv_cdf(abs(forward_delta))
    return deviation * (deviation / 2 - d1)


def _premium_adjusted_log_moneyness(forward_delta: float, deviation: float) -> float | None:
    from scipy.optimize import brentq

    sign = math.copysign(1, forward_delta)

    def excess(d2: float) -> float:
        return math.exp(-deviation * (d2 + deviation / 2)) * _NORMAL.cdf(sign * d2) - abs(forward_delta)

    def slope_of_call_delta(d2: float) -> float:
        return _NORMAL.pdf(d2) - deviation * _NORMAL.cdf(d2)

    # A call's adjusted delta has a peak, and the strike meant is the one above it.
    highest = _FARTHEST_D2
    if sign > 0 and slope_of_call_delta(-6) > 0 > slope_of_call_delta(highest):
        highest = brentq(slope_of_call_delta, -6, highest, xtol=1e-15)
    if excess(highest) * excess(-_FARTHEST_D2) > 0:
        return None
    d2 = brentq(excess, -_FARTHEST_D2, highest, xtol=1e-15)
    return -deviation * (d2 + deviation / 2)
