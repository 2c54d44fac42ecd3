"""The one Black volatility at which a trade's legs have their value."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values, namespace
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.numerics import black, loops
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.runtime import kernel, kernel_result

_NEWTON_STEPS = 12
_DIFFERENTIATED_STEPS = 2  # from the root, which carry its implicit derivatives to the third
_SMALLEST_BATCH = 256


@kernel_result
class FlatVol(NamedTuple):
    vol: Array
    relative_error: Array


def flat_vol(book: Book, legs: LegValues) -> FlatVol:
    xp = namespace(book.legs, legs)
    term = book.legs.expiry if book.legs.start is None else book.legs.expiry - xp.maximum(book.legs.start, 0.0)
    fields = [legs.time_value, legs.log_moneyness, legs.unit, legs.error, term]
    fields = [field.reshape(-1, book.periods) for field in fields]
    count = len(fields[0])
    if xp is np and count:  # padded, so that a few compiled sizes serve every book
        size = max(_SMALLEST_BATCH, 2 ** math.ceil(math.log2(count)))
        fields = [field.take(np.arange(size), 0, mode="clip") for field in fields]
    return FlatVol._make(xp.asarray(result)[:count].reshape(book.shape[:-1]) for result in _solve(*fields))


def quoted_flat_vol(book: Book, legs: LegValues, price: Values, floor: float = 0.0) -> Array:
    """That of given prices, on the forwards of `legs`, with `floor` more time value. NaN where they have none."""
    xp = namespace(legs, price)
    intrinsic = book.total(legs.value - legs.time_value * legs.unit)
    time_value = xp.maximum(price - intrinsic, 0) + floor * book.total(legs.unit)
    # Only the total matters, so share it among the legs as the model does.
    shares = legs.time_value + 1e-12
    multiple = xp.where(time_value > 0, time_value, np.nan) / book.total(shares * legs.unit)
    return flat_vol(book, legs._replace(time_value=shares * xp.repeat(multiple, book.periods))).vol


@kernel()
def _solve(time_value: Array, x: Array, unit: Array, error: Array, term: Array) -> FlatVol:
    """With a row for each trade, and a column for each leg."""
    root_time = safe_sqrt(term)
    sign = jnp.where(x >= 0, 1.0, -1.0)
    vol = black.implied_deviation(time_value, x, sign) / root_time
    if x.shape[1] > 1:
        weight = jnp.where(root_time > 0, abs(unit), 0.0)
        target = (weight * time_value).sum(1, keepdims=True)

        def value_at(vol: Array) -> Array:
            return (weight * black.price(x, vol * root_time, sign)).sum(1, keepdims=True)

        def improve(_: Array, vol: Array) -> Array:
            """Newton's step for the log of the value, in the log of the volatility."""
            value, slope = jax.jvp(value_at, (vol,), (vol,))
            return vol * jnp.exp(jnp.clip(jnp.log(target / value) * value / slope, -1, 1))

        largest_leg = jnp.nanargmax(weight * time_value, 1, keepdims=True)
        vol = jnp.take_along_axis(lax.stop_gradient(vol), largest_leg, 1)
        vol = loops.count_up(0, _NEWTON_STEPS, improve, vol)
        vol = loops.count_up(0, _DIFFERENTIATED_STEPS, improve, lax.stop_gradient(vol))
    vega = jnp.where(root_time > 0, abs(unit) * black.vega(x, vol * root_time) * vol * root_time, 0.0).sum(1)
    return FlatVol(vol[:, 0], lax.stop_gradient(error.sum(1) / vega))
