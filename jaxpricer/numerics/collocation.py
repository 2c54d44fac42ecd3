"""Collocation for differential equations: Gauss and Radau in time, and Chebyshev in space."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre

from jaxpricer.numerics import loops
from jaxpricer.numerics.quadrature import along_first_axis, gauss
from jaxpricer.numerics.special import reciprocal

_Pair = tuple[Array, Array]

_MODES_AT_AN_OPEN_END = 8


class Relaxed(NamedTuple):
    at_nodes: Array
    at_end: Array


def relax(rate: Array, forcing: Array, start: Array) -> Relaxed:
    """Solve `U' = forcing - rate U` on [0, 1], given `forcing` at the Gauss nodes along its first axis.

    Gauss collocation, which any stiffness leaves stable. Integration is tridiagonal in the Legendre modes, so the
    solve is Thomas's algorithm.
    """
    size = len(forcing)
    rule = gauss(size)
    off_diagonal = 0.5 / np.sqrt(4 * np.arange(1, size) ** 2 - 1)
    integration = np.diag(off_diagonal, -1) - np.diag(off_diagonal, 1)
    integration[0, 0] = 0.5
    right_side = along_first_axis(integration @ rule.modes, forcing)

    def eliminate(row: _Pair, next_row: _Pair) -> tuple[_Pair, _Pair]:
        inverse_pivot, value = row
        link, next_value = next_row
        multiplier = rate * link * inverse_pivot
        reduced = reciprocal(1 + rate * link * multiplier), next_value - multiplier * value
        return reduced, (multiplier, inverse_pivot * value)

    def substitute(mode: Array, row: _Pair) -> _Pair:
        multiplier, offset = row
        return multiplier * mode + offset, mode

    first_row = reciprocal(1 + rate / 2), right_side[0] + start
    later_rows = jnp.asarray(off_diagonal, complex), right_side[1:]
    (inverse_pivot, value), eliminated = loops.scan(eliminate, first_row, later_rows)
    mean, higher_modes = loops.scan(substitute, inverse_pivot * value, eliminated, reverse=True)
    at_nodes = along_first_axis((rule.modes / rule.weights).T, jnp.concatenate([mean[None], higher_modes]))
    return Relaxed(at_nodes, start + along_first_axis(rule.weights, forcing) - rate * mean)


class Radau(NamedTuple):
    """The Radau IIA scheme on [0, 1]."""

    nodes: np.ndarray
    derivative: np.ndarray
    """Takes the changes since the start, at the nodes, to the slopes there."""


@functools.cache
def radau(stages: int) -> Radau:
    nodes = (np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real) + 1) / 2
    powers = np.arange(1, stages + 1)
    return Radau(nodes, (powers * nodes[:, None] ** (powers - 1)) @ np.linalg.inv(nodes[:, None] ** powers))


class Lobatto(NamedTuple):
    """Chebyshev collocation on [0, 1]. It has a basis function to spare, which can make the slope at 0 zero."""

    nodes: np.ndarray
    to_series: np.ndarray
    """Takes values to the Chebyshev coefficients of the interpolant."""
    first: np.ndarray
    """Takes values to that interpolant's first derivatives at the nodes."""
    second: np.ndarray
    """At an end with no condition it sees the low modes only: with all a diffusion is unstable, with none biased."""


@functools.cache
def lobatto(size: int, is_flat_at_zero: bool) -> Lobatto:
    x = -np.cos(np.pi * np.arange(size) / (size - 1))
    first = chebyshev.chebval(x, chebyshev.chebder(np.eye(size + 1), 1, scl=2)).T
    second = chebyshev.chebval(x, chebyshev.chebder(np.eye(size + 1), 2, scl=2)).T
    condition = first[0] if is_flat_at_zero else np.eye(size + 1)[-1]
    to_series = np.linalg.inv(np.vstack([chebyshev.chebvander(x, size), condition]))[:, :size]
    open_ends = [-1] if is_flat_at_zero else [0, -1]
    second[open_ends, _MODES_AT_AN_OPEN_END:] = 0
    return Lobatto((x + 1) / 2, to_series, first @ to_series, second @ to_series)
