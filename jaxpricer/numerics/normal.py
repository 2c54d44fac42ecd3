"""The standard normal distribution, with relative accuracy in its tails."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from jaxpricer.numerics import elementary

ROOT_TWO_PI = math.sqrt(2 * math.pi)
_CENTRE = 4.5  # of the map from z >= 0 to [-1, 1]
_FRACTION_FROM = 1.5  # below this, the continued fraction converges too slowly


def _fit_mills_ratio(degree: int = 23, points: int = 256) -> list[float]:
    """`(z + centre) R(z)` as a polynomial in `(z - centre) / (z + centre)`, fitted at Chebyshev's points."""
    angles = (np.arange(points, dtype=np.longdouble) + 0.5) / points * np.arccos(np.longdouble(-1))
    z = _CENTRE * (1 + np.cos(angles)) / (1 - np.cos(angles))
    fraction = z
    for n in range(300, 0, -1):
        fraction = z + n / fraction
    near_zero = [
        math.erfc(point / math.sqrt(2)) * math.exp(point**2 / 2) * ROOT_TWO_PI / 2
        for point in np.minimum(z, _FRACTION_FROM)
    ]
    values = (z + _CENTRE) * np.where(z < _FRACTION_FROM, near_zero, 1 / fraction)
    series = np.cos(np.arange(degree + 1)[:, None] * angles) @ values * 2 / points
    series[0] /= 2
    return chebyshev.cheb2poly(series).astype(float).tolist()


_MILLS_POLYNOMIAL = _fit_mills_ratio()


@jax.custom_jvp
@jax.jit
def mills_ratio(z: Array) -> Array:
    """The upper tail over the density, for `z >= 0`."""
    inverse = 1 / (z + _CENTRE)
    return elementary.polynomial((z - _CENTRE) * inverse, _MILLS_POLYNOMIAL) * inverse


mills_ratio.defjvps(lambda tangent, value, z: (z * value - 1) * tangent)


def normal_density(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / ROOT_TWO_PI


def upper_tail(z: Array) -> Array:
    """The probability that a standard normal exceeds `z`."""
    tail = normal_density(z) * mills_ratio(jnp.where(z < 0, -z, z))
    return jnp.where(z < 0, 1 - tail, tail)
