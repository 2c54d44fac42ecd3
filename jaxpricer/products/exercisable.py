"""Trades that one party may end early."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import Role, flag, number
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE
from jaxpricer.core.types import Numbers, Values, namespace
from jaxpricer.products.claims import Claim, GridMarket, Outline
from jaxpricer.products.contract import Contract, Event, Memory, dates_back_from, few_periods, options_at_expiry
from jaxpricer.products.market import Market
from jaxpricer.products.options import European, call_and_put
from jaxpricer.products.product import Conflict
from jaxpricer.products.rates import RATE


class _RightOnDates(Claim):
    """The right to take a contract's gain on one of its dates."""

    may_jump: ClassVar[bool] = False

    contract: _EarlyExercise | RightToEnterASwap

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
        return options_at_expiry(self.dates(), self.strike, self.is_call)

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
    has_implied_vol: ClassVar[bool] = True
    stepping_terms: ClassVar[tuple[str, ...] | None] = ()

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
    stepping_terms: ClassVar[tuple[str, ...] | None] = ("strike",)

    period: Numbers = number(POSITIVE, default=1.0, role=Role.TIME)

    def conflicts(self) -> Iterator[Conflict]:
        yield few_periods(self.expiry, self.period)

    def dates(self) -> Values:
        return dates_back_from(self.expiry, self.period)

    def claims(self) -> tuple[Claim, ...]:
        return (_RightToTheIndex(contract=self),)


class SwapPeriods(NamedTuple):
    """A swap that pays the fixed coupons. Periods with no length count for nothing."""

    fixed: Values
    """A row for each period, with its start, payment and coupon."""
    floating: Values
    """The same for the start, end and payment."""

    def value(self, market: Market, first: Array | float = -1.0, shift: Array | float = 0.0) -> Array:
        """Of the periods that start after `first`. The market's clock is ahead of theirs by `shift`."""
        fixed_start, payment, coupon = jnp.asarray(self.fixed).T
        fixed = (coupon * (fixed_start > first)) @ market.bond(payment + shift)
        start, end, _ = times = jnp.asarray(self.floating).T
        lent, returned, paid = market.bond(jnp.maximum(times, first) + shift)
        growth = jnp.exp(market.projection_spread * (end - start))[:, None] * lent / returned
        return 1.0 * (start > first) @ ((growth - 1) * paid) - fixed


class Entered(NamedTuple):
    """What one trade's exercises lead to."""

    periods: SwapPeriods
    starts: Values
    """Of the swap, for each of its dates."""
    sign: float


class RightToEnterASwap(Contract):
    """On each of its dates but the last, which is the swap's end."""

    needs_index: ClassVar[bool] = False

    @abc.abstractmethod
    def _gain(self, market: Market) -> Array:
        """The value of what is left of the swap."""

    def _entered(self) -> Entered | None:
        """For one trade. By default its swap is not known, and an exposure takes it to be settled in cash."""
        return None

    def may_be_exercised(self) -> bool:
        return True

    def on_date(self, market: Market, memory: Memory) -> Event:
        gain = self._gain(market)
        return Event(exercise=gain, may_exercise=(gain > 0) & ~market.is_last)

    def claims(self) -> tuple[Claim, ...]:
        return (_RightToASwap(contract=self),)

    @classmethod
    def has_true_claims(cls) -> bool:
        """They read its own dates and gain, so only other events would make them false."""
        return cls.keeps_events_of(next(parent for parent in cls.__mro__ if parent.__module__.startswith("jaxpricer.")))


class BermudanSwaption(RightToEnterASwap):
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
    stepping_terms: ClassVar[tuple[str, ...] | None] = ("strike",)

    strike: Numbers = number(RATE)
    expiry: Numbers = number(NON_NEGATIVE, role=Role.TIME)
    tenor: Numbers = number(POSITIVE, role=Role.TIME)
    period: Numbers = number(POSITIVE, default=1.0, role=Role.TIME)
    is_payer: Numbers = flag(default=True)

    def conflicts(self) -> Iterator[Conflict]:
        yield few_periods(self.tenor, self.period)

    def dates(self) -> Values:
        ends = dates_back_from(self.expiry + self.tenor, self.period, self.expiry)
        return np.concatenate([np.broadcast_to(self.expiry, ends.shape[:-1])[..., None], ends], -1)

    def _entered(self) -> Entered | None:
        if type(self)._gain is not BermudanSwaption._gain:
            return None
        dates = self.dates()
        starts, ends = dates[:-1], dates[1:]
        periods = np.stack([starts, ends, self.strike * (ends - starts)], 1), np.stack([starts, ends, ends], 1)
        return Entered(SwapPeriods(*periods), dates, 1.0 if self.is_payer else -1.0)

    def _gain(self, market: Market) -> Array:
        dates = jnp.maximum(market.dates, market.time)
        bonds = market.bond(dates)
        lengths = jnp.diff(dates)
        swap = jnp.exp(market.projection_spread * lengths) @ bonds[:-1] - (1 + self.strike * lengths) @ bonds[1:]
        return jnp.where(self.is_payer, swap, -swap)
