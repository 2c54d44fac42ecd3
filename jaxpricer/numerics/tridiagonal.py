"""Many tridiagonal systems at once, by Thomas's elimination along one axis of an array."""

import functools
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import loops
from jaxpricer.numerics.neighbours import Neighbours
from jaxpricer.runtime.fusion import materialise


class Matrix(NamedTuple):
    """Its rows lie along the first axis. The first of `below` and the last of `above` must be 0."""

    below: Array
    diagonal: Array
    above: Array

    @classmethod
    def along(cls, axis: int, below: Array, diagonal: Array, above: Array) -> Self:
        """From diagonals that broadcast together, and whose rows lie along this axis."""
        return materialise(
            cls._make(jnp.moveaxis(each, axis, 0) for each in jnp.broadcast_arrays(below, diagonal, above))
        )

    def times(self, x: Array) -> Array:
        near = Neighbours.of(x, axes=1)
        return self.below * near.at(-1) + self.diagonal * x + self.above * near.at(1)

    def inverse_pivots(self, reverse: bool = False) -> Array:
        """Of an elimination from the first row, or from the last."""

        def eliminate(ratio: Array, row: Matrix) -> tuple[Array, Array]:
            behind, ahead = (row.above, row.below) if reverse else (row.below, row.above)
            inverse = 1 / (row.diagonal - behind * ratio)
            return ahead * inverse, inverse

        return loops.scan(eliminate, jnp.zeros_like(self.diagonal[0]), lax.stop_gradient(self), reverse)[1]


class Tridiagonal(NamedTuple):
    matrix: Matrix
    inverse_pivots: Array
    axis: int
    """That of the right side along which the systems lie."""

    @classmethod
    def factored(cls, matrix: Matrix, axis: int = 0) -> Self:
        return cls(matrix, matrix.inverse_pivots(), axis)

    def solve(self, right: Array) -> Array:
        """Its derivatives take one more solve with the same pivots."""
        below, _, above = lax.stop_gradient(self.matrix)
        solution = lax.custom_linear_solve(
            self.matrix.times,
            jnp.moveaxis(right, self.axis, 0),
            solve=functools.partial(_substituted, below, above, self.inverse_pivots),
            transpose_solve=functools.partial(_substituted_in_transpose, below, above, self.inverse_pivots),
        )
        return jnp.moveaxis(solution, 0, self.axis)


def eliminated(below: Array, inverse_pivots: Array, right: Array, reverse: bool = False) -> Array:
    """The right side once the lower diagonal is gone, or in reverse the upper, and the main one is 1."""

    def eliminate(earlier: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        below, inverse, right = row
        found = right * inverse - (below * inverse) * earlier
        return found, found

    return loops.scan(eliminate, jnp.zeros_like(right[0]), (below, inverse_pivots, right), reverse)[1]


def _substituted(below: Array, above: Array, inverse_pivots: Array, _: object, right: Array) -> Array:
    def substitute(later: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        above, inverse, halfway = row
        found = halfway - (above * inverse) * later
        return found, found

    rows = above, inverse_pivots, eliminated(below, inverse_pivots, right)
    return loops.scan(substitute, jnp.zeros_like(right[0]), rows, reverse=True)[1]


def _substituted_in_transpose(below: Array, above: Array, inverse_pivots: Array, _: object, right: Array) -> Array:
    return _substituted(Neighbours.of(above, 1).at(-1), Neighbours.of(below, 1).at(1), inverse_pivots, None, right)
