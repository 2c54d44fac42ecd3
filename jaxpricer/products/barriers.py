"""Options and payments that depend on whether the index reaches a level."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import Role, flag, number
from jaxpricer.core.node import with_fields
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE
from jaxpricer.core.types import Numbers, Values, namespace
from jaxpricer.products.claims import Claim, GridMarket, Outline
from jaxpricer.products.contract import Contract, Event, Memory, Move, dates_back_from, options_at_expiry
from jaxpricer.products.market import NEVER, Market
from jaxpricer.products.options import European
from jaxpricer.products.product import Conflict
from jaxpricer.products.schedule import MAX_PERIODS


class _Survival(NamedTuple):
    untouched: Array
    """The chance that no barrier has been hit, given the path so far."""
    at_the_hit: Array
    """Today's value of 1 that is paid at a hit so far."""

    def after(self, stays: Array, discount: Array) -> _Survival:
        return _Survival(self.untouched * stays, self.at_the_hit + self.untouched * (1 - stays) * discount)


class Holdings(NamedTuple):
    """A trade as amounts of five simple claims. `untouched` ones pay at the expiry if no barrier has been hit."""

    option: Array
    untouched_option: Array
    cash: Array
    untouched_cash: Array
    cash_at_the_hit: Array
    strike: Array
    sign: Array

    def after(self, past: Memory, has_past: Values) -> Holdings:
        """What is left of a seasoned trade. The rebate of a past hit has been paid."""
        if not isinstance(past, _Survival):
            return self
        untouched = namespace(past, has_past).where(has_past, past.untouched, 1.0)
        return self._replace(
            untouched_option=untouched * self.untouched_option,
            untouched_cash=untouched * self.untouched_cash,
            cash_at_the_hit=untouched * self.cash_at_the_hit,
        )


def _monitoring_dates(expiry: Values, monitoring: Values) -> Values:
    return dates_back_from(expiry, namespace(monitoring, expiry).where(monitoring > 0, monitoring, expiry))


class _KnockOut(Claim):
    """Amounts of an option and of cash at the expiry, unless a barrier is hit first, which pays the rebate."""

    expiry: Array
    monitoring: Array
    lower: Array
    upper: Array
    strike: Array
    sign: Array
    option: Array
    cash: Array
    rebate: Array

    def dates(self) -> Values:
        return _monitoring_dates(self.expiry, self.monitoring)

    def is_needed(self) -> Values:
        return (self.option != 0) | (self.cash != 0) | (self.rebate != 0)

    def outline(self) -> Outline:
        return Outline(
            strike=jnp.where(self.option != 0, self.strike, 0.0),
            lower=self.lower,
            upper=self.upper,
            ends_at_barriers=self.monitoring == 0,
            rebate=self.rebate,
            grows_with_index=(self.option != 0) & (self.sign > 0),
            is_european=(self.lower == 0) & (self.upper >= NEVER),
        )

    def before_date(self, market: GridMarket, after: Array) -> Array:
        at_expiry = self.option * market.positive_part(self.sign * (market.index - self.strike)) + self.cash
        stays = jnp.where(self.monitoring > 0, market.is_above(self.lower) - market.is_above(self.upper), 1.0)
        return stays * jnp.where(market.is_last, at_expiry, after) + (1 - stays) * self.rebate


