"""What a product's legs pay along paths."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.book import Book
from jaxpricer.models import Model, Observation
from jaxpricer.numerics import smoothing
from jaxpricer.products import Legs, PathProduct, Payoff, Product

_SMOOTHING = 0.04  # of the deviation of a digital's underlying


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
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
    def of(cls, product: Product) -> tuple[Form, Array, Self]:
        """With the times at which to observe."""
        book = Book.of(product)
        xp = namespace(book.legs.start, book.legs.expiry, book.legs.payment)
        start = xp.zeros_like(book.legs.expiry) if book.legs.start is None else xp.maximum(book.legs.start, 0)
        _, leaders, group = np.unique(book.date_groups, return_index=True, return_inverse=True)
        dates = [start, book.legs.expiry] if book.legs.payment is None else [start, book.legs.expiry, book.legs.payment]
        times = xp.concatenate([date[leaders] for date in dates])
        places = np.arange(len(times))
        if not is_traced(times):
            times, places = np.unique(times, return_inverse=True)
        by_date = places.reshape(len(dates), -1)[:, group]
        trades = cls(book.legs, start, by_date[0], by_date[1], by_date[-1], None)
        trades = jax.tree.map(lambda field: field.reshape(-1, book.periods), trades)
        if isinstance(product, PathProduct):
            flat = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, product.shape).reshape(-1), product)
            trades = trades._replace(path_terms=flat)
        return Form(book.payoff, book.tilt), times, trades


def tolerance_scales(form: Form, legs: Legs, spot: Values | float) -> Values:
    """To which each leg's tolerance is relative: the larger of its underlying today and its strike."""
    xp = namespace(legs, spot)
    base = spot if legs.base is None else legs.base
    size = abs(legs.weight) * (base if form.tilt else 1.0)
    if form.payoff is Payoff.DIGITAL:
        return size
    ratio = spot / base if legs.start is None else xp.where(legs.start > 0, 1.0, spot / base)
    return size * xp.maximum(ratio, legs.strike)


class Flows(NamedTuple):
    """One trade's discounted amounts, by leg and path; or their means."""

    paid: Array
    annuity: Array
    unit: Array
    """Of a leg that pays its underlying."""


def flows(form: Form, model: Model, seen: Observation, trade: ObservedLegs) -> Flows:
    legs = trade.legs
    base = jnp.reshape(model.spot_or_one if legs.base is None else legs.base, (-1, 1))
    reference = jnp.where((trade.start > 0)[:, None], seen.level[trade.start_place], base)
    ratio = seen.level[trade.expiry_place] / reference
    discount = seen.discount[trade.payment_place]
    annuity = legs.weight[:, None] * discount * (reference if form.tilt else 1.0)
    expected = ratio
    if legs.spot_date is not None and legs.payment is not None:
        # It is exercised on the forward, with today's rates for the days to go, and pays what is delivered.
        to_spot = jnp.exp(-model.log_growth(legs.spot_date))[:, None]
        expected = ratio * to_spot * (model.forward(legs.payment) / model.forward(legs.expiry))[:, None]
        ratio = seen.level[trade.payment_place] / reference * to_spot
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
