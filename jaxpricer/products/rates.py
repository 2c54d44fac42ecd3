"""Swaptions, and caps and floors on the domestic interest rate. Each is some options to enter swaps."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import Role, flag, number
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxpricer.core.types import Numbers, OptionalNumbers, Values, namespace
from jaxpricer.products.product import Conflict, Legs, Payoff, Product
from jaxpricer.products.schedule import InPeriods

RATE = Range(-0.5, 1.0)
"""A larger one is a percentage, typed without its sign."""


class SwapOptions(NamedTuple):
    """Each may be exercised at its expiry, into a swap of the floating rate for `strike`.

    The arrays broadcast to the product's shape and one more axis, for its options. `dates` and `accruals` have
    another, for the periods. Unused options have no notional, and unused periods no length.
    """

    expiry: Values
    """Negative if the rate has been fixed."""
    dates: Values
    """The start, and then each payment of the fixed leg."""
    accruals: Values
    strike: Values
    sign: Values
    """1 for the right to pay the strike, and -1 to receive it. With 0 it is paid, by no choice."""
    notional: Values
    fixing: Values
    """The floating rate, where it has been fixed."""
    floating: Values | None = None
    """Along two last axes, each floating period's start, end and payment. By default, the neighbours in `dates`."""


class RateProduct(Product):
    """A product on the domestic rates alone. A subclass writes `swap_options` in place of `legs`."""

    payoff: ClassVar[Payoff] = Payoff.RATES
    has_implied_vol: ClassVar[bool] = True

    @abc.abstractmethod
    def swap_options(self) -> SwapOptions:
        """Its terms as options on swaps. Every field has the product's rank here, and may be traced."""

    def legs(self) -> Legs:
        raise InputError(f"{type(self).__name__} depends on interest rates alone, and has no legs on the index")


