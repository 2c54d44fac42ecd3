"""What a product's legs pay along paths."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values, namespace
from jaxpricer.engines.black_terms import with_base
from jaxpricer.engines.book import Book
from jaxpricer.engines.contract_book import flattened
from jaxpricer.engines.simulation.paths import Recorded, Simulation
from jaxpricer.models import Model
from jaxpricer.models.dynamics import MarketDynamics
from jaxpricer.models.model import dividends_of
from jaxpricer.numerics import smoothing
from jaxpricer.products import Legs, PathProduct, Payoff, Product
from jaxpricer.runtime import kernel_result

_SMOOTHING = 0.04  # of the deviation of a digital's underlying


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """What all of a book's legs share, as `Book` describes it."""

    payoff: Payoff
    tilt: int


class ObservedLegs(NamedTuple):
    """With a row for each trade, and a column for each of its legs."""

    legs: Legs
    start: Array
    """Of each leg, which is 0 if it has begun."""
    start_place: Values
    """Among the observed times."""
    expiry_place: Values
    payment_place: Values
    path_terms: PathProduct | None

    @classmethod
    def of(cls, product: Product, model: Model) -> tuple[Values, Self]:
        """With the times at which to observe."""
        book = Book.of(product)
        legs = with_base(book.legs, model)
        xp = namespace(legs.start, legs.expiry, legs.payment)
        start = xp.zeros_like(legs.expiry) if legs.start is None else xp.maximum(legs.start, 0)
        _, leaders, group = np.unique(book.date_groups, return_index=True, return_inverse=True)
        dates = [start, legs.expiry] if legs.payment is None else [start, legs.expiry, legs.payment]
        times = xp.concatenate([date[leaders] for date in dates])
        places = np.arange(len(times)).reshape(len(dates), -1)[:, group]
        trades = cls(legs, start, places[0], places[1], places[-1], None)
        trades = jax.tree.map(lambda field: field.reshape(-1, book.periods), trades)
        if isinstance(product, PathProduct):
            trades = trades._replace(path_terms=flattened(product))
        return times, trades

    def at_places(self, places: Values) -> Self:
        """`places` has the new place of each of the observed times."""
        return self._replace(
            start_place=places[self.start_place],
            expiry_place=places[self.expiry_place],
            payment_place=places[self.payment_place],
        )


@kernel_result
class Flows(NamedTuple):
    """One trade's discounted amounts, by leg and path; or their means."""

    paid: Array
    annuity: Array
    unit: Array
    """Of a leg that pays its underlying."""


def flows(form: Form, simulation: Simulation, recorded: Recorded, trade: ObservedLegs) -> Flows:
    model = simulation.model
    seen = recorded.seen
    legs = trade.legs
    assert legs.base is not None
    reference = jnp.where((trade.start > 0)[:, None], seen.level[trade.start_place], legs.base[:, None])
    ratio = seen.level[trade.expiry_place] / reference
    discount = seen.discount[trade.payment_place]
    annuity = legs.weight[:, None] * discount * (reference if form.tilt else 1.0)
    expected = ratio
    if legs.spot_date is not None and legs.payment is not None:
        # It is exercised on the forward, and pays what is delivered.
        to_spot = jnp.exp(-model.log_carry(legs.spot_date))[:, None]
        expected = ratio * to_spot * _growth_to_delivery(simulation, recorded, trade)
        ratio = seen.level[trade.payment_place] / reference * to_spot
        if (
            dividends_of(model) is not None or model._of_own_index() is not model
        ):  # a dividend that goes ex before the delivery is the buyer's
            ratio = expected
            bond = _to_delivery("domestic", simulation, recorded, trade)
            annuity = legs.weight[:, None] * seen.discount[trade.expiry_place] * bond
    is_exercised = legs.sign[:, None] * (expected - legs.strike[:, None]) > 0
    gain = legs.sign[:, None] * (ratio - legs.strike[:, None])
    if trade.path_terms is not None:  # it is all paid with the last period, which is the first leg
        amount = jax.vmap(trade.path_terms.paid, (1, None))(ratio, legs.weight)
        paid = jnp.zeros_like(ratio).at[0].set(amount * discount[0])
    elif form.payoff is Payoff.OPTION:
        paid = annuity * gain * is_exercised
    elif form.payoff is Payoff.DIGITAL:
        margin = legs.sign[:, None] * (expected - legs.strike[:, None])
        width = _SMOOTHING * lax.stop_gradient(expected).std(1, keepdims=True)
        paid = annuity * jnp.where(margin == 0, 0.0, smoothing.step(margin, width))
    else:
        paid = annuity * gain
    return Flows(paid, annuity, annuity * ratio)


def _growth_to_delivery(simulation: Simulation, recorded: Recorded, trade: ObservedLegs) -> Array:
    """For each leg and path, the forward for its delivery over the index, at its expiry."""
    legs = trade.legs
    assert legs.payment is not None
    dynamics = simulation.dynamics()
    if not isinstance(dynamics, MarketDynamics):  # it has no bonds to show, so today's rates stand in
        return (simulation.model.forward(legs.payment) / simulation.model.forward(legs.expiry))[:, None]
    return _to_delivery("foreign", simulation, recorded, trade) / _to_delivery("domestic", simulation, recorded, trade)


def _to_delivery(side: str, simulation: Simulation, recorded: Recorded, trade: ObservedLegs) -> Array:
    """For each leg and path, that side's bond for its delivery, at its expiry."""
    dynamics = simulation.dynamics()
    assert isinstance(dynamics, MarketDynamics)

    def of_leg(place: Array, expiry: Array, delivery: Array) -> Array:
        return dynamics.bond(side, jax.tree.map(lambda field: field[place], recorded.state), expiry, delivery)

    assert trade.legs.payment is not None
    return jax.vmap(of_leg)(jnp.asarray(trade.expiry_place), trade.legs.expiry, trade.legs.payment)
