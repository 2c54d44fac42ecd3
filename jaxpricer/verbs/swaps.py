"""Fair rates of inflation swaps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.errors import InputError
from jaxpricer.models.model import Model
from jaxpricer.node import Values
from jaxpricer.products.inflation import LimitedPriceIndexSwap, YearOnYearSwap, ZeroCouponSwap
from jaxpricer.verbs import pricing
from jaxpricer.verbs.methods import Method

Swap = ZeroCouponSwap | YearOnYearSwap | LimitedPriceIndexSwap


class FairRate(NamedTuple):
    rate: Array
    """The strike at which the swap is worth nothing."""
    convexity: Array
    """`rate` less what it would be if the index followed today's forwards. 0 for a zero-coupon swap."""


def fair_rate(model: Model, swap: Swap, method: Method = "auto", *, tolerance: Values = None) -> FairRate:
    """The fair rate of each swap, whose own strike and notional play no part. It raises as `price` does."""
    if not isinstance(swap, Swap):
        raise InputError(f"the product is a {type(swap).__name__}, but only a swap has a fair rate")
    swap = swap._with(strike=np.zeros(swap.shape), notional=np.float64(1))._aligned()
    book, valued = pricing.value_legs(model, swap, method, tolerance)
    result, legs = pricing.summarise(book, valued), book.legs
    pricing.require_ok(result.status)
    reference = model._spot if legs.base is None else legs.base
    if legs.start is not None:
        reference = jnp.where(legs.start > 0, model.forward(legs.start), reference)
    ratios, annuities = model.forward(legs.expiry) / reference, legs.weight * model.discount(legs.expiry)
    if isinstance(swap, YearOnYearSwap):
        rate = result.price / book.total(annuities)
        return FairRate(rate, rate - book.total(annuities * (ratios - 1)) / book.total(annuities))
    power = 1 / (swap.expiry - swap.start)
    rate = (1 + result.price / model.discount(swap.expiry)) ** power - 1
    if isinstance(swap, ZeroCouponSwap):
        return FairRate(rate, 0 * rate)
    return FairRate(rate, rate + 1 - (1 + swap._payoff(ratios.reshape(book.shape))) ** power)
