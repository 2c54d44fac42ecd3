"""Gauss-Legendre rules that estimate their own error."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxpricer.numerics.special import abs_squared
from jaxpricer.runtime.fusion import materialise

_ERROR_FACTOR = 0.1  # `scripts/stress.py` holds the estimate that results to account


class Integral(NamedTuple):
    value: Array
    error: Array


class Rule(NamedTuple):
    """A rule on [0, 1]."""

    nodes: np.ndarray
    weights: np.ndarray
    modes: np.ndarray
    """Takes values to the coefficients of the orthonormal Legendre polynomials."""

    def integrate(self, values: Array) -> Integral:
        """Over the first axis."""
        sums = along_first_axis(np.vstack([self.weights, self.modes[1:3], self.modes[-2:]]), values)
        # The rule is exact to twice the degree of the last modes, so its error is far below their size.
        mean, linear, quadratic, last_but_one, last = abs_squared(lax.stop_gradient(sums))
        unresolved = last_but_one + last
        share = unresolved / (mean + linear + quadratic + unresolved + 1e-300)
        return Integral(sums[0], _ERROR_FACTOR * jnp.sqrt(unresolved * jnp.sqrt(share)))


def along_first_axis(matrix: np.ndarray, values: Array) -> Array:
    """A real matrix times the first axis of real or complex values."""
    if jnp.iscomplexobj(values):
        values = materialise(values)  # or each part would compute them again
        parts = jnp.tensordot(matrix, jnp.stack([values.real, values.imag], 1), 1)
        return lax.complex(*jnp.unstack(parts, axis=matrix.ndim - 1))
    return jnp.tensordot(matrix, values, 1)


@functools.cache
def gauss(size: int) -> Rule:
    nodes, weights = legendre.leggauss(size)
    basis = legendre.legvander(nodes, size - 1) * np.sqrt(2 * np.arange(size) + 1)
    return Rule((nodes + 1) / 2, weights / 2, basis.T * weights / 2)


@functools.cache
def clustered_gauss(size: int) -> Rule:
    """Drawn towards both ends, where variances have boundary layers and square roots."""
    t, weights, modes = gauss(size)
    stretch = 6 * t * (1 - t)
    return Rule(t * t * (3 - 2 * t), weights * stretch, modes * stretch)
