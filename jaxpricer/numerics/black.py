"""Black's formula and its inverse, per unit of forward, with relative accuracy in the wings.

Throughout, `x` is `log(strike / forward)`, `deviation` is volatility times root time, and `sign` is +1 for a call.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxpricer.numerics import kernels, special

_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_CENTRE = 4.5
_SERIES_BELOW = 0.1
_HOUSEHOLDER_STEPS = 3


def _fit_mills_ratio(degree: int = 23, size: int = 256) -> list[float]:
    """`(z + centre) R(z)` as a polynomial in `(z - centre) / (z + centre)`, from its continued fraction."""
    turn = (np.arange(size, dtype=np.longdouble) + 0.5) / size * np.arccos(np.longdouble(-1))
    z = _CENTRE * (1 + np.cos(turn)) / (1 - np.cos(turn))
    fraction = z
    for n in range(300, 0, -1):
        fraction = z + n / fraction
    near = [math.erfc(point / math.sqrt(2)) * math.exp(point**2 / 2) * _ROOT_TWO_PI / 2 for point in np.minimum(z, 1.5)]
    values = (z + _CENTRE) * np.where(z < 1.5, near, 1 / fraction)
    series = np.cos(np.arange(degree + 1)[:, None] * turn) @ values * 2 / size
    series[0] /= 2
    return chebyshev.cheb2poly(series).astype(float).tolist()


_MILLS = _fit_mills_ratio()


@jax.custom_jvp
@jax.jit
def mills_ratio(z: Array) -> Array:
    """The normal distribution's upper tail over its density, for `z >= 0`."""
    inverse = 1 / (z + _CENTRE)
    return kernels.polynomial((z - _CENTRE) * inverse, _MILLS) * inverse


mills_ratio.defjvps(lambda tangent, value, z: (z * value - 1) * tangent)


def _parts(k: Array, deviation: Array) -> tuple[Array, Array, Array]:
    """For a call with `x = k >= 0`: `d1`, a ratio, and whether the value is 1 less `density(d1) ratio`."""
    h, t = k / deviation, deviation / 2
    short = t < _SERIES_BELOW
    reflected = ~short & (t > h)
    near = mills_ratio(jnp.where(short, h, jnp.where(reflected, t - h, h - t)))
    far = mills_ratio(h + t)
    # Differences of close ratios cancel, so expand them: R' = h R - 1, and so on by recurrence.
    centre = jnp.minimum(h, 60.0)
    previous, derivative, odd = near, centre * near - 1, []
    for n in range(1, 12):
        if n % 2:
            odd.append(derivative * (-2 / math.factorial(n)))
        previous, derivative = derivative, centre * derivative + n * previous
    series = t * kernels.polynomial(t * t, odd)  # type: ignore[arg-type]
    return t - h, jnp.where(short, series, jnp.where(reflected, near + far, near - far)), reflected


