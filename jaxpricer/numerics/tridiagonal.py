"""Many tridiagonal systems at once, by Thomas's elimination along one axis of an array."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import loops


class Tridiagonal(NamedTuple):
    """A matrix with its pivots. Each array has the systems' own axis first, and broadcasts to the right side."""

    below: Array
    diagonal: Array
    above: Array
    inverse_pivots: Array
    axis: int

    @classmethod
    def factored(cls, below: Array, diagonal: Array, above: Array, axis: int) -> Self:
        """The first of `below` and the last of `above` must be 0."""
        below, diagonal, above = (jnp.moveaxis(each, axis, 0) for each in jnp.broadcast_arrays(below, diagonal, above))

        def eliminate(earlier: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            inverse = 1 / (row[0] - row[1] * earlier)
            return inverse, inverse

        rows = lax.stop_gradient((diagonal, below * _previous(above)))
        return cls(below, diagonal, above, loops.scan(eliminate, jnp.zeros_like(diagonal[0]), rows)[1], axis)

    def solve(self, right: Array) -> Array:
        """Its derivatives take one more solve with the same pivots."""
        below, above = lax.stop_gradient((self.below, self.above))

        solution = lax.custom_linear_solve(
            functools.partial(times, self.below, self.diagonal, self.above),
            jnp.moveaxis(right, self.axis, 0),
            solve=lambda _, right: _substitute(below, above, self.inverse_pivots, right),
            transpose_solve=lambda _, right: _substitute(_previous(above), _next(below), self.inverse_pivots, right),
        )
        return jnp.moveaxis(solution, 0, self.axis)


def times(below: Array, diagonal: Array, above: Array, x: Array) -> Array:
    return below * _previous(x) + diagonal * x + above * _next(x)


def _substitute(below: Array, above: Array, inverse_pivots: Array, right: Array) -> Array:
    halfway = recurrence(right * inverse_pivots, below * inverse_pivots)
    return recurrence(halfway, above * inverse_pivots, reverse=True)


def recurrence(own: Array, coupling: Array, reverse: bool = False) -> Array:
    """Each row is its own less the coupling times the row before."""

    def recur(earlier: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        found = row[0] - row[1] * earlier
        return found, found

    return loops.scan(recur, jnp.zeros_like(own[0]), (own, coupling), reverse)[1]


def _previous(rows: Array) -> Array:
    return lax.pad(rows, 0.0, [(1, -1, 0)] + [(0, 0, 0)] * (rows.ndim - 1))


def _next(rows: Array) -> Array:
    return lax.pad(rows, 0.0, [(-1, 1, 0)] + [(0, 0, 0)] * (rows.ndim - 1))