class Swaption(RateProduct, InPeriods):
    """The right, at its expiry, to enter a domestic swap that pays (or receives) the fixed rate `strike`.

    The swap starts at the expiry. Its periods roll back from its end, so a short one comes first.

    Args:
        strike: The fixed rate, simple for each period: 0.03 is 3%.
        expiry: Years from today.
        tenor: The swap's length, in years.
        period: Of both legs, in years.
        is_payer: False for a receiver.
        notional: In domestic currency.
        max_periods: The most periods of any trade. Give it only if the tenor or the period is traced.

    Examples:
        >>> import jaxpricer as jp
        >>> rates = jp.Rates(rate=0.04, factors=[jp.Factor(mean_reversion=0.03, sigma=0.01)])
        >>> round(float(jp.price(rates, jp.Swaption(strike=0.04, expiry=1.0, tenor=5.0))), 8)
        0.01803011
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {
        "payer_swaption": {"is_payer": True},
        "receiver_swaption": {"is_payer": False},
    }

    strike: Numbers = number(RATE)
    expiry: Numbers = number(NON_NEGATIVE, role=Role.TIME)
    tenor: Numbers = number(POSITIVE, role=Role.TIME)
    is_payer: Numbers = flag(default=True)

    def years_to_pay(self) -> Array:
        return self.tenor

    def swap_options(self) -> SwapOptions:
        xp = namespace(self)
        periods = self.periods(0 * self.tenor, self.tenor)
        ends = xp.where(periods.is_due, periods.end, 0.0)[..., ::-1]
        since_expiry = xp.concatenate([0 * ends[..., :1], ends], -1)[..., None, :]
        return SwapOptions(
            expiry=self.expiry[..., None],
            dates=self.expiry[..., None, None] + since_expiry,
            accruals=xp.diff(since_expiry, axis=-1),
            strike=self.strike[..., None],
            sign=xp.where(self.is_payer, 1.0, -1.0)[..., None],
            notional=self.notional[..., None],
            fixing=0 * self.strike[..., None],
        )


class OnFloatingPeriods(RateProduct, InPeriods):
    """A product on the floating rate of each period from `start` to `expiry`."""

    strike: Numbers = number(RATE)
    expiry: Numbers = number(NON_NEGATIVE, role=Role.TIME)
    start: Numbers = number(default=0.0, role=Role.TIME)
    fixing: OptionalNumbers = number(RATE, default=None)

    def years_to_pay(self) -> Array:
        return self.expiry - namespace(self.start).maximum(self.start, 0.0)

    def conflicts(self) -> Iterator[Conflict]:
        yield Conflict(self.start > self.expiry, "start", "must not be after the expiry")
        if self.fixing is None:
            yield Conflict(self.start < 0, "start", "it is in the past, so fixing must give the running period's rate")
        yield from super().conflicts()

    def _period_options(self, sign: Values) -> SwapOptions:
        xp = namespace(self)
        periods = self.periods(self.start, self.expiry)
        begin = xp.where(periods.is_due, periods.begin, 0.0)
        end = xp.where(periods.is_due, periods.end, 0.0)
        return SwapOptions(
            expiry=begin,
            dates=xp.stack([begin, end], -1),
            accruals=(end - begin)[..., None],
            strike=self.strike[..., None],
            sign=sign[..., None],
            notional=self.notional[..., None] * periods.is_due,
            fixing=(0 * self.strike if self.fixing is None else self.fixing)[..., None],
        )


class RateCap(OnFloatingPeriods):
    """At the end of each period a cap pays `length * max(rate - strike, 0)`; a floor the reverse.

    The rate is the domestic simple one for the period, fixed at its start. Periods roll back from `expiry` to `start`,
    so a short one comes first, and those already paid are left out. With a start of 0 the first rate is today's.

    Args:
        strike: 0.03 is 3%.
        start: Years from today; negative for a seasoned trade.
        expiry: The end of the last period, in years from today.
        period: In years.
        fixing: The rate of the running period, which a seasoned trade must give.
        is_cap: False for a floor.
        notional: In domestic currency.
        max_periods: The most periods of any trade. Give it only if the dates are traced.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.RateCap(strike=0.03, start=0.25, expiry=5.0, period=0.25).max_periods
        19
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {
        "rate_cap": {"is_cap": True},
        "rate_floor": {"is_cap": False},
    }

    is_cap: Numbers = flag(default=True)

    def swap_options(self) -> SwapOptions:
        return self._period_options(namespace(self).where(self.is_cap, 1.0, -1.0))


class InterestRateSwap(OnFloatingPeriods):
    """At the end of each period a payer's swap pays `length * (rate - strike)`, with the periods of a `RateCap`.

    Args:
        strike: The fixed rate: 0.03 is 3%.
        start: Years from today; negative for a seasoned trade.
        expiry: The end of the last period, in years from today.
        period: Of both legs, in years.
        fixing: The rate of the running period, which a seasoned trade must give.
        is_payer: False to receive the fixed rate.
        notional: In domestic currency.
        max_periods: The most periods of any trade. Give it only if the dates are traced.

    Examples:
        >>> import jaxpricer as jp
        >>> round(float(jp.price(jp.Rates(rate=0.0), jp.InterestRateSwap(strike=0.01, expiry=5.0))), 10)
        -0.05
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {
        "payer_swap": {"is_payer": True},
        "receiver_swap": {"is_payer": False},
    }
    has_implied_vol: ClassVar[bool] = False
    stepping_terms: ClassVar[tuple[str, ...] | None] = ("notional", "strike")

    is_payer: Numbers = flag(default=True)

    def swap_options(self) -> SwapOptions:
        xp = namespace(self)
        coupons = self._period_options(0 * self.strike)
        notional = coupons.notional * xp.where(self.is_payer, 1.0, -1.0)[..., None]
        return coupons._replace(expiry=xp.minimum(coupons.expiry, 0), notional=notional)
