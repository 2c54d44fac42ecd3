"""Complex elementary functions from the real kernels, and ratios that are right at zero."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import kernels

_SMALL = 0.004
_LOG1P_RATIO = [(-1) ** n / (n + 1) for n in range(6)]
_LOG1P_RATIO_SLOPE = [(-1) ** n * n / (n + 1) for n in range(1, 7)]
_EXPM1_RATIO = [1 / math.factorial(n + 1) for n in range(10)]


def norm(z: Array) -> Array:
    """The squared modulus."""
    return z.real * z.real + z.imag * z.imag if jnp.iscomplexobj(z) else z * z


def times(z: Array, factor: Array) -> Array:
    """A complex number times a real one, in two products rather than four."""
    return lax.complex(z.real * factor, z.imag * factor)


def as_complex(x: Array) -> Array:
    return jnp.asarray(x).astype(complex)


@jax.custom_jvp
@jax.jit
def reciprocal(z: Array) -> Array:
    return times(z.conj(), 1 / norm(z)) if jnp.iscomplexobj(z) else 1 / z


reciprocal.defjvps(lambda tangent, value, _: -(value * value) * tangent)


@jax.custom_jvp
@jax.jit
def exp(z: Array) -> Array:
    return times(kernels.cis(z.imag), jnp.exp(z.real)) if jnp.iscomplexobj(z) else jnp.exp(z)


exp.defjvps(lambda tangent, value, _: value * tangent)


@jax.custom_jvp
@jax.jit
def log(z: Array) -> Array:
    if not jnp.iscomplexobj(z):
        return kernels.log(z)
    return lax.complex(kernels.log(norm(z)) / 2, kernels.arctan2(z.imag, z.real))


log.defjvps(lambda tangent, _, z: reciprocal(z) * tangent)


@jax.custom_jvp
@jax.jit
def sqrt(z: Array) -> Array:
    """The principal square root of a complex number that is not zero."""
    large = jnp.sqrt((jnp.sqrt(norm(z)) + abs(z.real)) / 2)
    small = z.imag / (2 * large)
    right = z.real >= 0
    return lax.complex(jnp.where(right, large, abs(small)), jnp.where(right, small, jnp.copysign(large, z.imag)))


sqrt.defjvps(lambda tangent, value, _: (0.5 * reciprocal(value)) * tangent)


@jax.custom_jvp
@jax.jit
def log1p_ratio(x: Array) -> Array:
    """`log(1 + x) / x`, real or complex."""
    small = norm(x) < _SMALL**2
    safe = jnp.where(small, 1.0, x)
    series = kernels.polynomial(jnp.where(small, x, 0.0), _LOG1P_RATIO)
    return jnp.where(small, series, log(1 + safe) * reciprocal(safe))


@log1p_ratio.defjvp
def _log1p_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x, value = primals[0], log1p_ratio(*primals)
    small = norm(x) < _SMALL**2
    series = kernels.polynomial(jnp.where(small, x, 0.0), _LOG1P_RATIO_SLOPE)
    slope = (1 - (1 + x) * value) * reciprocal(jnp.where(small, 1.0, x * (1 + x)))
    return value, jnp.where(small, series, slope) * tangents[0]


@jax.jit
def decay_integral(rate: Array, time: Array) -> Array:
    """`(1 - exp(-rate time)) / rate`, for a real rate of any sign."""
    x = -rate * time
    small = abs(x) < 0.1
    safe = jnp.where(small, 1.0, x)
    return time * jnp.where(small, kernels.polynomial(x, _EXPM1_RATIO), (jnp.exp(safe) - 1) / safe)


def safe_sqrt(x: Array) -> Array:
    """The real square root, with value and derivative 0 where `x <= 0`."""
    return jnp.where(x <= 0, 0.0, jnp.sqrt(jnp.where(x <= 0, 1.0, x)))
