"""Complex elementary functions from the real ones, and ratios that are right at zero."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.numerics import elementary

_LOG1P_SERIES_BELOW = 0.004  # where six terms are exact to rounding
_EXPM1_SERIES_BELOW = 0.1  # and ten
_LOG1P_RATIO = [(-1) ** n / (n + 1) for n in range(6)]
_LOG1P_RATIO_SLOPE = [(-1) ** n * n / (n + 1) for n in range(1, 7)]
_EXPM1_RATIO = [1 / math.factorial(n + 1) for n in range(10)]


def abs_squared(z: Array) -> Array:
    return z.real * z.real + z.imag * z.imag if jnp.iscomplexobj(z) else z * z


def modulus(z: Array) -> Array:
    """`|z|`, with derivative 0 at 0."""
    return safe_sqrt(abs_squared(z))


def scale_by(z: Values, factor: Values) -> Array:
    """A complex number times a real one, in two products rather than four."""
    return lax.complex(z.real * factor, z.imag * factor)


def as_complex(x: Values) -> Array:
    return jnp.asarray(x).astype(complex)


@jax.custom_jvp
@jax.jit
def reciprocal(z: Array) -> Array:
    return scale_by(z.conj(), 1 / abs_squared(z)) if jnp.iscomplexobj(z) else 1 / z


reciprocal.defjvps(lambda tangent, value, _: -(value * value) * tangent)


@jax.custom_jvp
@jax.jit
def exp(z: Array) -> Array:
    return scale_by(elementary.cis(z.imag), jnp.exp(z.real)) if jnp.iscomplexobj(z) else jnp.exp(z)


exp.defjvps(lambda tangent, value, _: value * tangent)


@jax.custom_jvp
@jax.jit
def log(z: Array) -> Array:
    if not jnp.iscomplexobj(z):
        return elementary.log(z)
    return lax.complex(elementary.log(abs_squared(z)) / 2, elementary.arctan2(z.imag, z.real))


log.defjvps(lambda tangent, _, z: reciprocal(z) * tangent)


@jax.custom_jvp
@jax.jit
def sqrt(z: Array) -> Array:
    """The principal square root of a complex number that is not zero."""
    large = jnp.sqrt((jnp.sqrt(abs_squared(z)) + abs(z.real)) / 2)
    small = z.imag / (2 * large)
    right = z.real >= 0
    return lax.complex(jnp.where(right, large, abs(small)), jnp.where(right, small, jnp.copysign(large, z.imag)))


sqrt.defjvps(lambda tangent, value, _: (0.5 * reciprocal(value)) * tangent)


@jax.custom_jvp
@jax.jit
def log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, real or complex."""
    small = abs_squared(x) < _LOG1P_SERIES_BELOW**2
    safe = jnp.where(small, 1.0, x)
    series = elementary.polynomial(jnp.where(small, x, 0.0), _LOG1P_RATIO)
    return jnp.where(small, series, log(1 + safe) * reciprocal(safe))


@log1p_ratio.defjvp
def _log1p_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    value = log1p_ratio(x)
    small = abs_squared(x) < _LOG1P_SERIES_BELOW**2
    series = elementary.polynomial(jnp.where(small, x, 0.0), _LOG1P_RATIO_SLOPE)
    slope = (1 - (1 + x) * value) * reciprocal(jnp.where(small, 1.0, x * (1 + x)))
    return value, jnp.where(small, series, slope) * tangents[0]


@jax.jit
def decay_integral(rate: Array, time: Array) -> Array:
    """`(1 - exp(-rate time)) / rate`, for a real rate of any sign."""
    x = -rate * time
    small = abs(x) < _EXPM1_SERIES_BELOW
    safe = jnp.where(small, 1.0, x)
    return time * jnp.where(small, elementary.polynomial(x, _EXPM1_RATIO), (jnp.exp(safe) - 1) / safe)


def safe_sqrt(x: Array) -> Array:
    """The real square root, with value and derivative 0 where `x <= 0`."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))
