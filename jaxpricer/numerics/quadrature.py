"""Quadrature and collocation rules."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev, legendre

from jaxpricer.numerics.special import norm, reciprocal


class Rule(NamedTuple):
    """A rule on [0, 1]."""

    nodes: np.ndarray
    weights: np.ndarray
    modes: np.ndarray
    """Takes values to the coefficients of the orthonormal Legendre polynomials."""

    def integrate(self, values: Array) -> tuple[Array, Array]:
        """The integral over the first axis, and an estimate of its error."""
        sums = apply(np.vstack([self.weights, self.modes[1:3], self.modes[-2:]]), values)
        # The rule is exact to twice the degree of the last modes, so its error is far below their size.
        squares = norm(lax.stop_gradient(sums))
        last = squares[3] + squares[4]
        share = last / (squares[0] + squares[1] + squares[2] + last + 1e-300)
        return sums[0], 0.1 * jnp.sqrt(last * jnp.sqrt(share))


def apply(matrix: np.ndarray, values: Array) -> Array:
    """A real matrix times the first axis of real or complex values."""
    if jnp.iscomplexobj(values):
        return lax.complex(apply(matrix, values.real), apply(matrix, values.imag))
    return jnp.tensordot(matrix, values, 1)


@functools.cache
def gauss(size: int) -> Rule:
    x, weights = legendre.leggauss(size)
    basis = legendre.legvander(x, size - 1) * np.sqrt(2 * np.arange(size) + 1)
    return Rule((x + 1) / 2, weights / 2, basis.T * weights / 2)


@functools.cache
def clustered_gauss(size: int) -> Rule:
    """Gauss-Legendre, drawn towards both ends, where variances have layers and square roots."""
    t, weights, modes = gauss(size)
    stretch = 6 * t * (1 - t)
    return Rule(t * t * (3 - 2 * t), weights * stretch, modes * stretch)


def relax(rate: Array, forcing: Array, start: Array) -> tuple[Array, Array]:
    """Solve `U' = forcing - rate U` on [0, 1], given `forcing` at the Gauss nodes: `U` there, and at 1.

    Gauss collocation, which any stiffness leaves stable. Integration is tridiagonal in the Legendre modes.
    """
    size = len(forcing)
    rule = gauss(size)
    links = 0.5 / np.sqrt(4 * np.arange(1, size) ** 2 - 1)
    integration = np.diag(links, -1) - np.diag(links, 1)
    integration[0, 0] = 0.5
    right = apply(integration @ rule.modes, forcing)

    def eliminate(row: tuple[Array, Array], below: tuple[Array, Array]) -> tuple[tuple[Array, Array], Any]:
        (inverse, value), (link, following) = row, below
        pull = rate * link * inverse
        return (reciprocal(1 + rate * link * pull), following - pull * value), (pull, inverse * value)

    def substitute(mode: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * mode + row[1], mode

    first = reciprocal(1 + rate / 2), right[0] + start
    (inverse, value), rows = lax.scan(eliminate, first, (jnp.asarray(links, complex), right[1:]))
    mean, modes = lax.scan(substitute, inverse * value, rows, reverse=True)
    values = apply((rule.modes / rule.weights).T, jnp.concatenate([mean[None], modes]))
    return values, start + apply(rule.weights, forcing) - rate * mean


@functools.cache
def radau(stages: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of the Radau IIA scheme on [0, 1], and the matrix that differentiates from a start at zero."""
    nodes = (np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real) + 1) / 2
    powers = np.arange(1, stages + 1)
    return nodes, (powers * nodes[:, None] ** (powers - 1)) @ np.linalg.inv(nodes[:, None] ** powers)


class Lobatto(NamedTuple):
    """Chebyshev collocation on [0, 1], with a basis function to spare for the slope at 0."""

    nodes: np.ndarray
    free: np.ndarray
    """Takes values to the Chebyshev coefficients of their interpolant."""
    flat: np.ndarray
    """The same, for the interpolant of one degree more whose slope at 0 is zero."""
    first: np.ndarray
    """Takes coefficients to first derivatives at the nodes."""
    second: np.ndarray


@functools.cache
def lobatto(size: int) -> Lobatto:
    x = -np.cos(np.pi * np.arange(size) / (size - 1))
    values = chebyshev.chebvander(x, size)
    first, second = (chebyshev.chebval(x, chebyshev.chebder(np.eye(size + 1), order, scl=2)).T for order in (1, 2))
    free, flat = (np.linalg.inv(np.vstack([values, row]))[:, :size] for row in (np.eye(size + 1)[-1], first[0]))
    return Lobatto((x + 1) / 2, free, flat, first, second)
