"""The sum of a short Fourier series at many angles: the inner loop of the COS method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxpricer.core.types import Values
from jaxpricer.numerics.elementary import cis
from jaxpricer.numerics.special import scale_by
from jaxpricer.runtime.effort import tuned_for_cpu
from jaxpricer.runtime.fusion import materialise

GROUP = 16
"""The number of terms must be a multiple of this."""
_HORNER_FROM = 24  # angles in a row; fewer do not fill a CPU's vectors
_INTERLEAVED = 4  # sums at once, so that none waits for its own last step


class _Parts(NamedTuple):
    """A complex array as two real ones, which XLA keeps in vector registers."""

    real: Array
    imaginary: Array


@jax.jit
def _by_matrix(coefficients: Array, angle: Array, first: Array) -> Array:
    """Each group of terms is taken about its middle, so the sum is a small matrix product, and needs few sines."""
    half = GROUP // 2
    grouped = coefficients.reshape(len(angle), -1, GROUP)
    above = grouped[..., half:]
    below = grouped[..., half - 1 :: -1]
    weights = jnp.concatenate([above + below, 1j * (above - below)], 2)
    middles = first + half - 0.5 + GROUP * np.arange(float(grouped.shape[1]))
    within_groups = _waves(angle, np.arange(half) + 0.5)
    between_groups = _waves(angle, middles)
    group_sums = jnp.einsum("rgk,rkw->rgw", jnp.concatenate([weights.real, -weights.imag], 1), within_groups)
    return (group_sums * between_groups).sum(1)


def _waves(angle: Array, orders: Values) -> Array:
    """Cosines above sines, for each row."""
    wave = materialise(cis(angle[:, None] * orders[None, :, None]))
    return jnp.concatenate([wave.real, wave.imag], 1)


def _horner(terms: list[_Parts], z: Array) -> _Parts:
    z_real = z.real
    z_imaginary = z.imag
    total = terms[-1]
    for term in terms[-2::-1]:
        total = _Parts(
            term.real + total.real * z_real - total.imaginary * z_imaginary,
            term.imaginary + total.real * z_imaginary + total.imaginary * z_real,
        )
    return total


def _by_horner(coefficients: Array, angle: Array, first: Array) -> Array:
    """A polynomial in `exp(i angle)`, unrolled so that a CPU keeps the sums in registers."""
    z = cis(angle)
    shift = cis(angle * first)
    stride = jnp.square(jnp.square(z))
    count = coefficients.shape[-1]
    terms = list(map(_Parts, jnp.split(coefficients.real, count, 1), jnp.split(coefficients.imag, count, 1)))
    total = _horner([_horner(terms[k::_INTERLEAVED], stride) for k in range(_INTERLEAVED)], z)
    return total.real * shift.real - total.imaginary * shift.imag


@jax.jit
def _by_the_fastest(coefficients: Array, angle: Array, first: Array) -> Array:
    if angle.shape[-1] < _HORNER_FROM:
        return _by_matrix(coefficients, angle, first)
    return tuned_for_cpu(coefficients, angle, first, tuned=_by_horner, plain=_by_matrix)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def fourier_sum(coefficients: Array, angle: Array, first: Array, reversible: bool) -> Array:
    """The real part of the sum over `k` of `coefficients[r, k] exp(i (first + k) angle[r, w])`.

    Its derivatives are sums of the same kind. With `reversible` they are matrix products, which reverse mode needs.
    """
    return _by_the_fastest(coefficients, angle, first)


def _fourier_sum_jvp(
    reversible: bool, primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[Array, Array]:
    coefficients, angle, first = primals
    coefficient_change, angle_change, _ = tangents
    value = fourier_sum(coefficients, angle, first, reversible)
    change = jnp.zeros_like(value)
    if not isinstance(coefficient_change, SymbolicZero):
        if reversible:
            change += _by_matrix(coefficient_change, angle, first)
        else:
            change += fourier_sum(coefficient_change, angle, first, False)
    if not isinstance(angle_change, SymbolicZero):
        orders = (first + np.arange(float(coefficients.shape[-1])))[None]
        change += fourier_sum(1j * scale_by(coefficients, orders), angle, first, reversible) * angle_change
    return value, change


fourier_sum.defjvp(_fourier_sum_jvp, symbolic_zeros=True)
