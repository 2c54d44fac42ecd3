"""Black's formula and its inverse, per unit of forward, with relative accuracy in the wings.

Throughout, `x` is `log(strike / forward)`, `deviation` is volatility times root time, and `sign` is +1 for a call.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.numerics import elementary, loops, special
from jaxpricer.numerics.normal import ROOT_TWO_PI, mills_ratio, normal_density, upper_tail

_SERIES_BELOW = 0.1  # half deviations, below which the two Mills ratios would cancel
_SERIES_ORDER = 11
_FARTHEST = 60.0  # deviations from the money; the density is 0 long before
_NEAR_THE_MONEY = 0.003
_HOUSEHOLDER_STEPS = 3  # of fourth order each, which takes the first guess to the last digit
_WINITZKI = 0.147


class _Call(NamedTuple):
    """A call that is out of the money. Its value is `density(d1) * ratio`, or 1 less that if it is `reflected`."""

    d1: Array
    ratio: Array
    reflected: Array


def _out_of_the_money_call(x: Array, deviation: Array) -> _Call:
    distance = x / deviation
    half = deviation / 2
    is_short = half < _SERIES_BELOW
    reflected = ~is_short & (half > distance)
    near = mills_ratio(jnp.where(is_short, distance, jnp.where(reflected, half - distance, distance - half)))
    far = mills_ratio(distance + half)
    series = _difference_of_mills_ratios(jnp.minimum(distance, _FARTHEST), half, near)
    ratio = jnp.where(is_short, series, jnp.where(reflected, near + far, near - far))
    return _Call(half - distance, ratio, reflected)


def _difference_of_mills_ratios(centre: Array, offset: Array, at_centre: Array) -> Array:
    """`R(centre - offset) - R(centre + offset)` by Taylor's series, from `R' = z R - 1`."""
    previous = at_centre
    derivative = centre * at_centre - 1
    odd_terms = []
    for order in range(1, _SERIES_ORDER + 1):
        if order % 2:
            odd_terms.append(derivative * (-2 / math.factorial(order)))
        previous, derivative = derivative, centre * derivative + order * previous
    return offset * elementary.polynomial(offset * offset, odd_terms)


def log_moneyness(strike: Array, forward: Array) -> Array:
    """`x`, without the rounding of the quotient, which would be most of the error near the money."""
    is_near = abs(strike - forward) < _NEAR_THE_MONEY * forward
    excess = jnp.where(is_near, (strike - forward) / forward, 0.0)
    return jnp.where(is_near, excess * special.log1p_ratio(excess), elementary.log(strike / forward))


def _intrinsic(x: Array, sign: Array) -> Array:
    is_out = (x >= 0) == (sign > 0)
    return jnp.where(is_out, 0.0, -sign * jnp.expm1(x))


@jax.jit
def price(x: Array, deviation: Array, sign: Array) -> Array:
    """The undiscounted value of a call or put."""
    is_certain = deviation <= 0
    is_above = x >= 0
    call = _out_of_the_money_call(jnp.where(is_above, x, -x), jnp.where(is_certain, 1.0, deviation))
    tail = normal_density(call.d1) * call.ratio
    time_value = jnp.where(is_certain, 0.0, jnp.where(call.reflected, 1 - tail, tail))
    # By put-call symmetry, the put at `x` is `exp(x)` times the call at `-x`.
    return time_value * jnp.exp(jnp.where(is_above, 0.0, x)) + _intrinsic(x, sign)


def digital(x: Array, deviation: Array, sign: Array) -> Array:
    """The probability of ending in the money."""
    is_certain = deviation <= 0
    safe = jnp.where(is_certain, 1.0, deviation)
    return jnp.where(is_certain, sign * x < 0, upper_tail(sign * (x / safe + safe / 2)))


def vega(x: Array, deviation: Array) -> Array:
    """The derivative of `price` in `deviation`."""
    return normal_density(deviation / 2 - x / deviation)


def _first_guess(x: Array, value: Array) -> Array:
    """The lower bound L3 of Choi, Huh and Su (2024), with Winitzki's approximate normal quantile."""
    growth = jnp.expm1(x)
    inverse = 1 / (2 * value + growth)
    centred = (2 * value * value + (2 * value - 1) * growth) * inverse  # 2 p - 1, for the quantile's probability p
    complement = 4 * value * (inverse * (value + growth + 1)) * (1 - value) * ((value + growth) * inverse)
    log_complement = jnp.where(abs(centred) < 1e-3, -centred * centred, elementary.log(complement))
    middle = 2 / (math.pi * _WINITZKI) + log_complement / 2
    root = jnp.sqrt(middle * middle - log_complement / _WINITZKI) + abs(middle)
    quantile_squared = 2 * jnp.where(middle > 0, -log_complement / _WINITZKI / root, root)
    deviation = jnp.sqrt(quantile_squared + 2 * x) + jnp.sqrt(quantile_squared)
    return jnp.where(centred > 0, deviation, 2 * x / deviation)


@jax.custom_jvp
def _invert_call(x: Array, value: Array) -> Array:
    """For `x >= 0`, by Householder's steps on the log of the value."""
    is_high = value > 0.5  # there the distance from 1 carries the information
    target = jnp.where(is_high, 1 - value, value)
    log_target = elementary.log(target * ROOT_TWO_PI)

    def improve(_: Array, deviation: Array) -> Array:
        d1, ratio, reflected = _out_of_the_money_call(x, deviation)
        ratio = jnp.where(reflected == is_high, ratio, jnp.exp(d1 * d1 / 2) * ROOT_TWO_PI - ratio)
        signed_ratio = jnp.where(is_high, -ratio, ratio)
        is_near = d1 * d1 < 400  # where a single logarithm cannot overflow, and keeps the last digits
        miss = elementary.log(ratio * jnp.where(is_near, normal_density(d1) / target, 1.0))
        newton = -signed_ratio * jnp.where(is_near, miss, miss - d1 * d1 / 2 - log_target)
        slope = 1 / signed_ratio
        inverse = 1 / deviation
        steepness = (x * inverse * inverse) ** 2
        bend = (steepness - 0.25) * deviation
        second = bend - slope
        third = bend * bend - 3 * steepness - 0.25 + slope * (2 * slope - 3 * bend)
        return deviation + newton * (1 + second * newton / 2) / (1 + newton * (second + third * newton / 6))

    return loops.count_up(0, _HOUSEHOLDER_STEPS, improve, _first_guess(x, value))


@_invert_call.defjvp
def _invert_call_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, value = primals
    x_change, value_change = tangents
    deviation = _invert_call(x, value)
    return deviation, value_change / vega(x, deviation) + x_change * mills_ratio(x / deviation + deviation / 2)


def implied_deviation(value: Array, x: Array, sign: Array) -> Array:
    """The inverse of `price`: 0 at the intrinsic value, and NaN outside the no-arbitrage bounds."""
    value, x, sign = jnp.broadcast_arrays(value, x, sign)
    is_above = x >= 0
    time_value = value - _intrinsic(x, sign)
    call = time_value * jnp.exp(jnp.where(is_above, 0.0, -x))
    in_bounds = (call > 0) & (call < 1) & jnp.isfinite(x)
    call_x = jnp.where(in_bounds, jnp.where(is_above, x, -x), 0.0)
    deviation = _invert_call(call_x, jnp.where(in_bounds, call, 0.25))
    rounding = jnp.where(is_above == (sign > 0), 0.0, 4e-16 * (1 + abs(value)))
    return jnp.where(abs(time_value) <= rounding, 0.0, jnp.where(in_bounds, deviation, jnp.nan))
