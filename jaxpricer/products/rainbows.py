"""Options on several indices at one date."""

from __future__ import annotations

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.fields import Role, flag, number
from jaxpricer.core.ranges import POSITIVE
from jaxpricer.core.types import Numbers, Values, namespace
from jaxpricer.products.contract import Contract, Event, Memory
from jaxpricer.products.market import Market
from jaxpricer.products.options import call_and_put

MOST_UNDERLYINGS = 50


class OnSeveral(Contract):
    """Given one of two indices, its payoff bends only where the other meets it, the strike, or their difference."""

    underlying_counts: ClassVar[range] = range(2, MOST_UNDERLYINGS + 1)
    stepping_terms: ClassVar[tuple[str, ...] | None] = ()

    strike: Numbers = number()
    expiry: Numbers = number(POSITIVE, role=Role.TIME)
    is_call: Numbers = flag(default=True)

    @abc.abstractmethod
    def combined(self, indices: Array) -> Array:
        """That on which it is an option, from a row for each weighted index."""

    def paid_on(self, indices: Array) -> Array:
        return jnp.maximum(jnp.where(self.is_call, 1.0, -1.0) * (self.combined(indices) - self.strike), 0)

    def dates(self) -> Values:
        return self.expiry[..., None]

    def on_date(self, market: Market, memory: Memory) -> Event:
        paid = self.paid_on(market.indices)
        return Event(jnp.where(market.is_last, paid, 0.0), regressors=(self.combined(market.indices),))

    def scale(self, spot: Values | float) -> Values:
        return namespace(spot, self.strike).maximum(spot, abs(self.strike))


class WorstOf(OnSeveral):
    """A call pays `max(the least - strike, 0)` at its expiry, on the weighted indices; a put the reverse.

    `on_assets` names the indices and their weights.

    Args:
        strike: In the unit of the weighted indices.
        expiry: Years from today.
        is_call: False for a put.
        notional: Multiplies the payoff.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.on_assets(jp.WorstOf(strike=[0.9, 1.0], expiry=1.0), "A B", weights=[0.01, 0.02]).shape
        (2,)
    """

    trade_types = call_and_put("worst_of_")

    def combined(self, indices: Array) -> Array:
        return indices.min(0)


class BestOf(OnSeveral):
    """A call pays `max(the greatest - strike, 0)` at its expiry, on the weighted indices; a put the reverse.

    `on_assets` names the indices and their weights.

    Args:
        strike: In the unit of the weighted indices.
        expiry: Years from today.
        is_call: False for a put.
        notional: Multiplies the payoff.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.on_assets(jp.BestOf(strike=[0.9, 1.0], expiry=1.0), "A B", weights=[0.01, 0.02]).shape
        (2,)
    """

    trade_types = call_and_put("best_of_")

    def combined(self, indices: Array) -> Array:
        return indices.max(0)


class Basket(OnSeveral):
    """A call pays `max(their sum - strike, 0)` at its expiry, on the weighted indices; a put the reverse.

    `on_assets` names the indices and their weights.

    Args:
        strike: In the unit of the weighted indices.
        expiry: Years from today.
        is_call: False for a put.
        notional: Multiplies the payoff.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.on_assets(jp.Basket(strike=[0.9, 1.0], expiry=1.0), "A B", weights=[0.01, 0.02]).shape
        (2,)
    """

    trade_types = call_and_put("basket_")
    _takes_negative_weights: ClassVar[bool] = True

    def combined(self, indices: Array) -> Array:
        return indices.sum(0)


class Spread(OnSeveral):
    """A call pays `max(first - second - strike, 0)` at its expiry, on the weighted indices; a put the reverse.

    `on_assets` names the indices and their weights.

    Args:
        strike: In the unit of the weighted indices.
        expiry: Years from today.
        is_call: False for a put.
        notional: Multiplies the payoff.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.on_assets(jp.Spread(strike=[0.9, 1.0], expiry=1.0), "A B", weights=[0.01, 0.02]).shape
        (2,)
    """

    trade_types = call_and_put("spread_")
    underlying_counts: ClassVar[range] = range(2, 3)

    def combined(self, indices: Array) -> Array:
        return indices[0] - indices[1]
