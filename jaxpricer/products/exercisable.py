"""Trades that one party may end early."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import Role, flag, number
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE
from jaxpricer.core.types import Numbers, Values, is_traced, namespace
from jaxpricer.products.claims import Claim, GridMarket, Outline
from jaxpricer.products.contract import Contract, Event, Memory, dates_back_from
from jaxpricer.products.market import NEVER, Market
from jaxpricer.products.options import European, call_and_put
from jaxpricer.products.product import Conflict
from jaxpricer.products.rates import RATE
from jaxpricer.products.schedule import MAX_PERIODS

_ROUNDING = 1e-9


def _few_periods(years: Array, period: Array) -> Conflict:
    return Conflict(years > MAX_PERIODS * period, "period", f"must give at most {MAX_PERIODS} periods")


class _RightOnDates(Claim):
    """The right to take a contract's gain on one of its dates."""

    may_jump: ClassVar[bool] = False

    contract: _EarlyExercise | BermudanSwaption

    def dates(self) -> Values:
        return self.contract.dates()

    def before_date(self, market: GridMarket, after: Array) -> Array:
        return after + market.positive_part(self.contract._gain(market) - after)


class _RightToASwap(_RightOnDates):
    needs_index: ClassVar[bool] = False

    def before_date(self, market: GridMarket, after: Array) -> Array:
        return jnp.where(market.is_last, 0.0, super().before_date(market, after))


class _RightToTheIndex(_RightOnDates):
    contract: _EarlyExercise

    def outline(self) -> Outline:
        return Outline(strike=self.contract.strike, grows_with_index=self.contract.is_call)

    def exercise_value(self, market: GridMarket) -> Array | None:
        return self.contract._gain(market) if self.contract.is_continuous else None


class _EarlyExercise(Contract):
    strike: Numbers = number(NON_NEGATIVE, role=Role.INDEX_LEVEL)
    expiry: Numbers = number(POSITIVE, role=Role.TIME)
    is_call: Numbers = flag(default=True)

    def may_be_exercised(self) -> bool:
        return True

    def _gain(self, market: Market) -> Array:
        """What exercise gives."""
        return jnp.where(self.is_call, 1.0, -1.0) * (market.index - self.strike)

    def on_date(self, market: Market, memory: Memory) -> Event:
        gain = self._gain(market)
        at_expiry = jnp.where(market.is_last, jnp.maximum(gain, 0), 0.0)
        return Event(at_expiry, exercise=gain, may_exercise=(gain > 0) & ~market.is_last)

    def control(self) -> European:
        dates = self.dates()
        terms = {"strike": self.strike[..., None], "is_call": self.is_call[..., None]}
        return European(expiry=dates[..., -1:], notional=(dates == dates[..., -1:]) * 1.0, **terms)

    def scale(self, spot: Values | float) -> Values:
        return namespace(spot, self.strike).maximum(spot, self.strike)


class American(_EarlyExercise):
    """A call or a put that may be exercised at any time up to its expiry.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        is_call: False for a put.
        notional: In units of the index.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.American(strike=[90.0, 100.0], expiry=1.0, is_call=False).shape
        (2,)
    """

    trade_types = call_and_put("american_")
    is_continuous: ClassVar[bool] = True

    def dates(self) -> Values:
        return self.expiry[..., None]

    def claims(self) -> tuple[Claim, ...]:
        return (_RightToTheIndex(contract=self),)


class Bermudan(_EarlyExercise):
    """A call or a put that may be exercised at its expiry, or a whole number of periods before.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        period: In years.
        is_call: False for a put.
        notional: In units of the index.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Bermudan(strike=100.0, expiry=1.25, period=0.5).dates().tolist()
        [0.25, 0.75, 1.25]
    """

    trade_types = call_and_put("bermudan_")

    period: Numbers = number(POSITIVE, default=1.0, role=Role.TIME)

    def conflicts(self) -> Iterator[Conflict]:
        yield _few_periods(self.expiry, self.period)

    def dates(self) -> Values:
        return dates_back_from(self.expiry, self.period)

    def claims(self) -> tuple[Claim, ...]:
        return (_RightToTheIndex(contract=self),)


