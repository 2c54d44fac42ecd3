"""Trades on a mean of the fixings, or on the returns between them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import Role, flag, number
from jaxpricer.core.ranges import NON_NEGATIVE, Range
from jaxpricer.core.types import Numbers, Values, namespace
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.products.contract import Event, Memory, PeriodicContract
from jaxpricer.products.log_returns import FixingTimes, GeometricMean, Remainder, SquaredReturns
from jaxpricer.products.market import NEVER, Market
from jaxpricer.products.options import European, call_and_put
from jaxpricer.products.product import Conflict


class _OnMean(PeriodicContract):
    """Its memory is the sum of the fixings, or of their logs."""

    strike: Numbers = number(NON_NEGATIVE, role=Role.INDEX_LEVEL)
    is_call: Numbers = flag(default=True)

    def start(self, market: Market) -> Array:
        return jnp.zeros_like(market.log_index)

    def _option_on(self, mean: Array, market: Market) -> Array:
        gain = jnp.where(self.is_call, 1.0, -1.0) * (mean - self.strike)
        return jnp.where(market.is_last, jnp.maximum(gain, 0), 0.0)

    def control(self) -> European:
        dates = self.dates()
        return European(strike=self.strike[..., None], expiry=dates, is_call=self.is_call[..., None])

    def scale(self, spot: Values | float) -> Values:
        return namespace(spot, self.strike).maximum(spot, self.strike)


class Asian(_OnMean):
    """At its expiry a call pays `max(mean - strike, 0)`, on the mean of the fixings at its periods' ends.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        is_call: False for a put.
        notional: In units of the index.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Asian(strike=100.0, expiry=1.0, period=0.25).dates().tolist()
        [0.25, 0.5, 0.75, 1.0]
    """

    trade_types = call_and_put("asian_")

    def on_date(self, market: Market, memory: Memory) -> Event:
        total = market.index + jnp.asarray(memory)
        return Event(self._option_on(total / (market.number + 1), market), total)

    def _mean_like(self, remainder: Remainder, past: Memory) -> GeometricMean:
        """At the strike that the fixings to come must reach."""
        times = remainder.fixings.times
        to_come = np.maximum((np.diff(times) > 0).sum(-1), 1)
        total = 0.0 if past is None else past * remainder.has_past  # type: ignore[operator]
        strike = np.maximum(self.strike * remainder.date_count - total, 0) / to_come
        fixings = FixingTimes(times, 0 * times, 0.0 * to_come)
        return GeometricMean(fixings, 1 / to_come, np.zeros(to_come.shape), strike, 2.0 * self.is_call - 1)


class GeometricAsian(_OnMean):
    """As `Asian`, on the geometric mean.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        is_call: False for a put.
        notional: In units of the index.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.GeometricAsian(strike=[90.0, 100.0], expiry=1.0, period=1 / 12).shape
        (2,)
    """

    trade_types = call_and_put("geometric_asian_")

    def on_date(self, market: Market, memory: Memory) -> Event:
        total = market.log_index + jnp.asarray(memory)
        return Event(self._option_on(jnp.exp(total / (market.number + 1)), market), total)

    def _log_payoff(self, remainder: Remainder, past: Memory) -> GeometricMean:
        total = 0.0 if past is None else past * remainder.has_past  # type: ignore[operator]
        sign = 2.0 * self.is_call - 1
        return GeometricMean(
            remainder.fixings, 1 / remainder.date_count, total / remainder.date_count, self.strike, sign
        )


class _Returns(NamedTuple):
    log_fixing: Array
    total: Array
    """Of whatever the periods so far have added."""


class _OnReturns(PeriodicContract):
    def start(self, market: Market) -> _Returns:
        return _Returns(market.log_index, jnp.zeros_like(market.log_index))

    def scale(self, spot: Values | float) -> float:
        return 1.0


class _OnVariance(_OnReturns):
    strike: Numbers = number(Range(0.0, 3.0))

    def _realised(self, market: Market, memory: Memory) -> tuple[Array, _Returns]:
        """The variance for a year, if this is the last date."""
        assert isinstance(memory, _Returns)
        total = memory.total + (market.log_index - memory.log_fixing) ** 2
        return total / self.expiry, _Returns(market.log_index, total)


class VarianceSwap(_OnVariance):
    """At its expiry it pays the sum of its periods' squared log returns over its years, less the square of the strike.

    Args:
        strike: A volatility: 0.2 is 20%.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        notional: The variance notional, in domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.VarianceSwap(strike=0.2, expiry=1.0, period=1 / 252).dates().shape
        (252,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"variance_swap": {}}

    def on_date(self, market: Market, memory: Memory) -> Event:
        variance, memory = self._realised(market, memory)
        return Event(jnp.where(market.is_last, variance - self.strike**2, 0.0), memory)

    def _log_payoff(self, remainder: Remainder, past: Memory) -> SquaredReturns:
        none = np.zeros(remainder.has_past.shape)
        log_fixing, total = past if isinstance(past, _Returns) else (none, none)
        cash = total * remainder.has_past / self.expiry - self.strike**2
        return SquaredReturns(remainder.fixings, 1 / self.expiry, cash, remainder.has_past, log_fixing)


class VolatilitySwap(_OnVariance):
    """At its expiry it pays the root of a `VarianceSwap`'s realised variance, less the strike.

    Args:
        strike: A volatility: 0.2 is 20%.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        notional: In domestic currency for a volatility of 1, which is 100 points.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.VolatilitySwap(strike=0.2, expiry=[0.5, 1.0], period=1 / 52).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"volatility_swap": {}}

    def on_date(self, market: Market, memory: Memory) -> Event:
        variance, memory = self._realised(market, memory)
        return Event(jnp.where(market.is_last, safe_sqrt(variance) - self.strike, 0.0), memory)


class Cliquet(_OnReturns):
    """At its expiry it pays `max(sum - strike, 0)`, on the sum of its periods' returns, each within a floor and a cap.

    Args:
        strike: A return: 0.02 is 2%.
        expiry: Years from today.
        period: In years. Periods roll back from the expiry.
        floor: Of each return. By default there is none.
        cap: The same.
        notional: In domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Cliquet(strike=0.0, expiry=3.0, period=0.25, floor=-0.03, cap=[0.03, 0.04]).shape
        (2,)
    """

    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"cliquet": {}}
    stepping_terms: ClassVar[tuple[str, ...]] = ("floor", "cap")

    strike: Numbers = number()
    floor: Numbers = number(Range(-1.0), default=-1.0)
    cap: Numbers = number(Range(-1.0), default=NEVER)

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        yield Conflict(self.floor > self.cap, "floor", "must not be above the cap")

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Returns)
        total = memory.total + jnp.clip(jnp.exp(market.log_index - memory.log_fixing) - 1, self.floor, self.cap)
        pays = jnp.where(market.is_last, jnp.maximum(total - self.strike, 0), 0.0)
        return Event(pays, _Returns(market.log_index, total))
