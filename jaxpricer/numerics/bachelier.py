"""Bachelier's formula for an option that is out of the money, and its inverse, with relative accuracy in the wings.

Throughout, `x` is the strike less the forward, and `deviation` is the normal volatility times root time.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.core.types import Values
from jaxpricer.numerics import elementary, loops
from jaxpricer.numerics.normal import ROOT_TWO_PI, mills_ratio, normal_density, upper_tail

_FARTHEST = 60.0  # deviations from the money; the density is 0 long before
_NEAR = 0.02  # a time value above this share of the distance to the strike starts from the money
_NEWTON_STEPS = 7


def _distance(x: Values, deviation: Array) -> Array:
    return jnp.minimum(jnp.where(x >= 0, x, -x) / deviation, _FARTHEST)


@jax.jit
def time_value(x: Values, deviation: Values) -> Array:
    """Undiscounted."""
    is_certain = deviation <= 0
    distance = _distance(x, jnp.where(is_certain, 1.0, deviation))
    return jnp.where(is_certain, 0.0, deviation * normal_density(distance) * (1 - distance * mills_ratio(distance)))


def intrinsic(x: Values, sign: Values) -> Array:
    """At the money it takes the side that `time_value` does, so that their sum's derivative is right."""
    return jnp.where((x >= 0) == (sign > 0), 0.0, -sign * x)


def vega(x: Array, deviation: Array) -> Array:
    """The derivative of `time_value` in `deviation`."""
    return normal_density(x / deviation)


@jax.custom_jvp
def _invert(x: Array, value: Array) -> Array:
    """For `x >= 0`, by Newton's method on the logs, in which the value is concave."""
    log_value = elementary.log(value * ROOT_TWO_PI)
    exponent = jnp.maximum(2 * (elementary.log(x + value) - log_value), 2)
    in_the_wing = x / jnp.sqrt(jnp.maximum(exponent - 3 * elementary.log(exponent) + math.e, 1))

    def improve(_: Array, deviation: Array) -> Array:
        distance = _distance(x, deviation)
        ratio = 1 - distance * mills_ratio(distance)
        return deviation * jnp.exp(ratio * (log_value + distance**2 / 2 - elementary.log(deviation * ratio)))

    guess = jnp.where(value > _NEAR * x, ROOT_TWO_PI * (value + x / 2), in_the_wing)
    return loops.count_up(0, _NEWTON_STEPS, improve, guess)


@_invert.defjvp
def _invert_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, value = primals
    x_change, value_change = tangents
    deviation = _invert(x, value)
    return deviation, (value_change + x_change * upper_tail(x / deviation)) / vega(x, deviation)


def implied_deviation(value: Array, x: Array) -> Array:
    """The inverse of `time_value`: 0 for none, and NaN for a negative one."""
    value, x = jnp.broadcast_arrays(value, x)
    is_positive = (value > 0) & jnp.isfinite(value + x)
    deviation = _invert(jnp.where(is_positive, jnp.where(x >= 0, x, -x), 0.0), jnp.where(is_positive, value, 1.0))
    return jnp.where(is_positive, deviation, jnp.where(value == 0, 0.0, jnp.nan))