class BermudanSwaption(Contract):
    """The right to enter what is left of a `Swaption`'s swap, at the expiry or at the start of any later period.

    Args:
        strike: The fixed rate, simple for each period: 0.03 is 3%.
        expiry: The first exercise, in years from today.
        tenor: From then to the swap's end, in years.
        period: Of both legs, in years.
        is_payer: False for a receiver.
        notional: In domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.BermudanSwaption(strike=0.04, expiry=1.0, tenor=3.0).dates().tolist()
        [1.0, 2.0, 3.0, 4.0]
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {
        "bermudan_payer_swaption": {"is_payer": True},
        "bermudan_receiver_swaption": {"is_payer": False},
    }
    needs_index: ClassVar[bool] = False

    strike: Numbers = number(RATE)
    expiry: Numbers = number(NON_NEGATIVE, role=Role.TIME)
    tenor: Numbers = number(POSITIVE, role=Role.TIME)
    period: Numbers = number(POSITIVE, default=1.0, role=Role.TIME)
    is_payer: Numbers = flag(default=True)

    def conflicts(self) -> Iterator[Conflict]:
        yield _few_periods(self.tenor, self.period)

    def dates(self) -> Values:
        ends = dates_back_from(self.expiry + self.tenor, self.period, self.expiry)
        return np.concatenate([np.broadcast_to(self.expiry, ends.shape[:-1])[..., None], ends], -1)

    def may_be_exercised(self) -> bool:
        return True

    def _gain(self, market: Market) -> Array:
        """The value of what is left of the swap."""
        dates = jnp.maximum(market.dates, market.time)
        bonds = market.bond(dates)
        lengths = jnp.diff(dates)
        swap = jnp.exp(market.projection_spread * lengths) @ bonds[:-1] - (1 + self.strike * lengths) @ bonds[1:]
        return jnp.where(self.is_payer, swap, -swap)

    def on_date(self, market: Market, memory: Memory) -> Event:
        gain = self._gain(market)
        return Event(exercise=gain, may_exercise=(gain > 0) & ~market.is_last)

    def claims(self) -> tuple[Claim, ...]:
        return (_RightToASwap(contract=self),)


class _Note(NamedTuple):
    earned: Array
    """The coupons so far, whatever the target."""
    within_target: Array
    within_barrier: Array
    floating: Array
    """The coupon that is due next."""
    since: Array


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
        notional: In domestic currency; negative to pay the coupons.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.PowerReverseDual(strike=80.0, expiry=30.0, gearing=0.1, callable_from=[1.0, 5.0]).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"prdc": {}}
    holder_exercises: ClassVar[bool] = False

    strike: Numbers = number(POSITIVE, role=Role.INDEX_LEVEL)
    expiry: Numbers = number(POSITIVE, role=Role.TIME)
    gearing: Numbers = number(NON_NEGATIVE)
    period: Numbers = number(POSITIVE, default=1.0, role=Role.TIME)
    cap: Numbers = number(NON_NEGATIVE, default=NEVER)
    upper: Numbers = number(POSITIVE, default=NEVER, role=Role.INDEX_LEVEL)
    target: Numbers = number(POSITIVE, default=NEVER)
    callable_from: Numbers = number(NON_NEGATIVE, default=NEVER, role=Role.TIME)

    def conflicts(self) -> Iterator[Conflict]:
        yield _few_periods(self.expiry, self.period)
        is_late = (self.callable_from > self.expiry) & (self.callable_from < NEVER)
        yield Conflict(is_late, "callable_from", "must not be after the expiry")

    def dates(self) -> Values:
        return dates_back_from(self.expiry, self.period)

    def may_be_exercised(self) -> bool:
        return is_traced(self.callable_from) or bool(np.any(self.callable_from < self.expiry))

    def start(self, market: Market) -> _Note:
        one = jnp.ones_like(market.discount)
        return _Note(0 * one, one, one, market.floating_coupon(market.next_date), since=market.time)

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Note)
        rate = jnp.minimum(self.gearing * jnp.maximum(market.index / self.strike - 1, 0), self.cap)
        earned = memory.earned + rate * (market.time - memory.since)
        coupon = jnp.minimum(earned, self.target) - jnp.minimum(memory.earned, self.target)
        note = _Note(
            earned,
            within_target=1 - market.reaches(earned, self.target - _ROUNDING),
            within_barrier=memory.within_barrier * (1 - market.is_above(self.upper)),
            floating=market.floating_coupon(market.next_date),
            since=market.time,
        )
        is_callable = (market.time >= self.callable_from - _ROUNDING) & ~market.is_last
        return Event(
            pays=memory.within_barrier * (coupon - memory.within_target * memory.floating),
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
