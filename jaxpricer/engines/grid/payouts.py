"""Dividends on a grid. Its first axis is the whole index, which drops along it on each date."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import Values
from jaxpricer.engines.grid.mesh import Axis
from jaxpricer.models import Model
from jaxpricer.models.dividends import Dividends
from jaxpricer.models.model import dividends_of

_STENCIL = 4


def payout_times(model: Model, needs_index: bool) -> Values:
    dividends = dividends_of(model)
    return dividends.times if dividends is not None and needs_index else np.zeros(0)


def before_payout(dividends: Dividends, number: Array, axis: Axis, after: Array, ends_below: Array) -> Array:
    """The values just before that dividend: those just after it, at the level to which each node drops.

    Below the first node they go on in a straight line, unless a barrier there has ended the claim.
    """
    levels = jnp.exp(axis.nodes)
    dropped = levels
    if dividends.proportional is not None:
        dropped = dropped * (1 - jnp.asarray(dividends.proportional)[number])
    if dividends.cash is not None:
        dropped = jnp.maximum(dropped - jnp.asarray(dividends.cash)[number], 0)
    inside = jnp.maximum(dropped, levels[0])
    first = jnp.clip((levels[None] <= inside[:, None]).sum(1) - _STENCIL // 2, 0, axis.intervals + 1 - _STENCIL)
    by_column = after.reshape(len(levels), -1)
    below = jnp.where(ends_below, 0.0, (dropped - inside) / (levels[1] - levels[0]))
    found = below[:, None] * (by_column[1] - by_column[0])[None]
    for own in range(_STENCIL):  # Lagrange's polynomial
        weight = jnp.ones_like(levels)
        for other in set(range(_STENCIL)) - {own}:
            weight *= (inside - levels[first + other]) / (levels[first + own] - levels[first + other])
        found += weight[:, None] * by_column[first + own]
    return found.reshape(after.shape)
