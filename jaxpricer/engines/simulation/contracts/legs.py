"""A product's legs as a contract, by which they get derivatives under simulation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import static
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.simulation.contracts.run import Deals
from jaxpricer.engines.simulation.flows import Form, ObservedLegs, flows, tolerance_scales
from jaxpricer.models import Model, Observation
from jaxpricer.products import Product
from jaxpricer.products.contract import Contract, Event, Market


class _Seen(NamedTuple):
    """With a row for each date."""

    level: Array
    discount: Array


class _Legs(Contract):
    form: Form = static()
    times: np.ndarray
    trade: ObservedLegs
    model: Model
    """A copy that has no derivatives, which holds a base that defaults to spot."""

    def check(self) -> None:
        """Its fields have axes of their own."""

    def dates(self) -> Values:
        return self.times

    def scale(self, spot: Values | float) -> Values:
        return tolerance_scales(self.form, self.trade.legs, spot).sum(-1)

    def start(self, market: Market) -> _Seen:
        ones = jnp.ones((len(market.dates), len(market.discount)))
        return _Seen(ones, ones)

    def on_date(self, market: Market, memory: object) -> Event:
        assert isinstance(memory, _Seen)
        seen = _Seen(
            memory.level.at[market.number].set(market.index), memory.discount.at[market.number].set(market.discount)
        )
        paid = flows(self.form, self.model, Observation(*seen, volatility=seen.level), self.trade).paid
        return Event(jnp.where(market.is_last, paid.sum(0) / market.discount, 0.0), seen)


def legs_as_deals(model: Model, product: Product) -> Deals:
    """Their notionals are in their values."""
    form, times, trades = ObservedLegs.of(product)
    places = np.stack([trades.start_place, trades.expiry_place, trades.payment_place], 1)
    used = [np.unique(own) for own in places]
    most = max(map(len, used))
    dates = np.array([np.asarray(times)[np.pad(own, (0, most - len(own)), mode="edge")] for own in used])
    start, expiry, payment = np.array(
        [np.searchsorted(own, each) for own, each in zip(used, places, strict=True)]
    ).swapaxes(0, 1)
    trades = trades._replace(start_place=start, expiry_place=expiry, payment_place=payment)
    copies = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, (len(dates), *np.shape(leaf))), model)
    if is_traced(copies):
        copies = jax.lax.stop_gradient(copies)
    return Deals(_Legs(notional=np.ones(len(dates)), form=form, times=dates, trade=trades, model=copies), dates)
