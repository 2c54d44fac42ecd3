"""The power reverse dual currency swap."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import Role, number
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxpricer.core.types import Numbers, Values, is_traced
from jaxpricer.products.contract import Contract, Event, Memory, dates_back_from, few_periods
from jaxpricer.products.market import NEVER, Market
from jaxpricer.products.options import European
from jaxpricer.products.product import Conflict

_ROUNDING = 1e-9


class _Note(NamedTuple):
    earned: Array
    """The coupons so far, whatever the target."""
    within_target: Array
    within_barrier: Array
    floating: Array
    """The coupon that is due next."""


class PowerReverseDual(Contract):
    """A PRDC swap. Each period it pays its length times `gearing (I / strike - 1)+`, less the domestic floating rate.

    It ends after the coupon at which the index is above `upper`, or the coupons reach `target`, or their payer cancels.
    Periods roll back from the expiry, so a short one comes first. The note is this swap plus its notional.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        gearing: A rate: 0.1 is 10%.
        period: In years.
        cap: The highest rate of a coupon. By default there is none, nor any of the next three.
        upper: The barrier, in the unit of the spot.
        target: For the coupons' sum, as a share of the notional. The last is cut to meet it.
        callable_from: The years from which the coupons' payer may cancel, after each coupon.
        floor: The lowest rate of a coupon.
        funding_spread: A rate that is added to the floating one.
        exchange_rate: If it runs to its expiry, it then pays 1 for `1 / exchange_rate` of the foreign currency. By
            default no notionals are exchanged.
        notional: In domestic currency; negative to pay the coupons.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.PowerReverseDual(strike=80.0, expiry=30.0, gearing=0.1, callable_from=[1.0, 5.0]).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"prdc": {}}
    holder_exercises: ClassVar[bool] = False
    date_terms: ClassVar[tuple[str, ...]] = ("expiry", "callable_from")
    stepping_terms: ClassVar[tuple[str, ...] | None] = ("strike", "gearing", "cap", "floor", "upper", "funding_spread")

    strike: Numbers = number(POSITIVE, role=Role.INDEX_LEVEL)
    expiry: Numbers = number(POSITIVE, role=Role.TIME)
    gearing: Numbers = number(NON_NEGATIVE)
    period: Numbers = number(POSITIVE, default=1.0, role=Role.TIME)
    cap: Numbers = number(NON_NEGATIVE, default=NEVER)
    upper: Numbers = number(POSITIVE, default=NEVER, role=Role.INDEX_LEVEL)
    target: Numbers = number(POSITIVE, default=NEVER)
    callable_from: Numbers = number(NON_NEGATIVE, default=NEVER, role=Role.TIME)
    floor: Numbers = number(Range(0.0, 1.0), default=0.0)
    funding_spread: Numbers = number(Range(-0.2, 0.2), default=0.0)
    exchange_rate: Numbers = number(POSITIVE, default=NEVER, role=Role.INDEX_LEVEL)

    def conflicts(self) -> Iterator[Conflict]:
        yield few_periods(self.expiry, self.period)
        is_late = (self.callable_from > self.expiry) & (self.callable_from < NEVER)
        yield Conflict(is_late, "callable_from", "must not be after the expiry")
        yield Conflict(self.floor > self.cap, "floor", "must not be above the cap")

    def dates(self) -> Values:
        return dates_back_from(self.expiry, self.period)

    def may_be_exercised(self) -> bool:
        return is_traced(self.callable_from) or bool(np.any(self.callable_from < self.expiry))

    def start(self, market: Market) -> _Note:
        one = jnp.ones_like(market.discount)
        return _Note(0 * one, one, one, market.next_floating_coupon)

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Note)
        rate = jnp.clip(self.gearing * (market.index / self.strike - 1), self.floor, self.cap)
        earned = memory.earned + rate * market.accrual
        coupon = jnp.minimum(earned, self.target) - jnp.minimum(memory.earned, self.target)
        note = _Note(
            earned,
            within_target=1 - market.reaches(earned, self.target - _ROUNDING),
            within_barrier=memory.within_barrier * (1 - market.is_above(self.upper)),
            floating=market.next_floating_coupon,
        )
        is_callable = (market.time >= self.callable_from - _ROUNDING) & ~market.is_last
        funding = memory.floating + self.funding_spread * market.accrual
        exchange = jnp.where(market.is_last & (self.exchange_rate < NEVER), market.index / self.exchange_rate - 1, 0.0)
        return Event(
            pays=memory.within_barrier * (coupon + memory.within_target * (exchange - funding)),
            memory=note,
            exercise=0.0,
            may_exercise=is_callable & (self.chance_running(note) > 0),
            regressors=(jnp.where(self.target < NEVER, earned, 0.0),),
        )

    def chance_running(self, memory: Memory) -> Array:
        assert isinstance(memory, _Note)
        return memory.within_barrier * memory.within_target

    def scale(self, spot: Values | float) -> float:
        return 1.0

    def control(self) -> European:
        dates = self.dates()
        amounts = (self.gearing / self.strike)[..., None] * np.diff(dates, prepend=0.0)
        return European(strike=self.strike[..., None], expiry=dates, notional=amounts)