def _density(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / _ROOT_TWO_PI


def log_ratio(strike: Array, forward: Array) -> Array:
    """`x`, without the rounding of the quotient, which would be most of the error near the money."""
    near = abs(strike - forward) < 0.003 * forward
    excess = jnp.where(near, (strike - forward) / forward, 0.0)
    return jnp.where(near, excess * special.log1p_ratio(excess), kernels.log(strike / forward))


def upper_tail(z: Array) -> Array:
    """The probability that a standard normal exceeds `z`."""
    tail = _density(z) * mills_ratio(jnp.where(z < 0, -z, z))
    return jnp.where(z < 0, 1 - tail, tail)


@jax.jit
def price(x: Array, deviation: Array, sign: Array) -> Array:
    """The undiscounted value of a call or put."""
    flat, above = deviation <= 0, x >= 0
    d1, ratio, reflected = _parts(jnp.where(above, x, -x), jnp.where(flat, 1.0, deviation))
    value = jnp.where(reflected, 1 - _density(d1) * ratio, _density(d1) * ratio)
    value = jnp.where(flat, 0.0, value) * jnp.exp(jnp.where(above, 0.0, x))
    return value + jnp.where(above == (sign > 0), 0.0, -sign * jnp.expm1(x))


def digital(x: Array, deviation: Array, sign: Array) -> Array:
    """The probability of ending in the money."""
    flat = deviation <= 0
    safe = jnp.where(flat, 1.0, deviation)
    return jnp.where(flat, sign * x < 0, upper_tail(sign * (x / safe + safe / 2)))


def vega(x: Array, deviation: Array) -> Array:
    """The derivative of `price` in `deviation`."""
    return _density(deviation / 2 - x / deviation)


def _first_guess(k: Array, value: Array) -> Array:
    """The lower bound L3 of Choi, Huh and Su (2024), with Winitzki's approximate normal quantile."""
    growth = jnp.expm1(k)
    inverse = 1 / (2 * value + growth)
    centred = (2 * value * value + (2 * value - 1) * growth) * inverse
    spread = 4 * value * (inverse * (value + growth + 1)) * (1 - value) * ((value + growth) * inverse)
    log_spread = jnp.where(abs(centred) < 1e-3, -centred * centred, kernels.log(spread))
    middle = 2 / (math.pi * 0.147) + log_spread / 2
    total = jnp.sqrt(middle * middle - log_spread / 0.147) + abs(middle)
    square = 2 * jnp.where(middle > 0, -log_spread / 0.147 / total, total)
    total = jnp.sqrt(square + 2 * k) + jnp.sqrt(square)
    return jnp.where(centred > 0, total, 2 * k / total)


@jax.custom_jvp
def _invert(k: Array, value: Array) -> Array:
    upper = value > 0.5  # there the distance from 1 carries the information
    target = jnp.where(upper, 1 - value, value)
    log_target = kernels.log(target * _ROOT_TWO_PI)

    def improve(_: int, deviation: Array) -> Array:
        d1, ratio, reflected = _parts(k, deviation)
        ratio = jnp.where(reflected == upper, ratio, jnp.exp(d1 * d1 / 2) * _ROOT_TWO_PI - ratio)
        signed = jnp.where(upper, -ratio, ratio)
        near = d1 * d1 < 400  # where a single logarithm cannot overflow, and keeps the last digits
        miss = kernels.log(ratio * jnp.where(near, _density(d1) / target, 1.0))
        newton = -signed * jnp.where(near, miss, miss - d1 * d1 / 2 - log_target)
        slope, inverse = 1 / signed, 1 / deviation
        steep = (k * inverse * inverse) ** 2
        bend = (steep - 0.25) * deviation
        second, third = bend - slope, bend * bend - 3 * steep - 0.25 + slope * (2 * slope - 3 * bend)
        return deviation + newton * (1 + second * newton / 2) / (1 + newton * (second + third * newton / 6))

    return lax.fori_loop(0, _HOUSEHOLDER_STEPS, improve, _first_guess(k, value))


@_invert.defjvp
def _invert_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    k, deviation = primals[0], _invert(*primals)
    return deviation, tangents[1] / vega(k, deviation) + tangents[0] * mills_ratio(k / deviation + deviation / 2)


def implied_deviation(value: Array, x: Array, sign: Array) -> Array:
    """The inverse of `price`: 0 at the intrinsic value, and NaN outside the no-arbitrage bounds."""
    value, x, sign = jnp.broadcast_arrays(value, x, sign)
    above, out = x >= 0, (x >= 0) == (sign > 0)
    time_value = value - jnp.where(out, 0.0, -sign * jnp.expm1(x))
    scaled = time_value * jnp.exp(jnp.where(above, 0.0, -x))
    inside = (scaled > 0) & (scaled < 1) & jnp.isfinite(x)
    deviation = _invert(jnp.where(inside, jnp.where(above, x, -x), 0.0), jnp.where(inside, scaled, 0.25))
    rounding = jnp.where(out, 0.0, 4e-16 * (1 + abs(value)))
    return jnp.where(abs(time_value) <= rounding, 0.0, jnp.where(inside, deviation, jnp.nan))
