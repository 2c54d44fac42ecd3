"""Sine, cosine, logarithm and arctangent as polynomials.

XLA on a CPU calls scalar libm for these in float64, but vectorises a polynomial. Other platforms keep jax.numpy.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.runtime.effort import tuned_for_cpu

# pi/2 in three parts; the first two are short, so their multiples are exact for |x| < 1e6.
_HALF_PI_HEAD = 1.5707963267341256
_HALF_PI_MIDDLE = 6.077100506303966e-11
_HALF_PI_TAIL = 2.0222662487959506e-21
_SINE = [(-1) ** n / math.factorial(2 * n + 1) for n in range(1, 8)]
_COSINE = [(-1) ** n / math.factorial(2 * n) for n in range(9)]
_ODD_RECIPROCALS = [1 / (2 * n + 1) for n in range(11)]
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_MANTISSA_BITS = 52


def polynomial(x: Array, coefficients: Sequence[float | Array]) -> Array:
    """Horner's rule, lowest power first."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _polynomial_cis(x: Array) -> Array:
    quarter_turns = lax.round(x * (2 / math.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    rest = x - quarter_turns * _HALF_PI_HEAD - quarter_turns * _HALF_PI_MIDDLE - quarter_turns * _HALF_PI_TAIL
    rest = jnp.clip(rest, -1.0, 1.0)
    square = rest * rest
    sine = rest + rest * square * polynomial(square, _SINE)
    cosine = polynomial(square, _COSINE)
    quadrant = quarter_turns - 4 * jnp.floor(quarter_turns / 4)
    is_odd = (quadrant == 1) | (quadrant == 3)
    imaginary = jnp.where(is_odd, cosine, sine)
    real = jnp.where(is_odd, sine, cosine)
    is_left = abs(quadrant - 1.5) < 1
    is_below = quadrant > 1.5
    return lax.complex(jnp.where(is_left, -real, real), jnp.where(is_below, -imaginary, imaginary))


def _polynomial_log(x: Array) -> Array:
    """`x` is a power of 2 times a mantissa within a factor `sqrt 2` of 1, whose logarithm is an `artanh` series."""
    bits = lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    value = 2 * ratio * polynomial(ratio * ratio, _ODD_RECIPROCALS) + exponent.astype(float) * math.log(2)
    at_edges = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), value, at_edges)


def _polynomial_arctan2(y: Array, x: Array) -> Array:
    """Folded into the first octant, and expanded about the nearest of 0, pi/8 and pi/4."""
    small = jnp.minimum(abs(x), abs(y))
    large = jnp.maximum(abs(x), abs(y))
    is_low = small <= large * math.tan(math.pi / 16)
    is_high = small > large * math.tan(3 * math.pi / 16)
    centre = jnp.where(is_low, 0.0, jnp.where(is_high, math.pi / 4, math.pi / 8))
    slope = jnp.where(is_low, 0.0, jnp.where(is_high, 1.0, math.tan(math.pi / 8)))
    ratio = (small - slope * large) / jnp.where(large == 0, 1.0, large + slope * small)
    angle = centre + ratio * polynomial(-ratio * ratio, _ODD_RECIPROCALS)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)


@jax.custom_jvp
@jax.jit
def cis(x: Array) -> Array:
    """`exp(i x)`, to a few ulps for |x| < 1e6 and to the rounding of `x` beyond."""
    return tuned_for_cpu(x, tuned=_polynomial_cis, plain=lambda x: lax.complex(jnp.cos(x), jnp.sin(x)))


@cis.defjvp
def _cis_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = cis(*primals)
    return value, lax.complex(-value.imag * tangents[0], value.real * tangents[0])


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm of a real number."""
    return tuned_for_cpu(x, tuned=_polynomial_log, plain=jnp.log)


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.jit
def arctan2(y: Array, x: Array) -> Array:
    """The angle of a finite point. Callers supply the derivative."""
    return tuned_for_cpu(y, x, tuned=_polynomial_arctan2, plain=jnp.arctan2)