class BarrierContract(Contract):
    """A trade with a barrier on either side, or on both."""

    stepping_terms: ClassVar[tuple[str, ...] | None] = ("lower", "upper")
    reads_first_fixing: ClassVar[bool] = False

    expiry: Numbers = number(POSITIVE, role=Role.TIME)
    lower: Numbers = number(NON_NEGATIVE, default=0.0, role=Role.INDEX_LEVEL)
    upper: Numbers = number(POSITIVE, default=NEVER, role=Role.INDEX_LEVEL)
    monitoring: Numbers = number(NON_NEGATIVE, default=0.0, role=Role.TIME)

    @abc.abstractmethod
    def parts(self) -> Holdings: ...

    def conflicts(self) -> Iterator[Conflict]:
        yield Conflict((self.lower == 0) & (self.upper >= NEVER), "lower", "a lower or an upper barrier must be given")
        yield Conflict(self.lower >= self.upper, "lower", "must be below the upper barrier")
        is_too_frequent = (self.monitoring > 0) & (self.expiry > MAX_PERIODS * self.monitoring)
        yield Conflict(is_too_frequent, "monitoring", f"must give at most {MAX_PERIODS} monitoring dates")

    def dates(self) -> Values:
        return _monitoring_dates(self.expiry, self.monitoring)

    def claims(self) -> tuple[Claim, ...]:
        return self._claims_after(None, np.array(False))

    def _claims_after(self, past: Memory, has_past: Values) -> tuple[Claim, ...]:
        """What is paid whatever happens is a second claim, without barriers."""
        held = self.parts().after(past, has_past)
        with_barriers = _KnockOut(
            expiry=self.expiry,
            monitoring=self.monitoring,
            lower=self.lower,
            upper=self.upper,
            strike=held.strike,
            sign=held.sign,
            option=held.untouched_option,
            cash=held.untouched_cash,
            rebate=held.cash_at_the_hit,
        )
        none = np.zeros(np.shape(self.expiry))
        no_barriers = {"monitoring": none, "lower": none, "upper": none + NEVER, "rebate": none}
        return with_barriers, with_fields(with_barriers, option=held.option, cash=held.cash, **no_barriers)

    @classmethod
    def has_standard_events(cls) -> bool:
        """False for a subclass that changes when or how the barriers act, so that `parts` does not describe it."""
        return cls.keeps_events_of(BarrierContract)

    def continuous_barriers(self) -> tuple[Values, Values]:
        xp = namespace(self)
        is_continuous = self.monitoring == 0
        return xp.where(is_continuous, self.lower, 0.0), xp.where(is_continuous, self.upper, NEVER)

    def as_decided_at(self, spot: Values | float) -> Self:
        """A barrier that has been hit moves far past spot."""
        if not self.has_standard_events():
            return self
        xp = namespace(self, spot)
        lower, upper = self.continuous_barriers()
        is_hit = (spot <= lower) | (spot >= upper)
        return with_fields(
            self, lower=xp.where(is_hit, 10 * spot, self.lower), upper=xp.where(is_hit, NEVER, self.upper)
        )

    def start(self, market: Market) -> _Survival:
        is_outside = (market.log_index <= jnp.log(self.lower)) | (market.log_index >= jnp.log(self.upper))
        is_hit = (is_outside & (self.monitoring == 0)).astype(float)
        return _Survival(1 - is_hit, is_hit * market.discount)

    def on_step(self, move: Move, memory: Memory) -> _Survival:
        assert isinstance(memory, _Survival)
        stays = move.stays_above(self.lower) * move.stays_below(self.upper)
        return memory.after(jnp.where(self.monitoring == 0, stays, 1.0), move.discount)

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Survival)
        stays = market.is_above(self.lower) - market.is_above(self.upper)
        discount = market.discount if market.lags is None else market.discount * market.bond(market.payment)
        survival = memory.after(jnp.where(self.monitoring > 0, stays, 1.0), discount)
        holdings = self.parts()
        option = jnp.maximum(holdings.sign * (market.index - holdings.strike), 0)
        pays = option * (holdings.option + holdings.untouched_option * survival.untouched)
        pays += holdings.cash + holdings.untouched_cash * survival.untouched
        pays += holdings.cash_at_the_hit * survival.at_the_hit / discount
        return Event(jnp.where(market.is_last, pays, 0.0), survival)

    def _settled(self, memory: Memory) -> Memory:
        return memory._replace(at_the_hit=0 * memory.at_the_hit) if isinstance(memory, _Survival) else memory

    def _untouched(self, memory: Memory) -> Array | float:
        return memory.untouched if isinstance(memory, _Survival) else 1.0

    def _pays_after_a_hit(self) -> bool:
        held = self.parts()
        return bool(np.any(held.option) or np.any(held.cash)) or not self.has_standard_events()

    def _paid_early(self, memory: Memory) -> Array | float:
        if not self.has_standard_events():
            return 0.0
        assert isinstance(memory, _Survival)
        return self.parts().cash_at_the_hit * memory.at_the_hit

    def _states(self, memory: Memory) -> list[Array]:
        return [] if self.has_standard_events() else super()._states(memory)

    def _is_settled(self, memory: Memory) -> Array | bool:
        return memory.untouched == 0 if self.has_standard_events() and isinstance(memory, _Survival) else False


