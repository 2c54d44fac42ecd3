"""Sine, cosine, logarithm and arctangent as polynomials.

XLA on a CPU calls scalar libm for these in float64, but vectorises a polynomial. Other platforms keep jax.numpy.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

# pi/2 in three parts; the first two are short, so their multiples are exact for |x| < 1e6.
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 8)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(9)]
_ODD_RECIPROCALS = [1 / (2 * n + 1) for n in range(11)]
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Horner's rule, lowest power first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _polynomial_cis(x: Array) -> Array:
    turns = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = jnp.clip(x - turns * _HALF_PI[0] - turns * _HALF_PI[1] - turns * _HALF_PI[2], -1.0, 1.0)
    square = rest * rest
    sine = rest + rest * square * polynomial(square, _SINE)
    cosine = polynomial(square, _COSINE)
    quadrant = turns - 4 * jnp.floor(turns / 4)
    swap = (quadrant == 1) | (quadrant == 3)
    sine, cosine = jnp.where(swap, cosine, sine), jnp.where(swap, sine, cosine)
    return lax.complex(jnp.where(abs(quadrant - 1.5) < 1, -cosine, cosine), jnp.where(quadrant > 1.5, -sine, sine))


def _polynomial_log(x: Array) -> Array:
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = 2 * ratio * polynomial(ratio * ratio, _ODD_RECIPROCALS) + exponent.astype(float) * math.log(2)
    return jnp.where((x > 0) & (x < jnp.inf), value, jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan)))


def _polynomial_arctan2(y: Array, x: Array) -> Array:
    small, large = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    low, high = small <= large * math.tan(math.pi / 16), small > large * math.tan(3 * math.pi / 16)
    centre = jnp.where(low, 0.0, jnp.where(high, math.pi / 4, math.pi / 8))
    slope = jnp.where(low, 0.0, jnp.where(high, 1.0, math.tan(math.pi / 8)))
    ratio = (small - slope * large) / jnp.where(large == 0, 1.0, large + slope * small)
    angle = centre + ratio * polynomial(-ratio * ratio, _ODD_RECIPROCALS)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)


@jax.custom_jvp
@jax.jit
def cis(x: Array) -> Array:
    """`exp(i x)`, to a few ulps for |x| < 1e6 and to the rounding of `x` beyond."""
    return lax.platform_dependent(x, cpu=_polynomial_cis, default=lambda x: lax.complex(jnp.cos(x), jnp.sin(x)))


@cis.defjvp
def _cis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = cis(*primals)
    return value, lax.complex(-value.imag * tangents[0], value.real * tangents[0])


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm of a real number."""
    return lax.platform_dependent(x, cpu=_polynomial_log, default=jnp.log)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.jit
def arctan2(y: Array, x: Array) -> Array:
    """The angle of a finite point. Callers supply the derivative."""
    return lax.platform_dependent(y, x, cpu=_polynomial_arctan2, default=jnp.arctan2)
