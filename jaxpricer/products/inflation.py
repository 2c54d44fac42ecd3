"""Zero-coupon and year-on-year inflation products. Strikes are annual rates; swaps receive inflation."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import ClassVar

from jax import Array

from jaxpricer.core.fields import flag, number
from jaxpricer.core.ranges import POSITIVE, Range
from jaxpricer.core.types import ArrayLike, Numbers, namespace
from jaxpricer.products.product import Conflict, Legs, Payoff
from jaxpricer.products.schedule import Dated, PathProduct, Periodic

_RATE = Range(-1.0)


def _cap_and_floor(prefix: str) -> Mapping[str, Mapping[str, bool]]:
    return {f"{prefix}cap": {"is_cap": True}, f"{prefix}floor": {"is_cap": False}}


class _AtFixedRate(Dated):
    strike: Numbers = number(_RATE)

    @property
    def fixed_growth(self) -> Array:
        return (1 + self.strike) ** (self.expiry - self.start)

    def zero_coupon_legs(self, is_cap: ArrayLike) -> Legs:
        return Legs.single(
            expiry=self.expiry, strike=self.fixed_growth, is_call=is_cap, weight=self.notional, base=self.base
        )


class ZeroCouponCap(_AtFixedRate):
    """A cap pays `max(I(expiry) / base - (1 + strike)^(expiry - start), 0)` at its expiry; a floor the reverse.

    For a base that is yet to be fixed, use `Performance`.

    Args:
        strike: An annually compounded rate: 0.02 is 2%.
        start: Years from today; negative for a seasoned trade.
        expiry: Years from today.
        base: The index's fixing, which a seasoned trade must give. By default it is spot.
        is_cap: False for a floor.
        notional: In domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.ZeroCouponCap(strike=[0.01, 0.02, 0.03], expiry=10.0).shape
        (3,)
    """

    payoff: ClassVar[Payoff] = Payoff.OPTION
    trade_types = _cap_and_floor("zc_")

    is_cap: Numbers = flag(default=True)

    def legs(self) -> Legs:
        return self.zero_coupon_legs(self.is_cap)


class ZeroCouponSwap(_AtFixedRate):
    """Pays `I(expiry) / base - (1 + strike)^(expiry - start)` at its expiry.

    Args:
        strike: The fixed rate, annually compounded: 0.02 is 2%.
        start: Years from today; negative for a seasoned trade.
        expiry: Years from today.
        base: The index's fixing, which a seasoned trade must give. By default it is spot.
        notional: In domestic currency; negative to pay inflation.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.ZeroCouponSwap(strike=0.02, start=-2.0, expiry=3.0, base=95.0)
        ZeroCouponSwap(notional=1.0, expiry=3.0, start=-2.0, base=95.0, strike=0.02)
    """

    payoff: ClassVar[Payoff] = Payoff.SWAP
    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"zc_swap": {}}

    def legs(self) -> Legs:
        return self.zero_coupon_legs(is_cap=True)


class YearOnYearCap(Periodic, _AtFixedRate):
    """At the end of each period a cap pays `length * max(I(end) / I(begin) - 1 - strike, 0)`; a floor the reverse.

    Periods roll back from `expiry` to `start`, so a short one comes first. Those already paid are left out.

    Args:
        strike: The growth in a period: 0.02 is 2%.
        start: Years from today; negative for a seasoned trade.
        expiry: Years from today.
        period: In years.
        base: The fixing at which the running period began, which a seasoned trade must give. By default it is spot.
        is_cap: False for a floor.
        notional: In domestic currency.
        max_periods: The most periods of any trade. Give it only if the dates are traced.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.YearOnYearCap(strike=0.02, expiry=2.5).max_periods
        3
    """

    payoff: ClassVar[Payoff] = Payoff.OPTION
    trade_types = _cap_and_floor("yoy_")

    is_cap: Numbers = flag(default=True)

    def legs(self) -> Legs:
        return self.period_legs(strike=1 + self.strike, is_call=self.is_cap, weight=self.notional)


class YearOnYearSwap(Periodic, _AtFixedRate):
    """At the end of each period pays `length * (I(end) / I(begin) - 1 - strike)`. Periods are as for the cap.

    Args:
        strike: The fixed rate: 0.02 is 2%.
        start: Years from today; negative for a seasoned trade.
        expiry: Years from today.
        period: In years.
        base: The fixing at which the running period began, which a seasoned trade must give. By default it is spot.
        notional: In domestic currency; negative to pay inflation.
        max_periods: The most periods of any trade. Give it only if the dates are traced.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.YearOnYearSwap(strike=0.02, expiry=[5.0, 10.0]).max_periods
        10
    """

    payoff: ClassVar[Payoff] = Payoff.SWAP
    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"yoy_swap": {}}

    def legs(self) -> Legs:
        return self.period_legs(strike=1 + self.strike, is_call=True, weight=self.notional)


class LimitedPriceIndexSwap(PathProduct, _AtFixedRate):
    """At `expiry` pays the limited index less `(1 + strike)^(expiry - start)`. Only simulation prices it.

    The limited index is `accrued` times the product over the periods still to end of `I(end) / I(begin)`, each held
    between `(1 + floor)^length` and `(1 + cap)^length`.

    Args:
        strike: The fixed rate, annually compounded: 0.02 is 2%.
        start: Years from today; negative for a seasoned trade.
        expiry: Years from today.
        period: In years.
        floor: The least growth, as an annual rate.
        cap: The most growth, as an annual rate.
        accrued: For a seasoned swap, the limited index of the periods that have ended.
        base: The fixing at which the running period began, which a seasoned trade must give. By default it is spot.
        notional: In domestic currency; negative to pay inflation.
        max_periods: The most periods of any trade. Give it only if the dates are traced.

    Examples:
        >>> import jaxpricer as jp
        >>> float(jp.LimitedPriceIndexSwap(strike=0.02, expiry=10.0).cap)
        0.05
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"lpi_swap": {}}

    floor: Numbers = number(_RATE, default=0.0)
    cap: Numbers = number(_RATE, default=0.05)
    accrued: Numbers = number(POSITIVE, default=1.0)

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        yield Conflict(self.floor > self.cap, "floor", "must not be above the cap")

    def path_payoff(self, ratios: Array, lengths: Array) -> Array:
        least = (1 + self.floor[..., None]) ** lengths
        most = (1 + self.cap[..., None]) ** lengths
        limited = namespace(ratios, least, most).clip(ratios, least, most)
        return self.accrued * limited.prod(-1) - self.fixed_growth