class Barrier(BarrierContract):
    """A call or a put that ends, or begins, when the index reaches a barrier.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        lower: A barrier below, in the unit of the spot. By default there is none.
        upper: A barrier above. Either or both must be given.
        rebate: Paid at the hit by a knock-out, and at the expiry by a knock-in that never began.
        monitoring: The years between monitoring dates, which run back from the expiry. By default it is watched
            all the time.
        is_call: False for a put.
        knocks_in: False for a knock-out.
        notional: In units of the index.

    Examples:
        >>> import jaxpricer as jp
        >>> rates = {"domestic": jp.Rates(rate=0.08), "foreign": jp.Rates(rate=0.04)}
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.25), **rates)
        >>> round(float(jp.price(model, jp.Barrier(strike=100.0, expiry=0.5, lower=95.0, rebate=3.0))), 4)
        6.7924
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {
        f"knock_{way}_{side}": {"knocks_in": way == "in", "is_call": side == "call"}
        for way in ("out", "in")
        for side in ("call", "put")
    }

    strike: Numbers = number(NON_NEGATIVE, role=Role.INDEX_LEVEL)
    rebate: Numbers = number(NON_NEGATIVE, default=0.0)
    is_call: Numbers = flag(default=True)
    knocks_in: Numbers = flag(default=False)

    def parts(self) -> Holdings:
        is_in = 1.0 * self.knocks_in
        return Holdings(
            option=is_in,
            untouched_option=1 - 2 * is_in,
            cash=0 * is_in,
            untouched_cash=is_in * self.rebate,
            cash_at_the_hit=(1 - is_in) * self.rebate,
            strike=self.strike,
            sign=2.0 * self.is_call - 1,
        )

    def control(self) -> European:
        return options_at_expiry(self.dates(), self.strike, self.is_call)

    def _largest_payment(self, spot: Values | float) -> Values:
        xp = namespace(self, spot)
        return xp.maximum(xp.maximum(self.scale(spot), self.rebate), xp.where(self.upper < NEVER, self.upper, 0.0))

    def scale(self, spot: Values | float) -> Values:
        return namespace(spot, self.strike).maximum(spot, self.strike)


class Touch(BarrierContract):
    """Pays 1 at its expiry if the index has reached a barrier by then; or, as a no-touch, if it has not.

    Args:
        expiry: Years from today.
        lower: A barrier below, in the unit of the spot. By default there is none.
        upper: A barrier above. Either or both must be given.
        monitoring: The years between monitoring dates, which run back from the expiry. By default it is watched
            all the time.
        pays_if_touched: False for a no-touch.
        notional: The amount paid, in domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Touch(expiry=1.0, lower=[80.0, 90.0], upper=120.0, pays_if_touched=False).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {
        "no_touch": {"pays_if_touched": False},
        "one_touch": {"pays_if_touched": True},
    }

    pays_all_or_nothing: ClassVar[bool] = True

    pays_if_touched: Numbers = flag(default=True)

    def parts(self) -> Holdings:
        cash = 1.0 * self.pays_if_touched
        none = 0 * cash
        return Holdings(
            option=none,
            untouched_option=none,
            cash=cash,
            untouched_cash=1 - 2 * cash,
            cash_at_the_hit=none,
            strike=none + 1,
            sign=none + 1,
        )

    def scale(self, spot: Values | float) -> float:
        return 1.0
