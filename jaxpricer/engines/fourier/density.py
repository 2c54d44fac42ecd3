"""Densities from cosine series."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.engines.book import LegValues
from jaxpricer.engines.fourier.tile import Job, value_tile
from jaxpricer.models import Model
from jaxpricer.numerics.fourier_sum import GROUP, fourier_sum
from jaxpricer.products import Legs
from jaxpricer.runtime import kernel


@kernel(purpose="the density")
def density_tile(job: Job, model: Model, legs: Legs, tolerance: Array) -> LegValues:
    """For digital puts: the undiscounted slope of each in its strike, as the value."""

    def puts(strike: Array) -> LegValues:
        return value_tile(job, model, legs._replace(strike=strike), tolerance)

    found, slope = jax.jvp(puts, (legs.strike,), (jnp.ones_like(legs.strike),))
    return found._replace(value=slope.value / found.unit)


def cosine_series(characteristic: Callable[[Array], Array], x: Array, low: Array, high: Array, terms: int) -> Array:
    """Fang and Oosterlee's (2008) series for a density on `[low, high]`."""
    width = high - low
    u = jnp.arange(float(terms)) * math.pi / width
    coefficients = (characteristic(u) * jnp.exp(-1j * (u * low).astype(complex))).real
    coefficients = coefficients * np.append(1.0, np.full(terms - 1, 2.0)) / width
    groups = jnp.pad(coefficients, (0, -terms % GROUP)).astype(complex).reshape(-1, 1, GROUP)
    angle = (x.reshape(1, -1) - low) * math.pi / width
    firsts = GROUP * jnp.arange(float(len(groups)))
    sums = jax.vmap(lambda group, first: fourier_sum(group, angle, first, True))(groups, firsts)
    return jnp.where((x < low) | (x > high), 0.0, sums.sum(0).reshape(x.shape))
