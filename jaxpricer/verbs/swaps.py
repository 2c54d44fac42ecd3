"""`fair_rate`."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.node import with_fields
from jaxpricer.core.types import ArrayLike
from jaxpricer.engines import Method
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.products import Legs, LimitedPriceIndexSwap, YearOnYearSwap, ZeroCouponSwap
from jaxpricer.verbs.pricer import Pricer, require_ok

Swap: TypeAlias = ZeroCouponSwap | YearOnYearSwap | LimitedPriceIndexSwap


class FairRate(NamedTuple):
    """Fair rates of swaps, as decimals, in the swaps' shape.

    Attributes:
        rate: The strike at which the swap is worth nothing.
        convexity: `rate` less what it would be if the index followed today's forwards. 0 for a zero-coupon swap.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.FairRate._fields
        ('rate', 'convexity')
    """

    rate: Array
    convexity: Array


def fair_rate(model: Model, swap: Swap, method: Method = "auto", *, tolerance: ArrayLike | None = None) -> FairRate:
    """The fixed rate at which each inflation swap is worth nothing.

    Args:
        model: One model.
        swap: Its own strike and notional play no part.
        method: As for `price`.
        tolerance: As for `price`.

    Returns:
        The rates, and how much of each is convexity.

    Raises:
        PricingError: As `price` does.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> round(float(jp.fair_rate(model, jp.ZeroCouponSwap(strike=0.0, expiry=10.0)).rate), 6)
        0.030455
    """
    if not isinstance(swap, Swap):
        raise InputError(f"the product is a {type(swap).__name__}, but only a swap has a fair rate")
    require_one_index(model, "a fair rate")
    swap = with_fields(swap, strike=np.zeros(swap.shape), notional=np.float64(1)).aligned()
    book, legs = Pricer(model, method, tolerance).value_legs(swap)
    result = book.summary(legs)
    require_ok(result.status)
    ratios = _forward_ratios(model, book.legs)
    if isinstance(swap, YearOnYearSwap):
        annuities = book.legs.weight * model.discount(book.legs.expiry)
        rate = result.price / book.total(annuities)
        return FairRate(rate, rate - book.total(annuities * (ratios - 1)) / book.total(annuities))

    def annual_rate(gain: Array) -> Array:
        return (1 + gain) ** (1 / (swap.expiry - swap.start)) - 1

    rate = annual_rate(result.price / model.discount(swap.expiry))
    if isinstance(swap, ZeroCouponSwap):
        return FairRate(rate, 0 * rate)
    on_forwards = swap.paid(ratios.reshape(book.shape), book.legs.weight.reshape(book.shape))
    return FairRate(rate, rate - annual_rate(on_forwards))


def _forward_ratios(model: Model, legs: Legs) -> Array:
    reference = model.spot_or_one if legs.base is None else legs.base
    if legs.start is not None:
        reference = jnp.where(legs.start > 0, model.forward(legs.start), reference)
    return model.forward(legs.expiry) / reference
