"""The sum of a short Fourier series at many angles: the inner loop of the COS method."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxpricer.numerics.control import store
from jaxpricer.numerics.kernels import cis
from jaxpricer.numerics.special import times

GROUP = 16
_WIDE = 24


@jax.jit
def _by_matrix(coefficients: Array, angle: Array, first: Array) -> Array:
    """With `k = 16 k1 + k0`, the sum is a small matrix product, and needs a sine for each `k1` and `k0` alone."""
    groups = coefficients.shape[-1] // GROUP
    near = _waves(angle, np.arange(float(GROUP)))
    far = _waves(angle, first + GROUP * np.arange(float(groups)))
    a, b = (part.reshape(-1, groups, GROUP) for part in (coefficients.real, coefficients.imag))
    matrix = jnp.concatenate([jnp.concatenate([a, -b], 2), jnp.concatenate([-b, -a], 2)], 1)
    return (jnp.einsum("rgk,rkw->rgw", matrix, near) * far).sum(1)


def _waves(angle: Array, orders: Array | np.ndarray) -> Array:
    """Cosines above sines, for each row."""
    turn = store(cis(angle[:, None] * orders[None, :, None]))
    return jnp.concatenate([turn.real, turn.imag], 1)


def _by_horner(coefficients: Array, angle: Array, first: Array) -> Array:
    """Unrolled, so that a CPU keeps the sums in vector registers."""
    turn, shift = cis(angle), cis(angle * first)
    parts = coefficients.real, coefficients.imag
    real, imaginary = (part[:, -1:] for part in parts)
    for k in range(coefficients.shape[-1] - 2, -1, -1):
        a, b = (lax.slice_in_dim(part, k, k + 1, axis=1) for part in parts)
        real, imaginary = a + real * turn.real - imaginary * turn.imag, b + real * turn.imag + imaginary * turn.real
    return real * shift.real - imaginary * shift.imag


@jax.custom_jvp
@jax.jit
def fourier_sum(coefficients: Array, angle: Array, first: Array) -> Array:
    """The real part of the sum over `k` of `coefficients[r, k] exp(i (first + k) angle[r, w])`."""
    if angle.shape[-1] < _WIDE:
        return _by_matrix(coefficients, angle, first)
    return lax.platform_dependent(coefficients, angle, first, cpu=_by_horner, default=_by_matrix)


def _fourier_sum_jvp(primals: tuple[Array, Array, Array], tangents: tuple[Any, Any, Any]) -> tuple[Array, Array]:
    coefficients, angle, first = primals
    value = fourier_sum(*primals)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        change += _by_matrix(tangents[0], angle, first)
    if not isinstance(tangents[1], SymbolicZero):
        orders = (first + np.arange(float(coefficients.shape[-1])))[None]
        change += _by_matrix(1j * times(coefficients, orders), angle, first) * tangents[1]
    return value, change


fourier_sum.defjvp(_fourier_sum_jvp, symbolic_zeros=True)
