"""Densities from cosine series."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.compiled import compiled
from jaxpricer.engines.fourier import Job, Valued, value_tile
from jaxpricer.engines.settings import check_count
from jaxpricer.errors import InputError
from jaxpricer.models.model import Model
from jaxpricer.node import POSITIVE, Values, as_numbers, is_traced
from jaxpricer.numerics.fourier_sum import GROUP, fourier_sum
from jaxpricer.products.options import Digital
from jaxpricer.products.product import Legs
from jaxpricer.verbs import driver, methods, pricing
from jaxpricer.verbs.methods import Method


def density(model: Model, level: Values, expiry: Values, method: Method = "auto", *, tolerance: Values = None) -> Array:
    """The density of the index at `level` after `expiry` years, under that date's forward measure.

    It is the slope of the digital put's series in the strike, and raises as `price` does.
    """
    puts = Digital(
        strike=as_numbers("level", level, POSITIVE), expiry=as_numbers("expiry", expiry, POSITIVE), is_call=False
    )
    methods.check_arguments(model)
    if methods.simulation(method):
        raise InputError("a density needs a Fourier method; for a histogram, use simulate")
    result = pricing.summarise(*driver.run(_density_tile, model, puts, method, tolerance, smooth=True))
    pricing.require_ok(result.status)
    return pricing.as_array(result.price)


@compiled
def _density_tile(job: Job, model: Model, legs: Legs, tolerance: Values) -> Valued:
    def puts(strike: Array) -> Valued:
        return value_tile(job, model, legs._replace(strike=strike), tolerance)

    valued, slope = jax.jvp(puts, (legs.strike,), (jnp.ones_like(legs.strike),))
    return valued._replace(value=slope.value / valued.unit)


def cos_density(characteristic: Callable[[Array], Array], x: Values, *, low: Values, high: Values, terms: int) -> Array:
    """The density at `x` of any distribution, from its characteristic function, by a cosine series on a range.

    >>> import jax.numpy as jnp
    >>> round(float(cos_density(lambda u: jnp.exp(-u**2 / 2), 0.0, low=-10, high=10, terms=64)), 12)
    0.398942280401
    """
    methods.check_precision()
    check_count("terms", terms, 1)
    x, low, high = jnp.asarray(as_numbers("x", x)), as_numbers("low", low), as_numbers("high", high)
    if not is_traced(low, high) and low >= high:
        raise InputError(f"low is {low}, but must be below high, {high}")
    u = jnp.arange(float(terms)) * math.pi / (high - low)
    weights = (characteristic(u) * jnp.exp(-1j * (u * low).astype(complex))).real * np.append(1.0, [2.0] * (terms - 1))
    blocks = jnp.pad(weights / (high - low), (0, -terms % GROUP)).astype(complex).reshape(-1, 1, GROUP)
    angle = (x.reshape(1, -1) - low) * math.pi / (high - low)
    firsts = GROUP * jnp.arange(float(len(blocks)))
    parts = jax.vmap(lambda block, first: fourier_sum(block, angle, first, True))(blocks, firsts)
    return jnp.where((x < low) | (x > high), 0.0, parts.sum(0).reshape(x.shape))
