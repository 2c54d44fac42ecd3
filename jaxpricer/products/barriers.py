"""Options and payments that depend on whether the index reaches a level."""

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
from jaxpricer.products.contract import NEVER, Contract, Event, Market, Move, dates_back_from
from jaxpricer.products.options import European
from jaxpricer.products.product import Conflict
from jaxpricer.products.schedule import MAX_PERIODS


class _Watch(NamedTuple):
    untouched: Array
    """The chance of that, given the path so far."""
    at_the_hit: Array
    """Today's value of 1 paid then."""

    def after(self, stays: Array, discount: Array) -> _Watch:
        return _Watch(self.untouched * stays, self.at_the_hit + self.untouched * (1 - stays) * discount)


class Parts(NamedTuple):
    """How much a trade holds of each of these."""

    option: Array
    untouched_option: Array
    cash: Array
    untouched_cash: Array
    cash_at_the_hit: Array
    strike: Array
    sign: Array


class Watched(Contract):
    """A trade with a barrier on either side, or on both."""

    expiry: Numbers = number(POSITIVE, role=Role.TIME)
    lower: Numbers = number(NON_NEGATIVE, default=0.0, role=Role.INDEX_LEVEL)
    upper: Numbers = number(POSITIVE, default=NEVER, role=Role.INDEX_LEVEL)
    monitoring: Numbers = number(NON_NEGATIVE, default=0.0, role=Role.TIME)

    @abc.abstractmethod
    def parts(self) -> Parts: ...

    def conflicts(self) -> Iterator[Conflict]:
        yield Conflict((self.lower == 0) & (self.upper >= NEVER), "lower", "a lower or an upper barrier must be given")
        yield Conflict(self.lower >= self.upper, "lower", "must be below the upper barrier")
        is_too_frequent = (self.monitoring > 0) & (self.expiry > MAX_PERIODS * self.monitoring)
        yield Conflict(is_too_frequent, "monitoring", f"must give at most {MAX_PERIODS} looks")

    def dates(self) -> Values:
        period = namespace(self.monitoring, self.expiry).where(self.monitoring > 0, self.monitoring, self.expiry)
        return dates_back_from(self.expiry, period)

    def start(self, market: Market) -> _Watch:
        is_outside = (market.log_index <= jnp.log(self.lower)) | (market.log_index >= jnp.log(self.upper))
        is_hit = (is_outside & (self.monitoring == 0)).astype(float)
        return _Watch(1 - is_hit, is_hit)

    def on_step(self, move: Move, memory: object) -> _Watch:
        assert isinstance(memory, _Watch)
        stays = move.stays_above(self.lower) * move.stays_below(self.upper)
        return memory.after(jnp.where(self.monitoring == 0, stays, 1.0), move.discount)

    def on_date(self, market: Market, memory: object) -> Event:
        assert isinstance(memory, _Watch)
        stays = market.is_above(self.lower) - market.is_above(self.upper)
        watch = memory.after(jnp.where(self.monitoring > 0, stays, 1.0), market.discount)
        parts = self.parts()
        option = jnp.maximum(parts.sign * (market.index - parts.strike), 0)
        pays = option * (parts.option + parts.untouched_option * watch.untouched)
        pays += parts.cash + parts.untouched_cash * watch.untouched
        pays += parts.cash_at_the_hit * watch.at_the_hit / market.discount
        return Event(jnp.where(market.is_last, pays, 0.0), watch)


class Barrier(Watched):
    """A call or a put that ends, or begins, when the index reaches a barrier.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        lower: A barrier below, in the unit of the spot. By default there is none.
        upper: A barrier above. Either or both must be given.
        rebate: Paid at the hit by a knock-out, and at the expiry by a knock-in that never began.
        monitoring: The years between looks, which run back from the expiry. By default it is watched all the time.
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

    def parts(self) -> Parts:
        is_in = jnp.where(self.knocks_in, 1.0, 0.0)
        return Parts(
            option=is_in,
            untouched_option=1 - 2 * is_in,
            cash=0 * is_in,
            untouched_cash=is_in * self.rebate,
            cash_at_the_hit=(1 - is_in) * self.rebate,
            strike=self.strike,
            sign=jnp.where(self.is_call, 1.0, -1.0),
        )

    def control(self) -> European:
        dates = self.dates()
        is_expiry = dates == dates[..., -1:]
        terms = {"strike": self.strike[..., None], "is_call": self.is_call[..., None]}
        return European(expiry=dates[..., -1:], notional=is_expiry * 1.0, **terms)

    def scale(self, spot: Values | float) -> Values:
        return np.maximum(spot, self.strike)


class Touch(Watched):
    """Pays 1 at its expiry if the index has reached a barrier by then; or, as a no-touch, if it has not.

    Args:
        expiry: Years from today.
        lower: A barrier below, in the unit of the spot. By default there is none.
        upper: A barrier above. Either or both must be given.
        monitoring: The years between looks, which run back from the expiry. By default it is watched all the time.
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

    pays_if_touched: Numbers = flag(default=True)

    def parts(self) -> Parts:
        cash = jnp.where(self.pays_if_touched, 1.0, 0.0)
        none = 0 * cash
        return Parts(none, none, cash, 1 - 2 * cash, none, strike=none + 1, sign=none + 1)
