"""Strips of payments that end by themselves, at a target or at a barrier."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.fields import Role, choice, flag, number
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE, Range
from jaxpricer.core.types import Numbers, Values, namespace
from jaxpricer.products.contract import Event, Memory, PeriodicContract, options_at_expiry
from jaxpricer.products.market import Market
from jaxpricer.products.options import European
from jaxpricer.products.product import Conflict
from jaxpricer.products.rainbows import MOST_UNDERLYINGS

_LAST_GAINS = ("capped", "full", "none")
_ROUNDING = 1e-9


class _GearedForwards(PeriodicContract):
    strike: Numbers = number(POSITIVE, role=Role.INDEX_LEVEL)
    gearing: Numbers = number(NON_NEGATIVE, default=1.0)

    def _gain_and_loss(self, market: Market, sign: Array | float) -> tuple[Array, Array]:
        difference = sign * (market.index - self.strike)
        return jnp.maximum(difference, 0), self.gearing * jnp.maximum(-difference, 0)

    def scale(self, spot: Values | float) -> Values:
        return namespace(spot, self.strike).maximum(spot, self.strike)


class _Target(NamedTuple):
    gained: Array
    """So far, whatever the target."""
    running: Array


class TargetRedemptionForward(_GearedForwards):
    """A TARF. Each period a purchase pays `max(I - strike, 0) - gearing * max(strike - I, 0)`, and a sale the mirror.

    It ends with the period in which the sum of its gains reaches the target.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        target: For the gains on a unit of notional, in the unit of the spot.
        gearing: Of the losses.
        last_gain: That which reaches the target is "capped" to meet it, or paid in "full", or "none" is paid.
        buys: False for a sale.
        notional: In units of the index, for each period.

    Examples:
        >>> import jaxpricer as jp
        >>> terms = {"strike": 1.1, "expiry": 1.0, "period": 1 / 12, "target": 0.1}
        >>> jp.TargetRedemptionForward(last_gain=["full", "none"], **terms).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"tarf_buy": {"buys": True}, "tarf_sell": {"buys": False}}
    stepping_terms: ClassVar[tuple[str, ...]] = ("notional", "strike", "gearing")

    target: Numbers = number(POSITIVE, role=Role.INDEX_LEVEL)
    last_gain: Numbers = choice(_LAST_GAINS, default="capped")
    buys: Numbers = flag(default=True)

    def start(self, market: Market) -> _Target:
        return _Target(jnp.zeros_like(market.log_index), jnp.ones_like(market.log_index))

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Target)
        gain, loss = self._gain_and_loss(market, jnp.where(self.buys, 1.0, -1.0))
        gained = memory.gained + gain
        running = 1 - market.reaches(gained, self.target * (1 - _ROUNDING))
        capped = jnp.minimum(gained, self.target) - jnp.minimum(memory.gained, self.target)
        whole = gain * jnp.where(self.last_gain == _LAST_GAINS.index("full"), memory.running, running)
        paid = jnp.where(self.last_gain == _LAST_GAINS.index("capped"), capped, whole)
        return Event(paid - memory.running * loss, _Target(gained, running))

    def chance_running(self, memory: Memory) -> Array:
        assert isinstance(memory, _Target)
        return memory.running

    def control(self) -> European:
        return European(strike=self.strike[..., None], expiry=self.dates(), is_call=~self.buys[..., None])


class Accumulator(_GearedForwards):
    """Each period it pays `max(I - strike, 0) - gearing * max(strike - I, 0)`, until a fixing at or above `upper`.

    That fixing pays nothing.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        upper: The barrier, in the unit of the spot.
        gearing: Of the losses.
        notional: In units of the index, for each period.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Accumulator(strike=1.07, expiry=1.0, period=0.125, upper=[1.16, 1.2], gearing=2.0).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"accumulator": {}}
    stepping_terms: ClassVar[tuple[str, ...]] = ("notional", "strike", "gearing", "upper")

    upper: Numbers = number(POSITIVE, role=Role.INDEX_LEVEL)

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        yield Conflict(self.upper < self.strike, "upper", "must not be below the strike")

    def start(self, market: Market) -> Array:
        return jnp.ones_like(market.log_index)

    def on_date(self, market: Market, memory: Memory) -> Event:
        gain, loss = self._gain_and_loss(market, 1.0)
        running = self.chance_running(memory) * (1 - market.is_above(self.upper))
        return Event(running * (gain - loss), running)

    def chance_running(self, memory: Memory) -> Array:
        return jnp.asarray(memory)

    def control(self) -> European:
        return European(strike=self.strike[..., None], expiry=self.dates(), is_call=False)


class Autocallable(PeriodicContract):
    """A note that pays each period's length times `coupon` if the index is at or above `coupon_level`.

    It ends and repays 1 on the first date on which the index is at or above `upper`. Otherwise it repays 1 at its
    expiry if the index is at or above `lower`, and else `I / strike`. On several indices, `I` is the worst.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        upper: In the unit of the spot, as are the other levels.
        coupon: A rate: 0.07 is 7%.
        coupon_level: By default every coupon is paid.
        lower: By default the notional is safe.
        notional: In domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Autocallable(strike=100.0, expiry=3.0, period=0.5, upper=100.0, coupon=[0.05, 0.07], lower=60.0).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"autocall": {}}
    stepping_terms: ClassVar[tuple[str, ...]] = ("upper", "coupon", "coupon_level")
    underlying_counts: ClassVar[range] = range(1, MOST_UNDERLYINGS + 1)

    strike: Numbers = number(POSITIVE, role=Role.INDEX_LEVEL)
    upper: Numbers = number(POSITIVE, role=Role.INDEX_LEVEL)
    coupon: Numbers = number(Range(0.0, 1.0))
    coupon_level: Numbers = number(NON_NEGATIVE, default=0.0, role=Role.INDEX_LEVEL)
    lower: Numbers = number(NON_NEGATIVE, default=0.0, role=Role.INDEX_LEVEL)

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        yield Conflict(self.lower > self.upper, "lower", "must not be above the upper level")

    def start(self, market: Market) -> Array:
        return jnp.ones_like(market.log_index)

    def on_date(self, market: Market, memory: Memory) -> Event:
        running = self.chance_running(memory)
        is_called = market.is_above(self.upper)
        is_safe = market.is_above(self.lower)
        repaid = jnp.where(market.is_last, is_safe + (1 - is_safe) * market.index / self.strike, is_called)
        coupon = market.accrual * self.coupon * market.is_above(self.coupon_level)
        return Event(running * (coupon + repaid), running * (1 - is_called))

    def chance_running(self, memory: Memory) -> Array:
        return jnp.asarray(memory)

    def scale(self, spot: Values | float) -> float:
        return 1.0

    def control(self) -> European:
        return options_at_expiry(self.dates(), self.strike, namespace(self).zeros_like(self.strike, bool))
