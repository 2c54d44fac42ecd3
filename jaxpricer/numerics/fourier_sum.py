"""The sum of a short Fourier series at many angles: the inner loop of the COS method."""

import functools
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

_Pair = tuple[Array, Array]


@jax.jit
def _by_matrix(coefficients: Array, angle: Array, first: Array) -> Array:
    """Each group of terms is taken about its middle, so the sum is a small matrix product, and needs few sines."""
    half, grouped = GROUP // 2, coefficients.reshape(len(angle), -1, GROUP)
    above, below = grouped[..., half:], grouped[..., half - 1 :: -1]
    matrix = jnp.concatenate([above + below, 1j * (above - below)], 2)
    middles = first + half - 0.5 + GROUP * np.arange(float(grouped.shape[1]))
    near, far = _waves(angle, np.arange(half) + 0.5), _waves(angle, middles)
    return (jnp.einsum("rgk,rkw->rgw", jnp.concatenate([matrix.real, -matrix.imag], 1), near) * far).sum(1)


def _waves(angle: Array, orders: Array | np.ndarray) -> Array:
    """Cosines above sines, for each row."""
    turn = store(cis(angle[:, None] * orders[None, :, None]))
    return jnp.concatenate([turn.real, turn.imag], 1)


def _horner(terms: list[_Pair], z: _Pair) -> _Pair:
    real, imaginary = terms[-1]
    for a, b in terms[-2::-1]:
        real, imaginary = a + real * z[0] - imaginary * z[1], b + real * z[1] + imaginary * z[0]
    return real, imaginary


def _by_horner(coefficients: Array, angle: Array, first: Array) -> Array:
    """Unrolled, so that a CPU keeps the sums in vector registers; and four at once, so that none waits for its last."""
    turn, shift = cis(angle), cis(angle * first)
    fourth, count = jnp.square(jnp.square(turn)), coefficients.shape[-1]
    parts = (jnp.split(part, count, 1) for part in (coefficients.real, coefficients.imag))
    terms = list(zip(*parts, strict=True))
    sums = [_horner(terms[k::4], (fourth.real, fourth.imag)) for k in range(4)]
    real, imaginary = _horner(sums, (turn.real, turn.imag))
    return real * shift.real - imaginary * shift.imag


@jax.jit
def _fastest(coefficients: Array, angle: Array, first: Array) -> Array:
    if angle.shape[-1] < _WIDE:
        return _by_matrix(coefficients, angle, first)
    return lax.platform_dependent(coefficients, angle, first, cpu=_by_horner, default=_by_matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def fourier_sum(coefficients: Array, angle: Array, first: Array, reversible: bool) -> Array:
    """The real part of the sum over `k` of `coefficients[r, k] exp(i (first + k) angle[r, w])`.

    Its derivatives are sums of the same kind. Only the matrix product is fit for reverse mode.
    """
    return _fastest(coefficients, angle, first)


def _fourier_sum_jvp(reversible: bool, primals: tuple[Array, Array, Array], tangents: tuple[Any, ...]) -> _Pair:
    coefficients, angle, first = primals
    value = fourier_sum(*primals, reversible)
    change = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        change += _by_matrix(tangents[0], angle, first) if reversible else fourier_sum(tangents[0], angle, first, False)
    if not isinstance(tangents[1], SymbolicZero):
        orders = (first + np.arange(float(coefficients.shape[-1])))[None]
        change += fourier_sum(1j * times(coefficients, orders), angle, first, reversible) * tangents[1]
    return value, change


fourier_sum.defjvp(_fourier_sum_jvp, symbolic_zeros=True)
