"""Zero-coupon and year-on-year inflation products. Strikes are annual rates; swaps receive inflation."""

from typing import Any, ClassVar

import numpy as np

from jaxpricer.errors import InputError
from jaxpricer.node import NON_NEGATIVE, POSITIVE, Range, Values, is_traced, namespace, number, static
from jaxpricer.products.product import Dated, Form, Legs

MAX_PERIODS = 5000
_RATE = Range(-1.0)
_INSTANT = 1e-9  # years: less is rounding


class _ZeroCoupon(Dated):
    strike: Values = number(_RATE)
    expiry: Values = number(NON_NEGATIVE)

    def _legs(self) -> Legs:
        fixed = (1 + self.strike) ** (self.expiry - self.start)
        return self._single_leg(None, self.expiry, fixed, getattr(self, "is_cap", True), self.base)


class ZeroCouponCap(_ZeroCoupon):
    """A cap pays `max(I(expiry) / base - (1 + strike)^(expiry - start), 0)`; a floor the reverse.

    `base` is spot unless given. For a base that is yet to be fixed, use `Performance`.
    """

    _form: ClassVar[Form] = Form("option")
    is_cap: Values = True


class ZeroCouponSwap(_ZeroCoupon):
    """Pays `I(expiry) / base - (1 + strike)^(expiry - start)`. `base` is spot unless given."""

    _form: ClassVar[Form] = Form("swap")


class _Periodic(Dated):
    """Periods roll back from the expiry, so a short one comes first. Those already paid are left out."""

    strike: Values = number(_RATE)
    expiry: Values = number(NON_NEGATIVE)
    period: Values = number(POSITIVE, default=1.0)
    max_periods: Any = static(default=None)

    def _check(self) -> None:
        super()._check()
        if is_traced(self.start, self.expiry, self.period):
            if self.max_periods is None:
                raise InputError("the dates are traced, so max_periods must give the largest number of periods")
            return
        needed = int(np.max(count_periods(self.start, self.expiry, self.period), initial=1))
        if needed > (self.max_periods or MAX_PERIODS):
            raise InputError(
                f"period gives {needed} periods, but at most {self.max_periods or MAX_PERIODS} are allowed"
            )
        self.__dict__["max_periods"] = self.max_periods or needed

    def _is_consistent(self) -> Values:
        return super()._is_consistent() & (count_periods(self.start, self.expiry, self.period) <= self.max_periods)

    def _legs(self) -> Legs:
        xp = namespace(self.start, self.expiry, self.period)
        start, expiry, period = self.start[..., None], self.expiry[..., None], self.period[..., None]
        back = np.expand_dims(np.arange(float(self.max_periods)), tuple(range(start.ndim - 1)))
        end, begin = expiry - back * period, expiry - (back + 1) * period
        if xp is np:  # so that equal periods of different trades are found equal
            end, begin = end.round(13), begin.round(13)
        begin = xp.where(begin < start + _INSTANT, start, xp.where(abs(begin) < _INSTANT, 0.0, begin))
        due = back < count_periods(start, expiry, period)
        terms = self._single_leg(None, None, 1 + self.strike, getattr(self, "is_cap", True), self.base)
        weight = terms.weight * xp.where(due, end - begin, 0.0)
        return terms._replace(start=xp.where(due, begin, 0.0), expiry=xp.where(due, end, 0.0), weight=weight)


def count_periods(start: Values, expiry: Values, period: Values) -> Values:
    """How many periods are yet to be paid."""
    xp = namespace(start, expiry, period)
    return xp.maximum(xp.ceil((expiry - xp.maximum(start, 0.0) - _INSTANT) / period), 1.0)


class YearOnYearCap(_Periodic):
    """At the end of each period a cap pays `length * max(I(end) / I(begin) - 1 - strike, 0)`; a floor the reverse.

    Periods roll back from `expiry` to `start`, so a short one comes first. A running period began at `base`.

    >>> YearOnYearCap(strike=0.02, expiry=2.5).max_periods
    3
    """

    _form: ClassVar[Form] = Form("option")
    is_cap: Values = True


class YearOnYearSwap(_Periodic):
    """At the end of each period pays `length * (I(end) / I(begin) - 1 - strike)`. Periods are as for the cap."""

    _form: ClassVar[Form] = Form("swap")


class LimitedPriceIndexSwap(_Periodic):
    """At `expiry` pays the limited index less `(1 + strike)^(expiry - start)`. Only simulation prices it.

    The limited index is `accrued` times the product over the periods still to end of `I(end) / I(begin)`, each held
    between `(1 + floor)^length` and `(1 + cap)^length`. For a seasoned swap, `accrued` is that of the earlier ones.
    """

    _form: ClassVar[Form] = Form("path")
    floor: Values = number(_RATE, default=0.0)
    cap: Values = number(_RATE, default=0.05)
    accrued: Values = number(POSITIVE, default=1.0)

    def _check(self) -> None:
        super()._check()
        if not is_traced(self.floor, self.cap) and np.any(self.floor > self.cap):
            raise InputError(f"floor is {self.floor}, but must be at most the cap, {self.cap}")

    def _is_consistent(self) -> Values:
        return super()._is_consistent() & (self.floor <= self.cap)

    def _payoff(self, ratios: Values) -> Values:
        """The amount paid, from each period's ratio. Periods run along the last axis."""
        lengths = self._with(notional=np.ones(np.shape(self.notional)))._legs().weight
        low, high = ((1 + limit[..., None]) ** lengths for limit in (self.floor, self.cap))
        limited = namespace(ratios, lengths).clip(ratios, low, high)
        return self.notional * (self.accrued * limited.prod(-1) - (1 + self.strike) ** (self.expiry - self.start))
