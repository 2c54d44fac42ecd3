"""One time step, by the modified Craig-Sneyd splitting of the directions (in 't Hout and Welfert 2009).

Arrays have an axis for each state variable, and a last one for the trades that are solved side by side.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.engines.grid.exercise import Obstacle, solve_above
from jaxpricer.engines.grid.mesh import Stencil
from jaxpricer.numerics.neighbours import Neighbours
from jaxpricer.numerics.tridiagonal import Matrix, Tridiagonal
from jaxpricer.runtime.fusion import materialise


class Operator(NamedTuple):
    """The pricing equation's right side, times the length of a step. Its arrays broadcast to the grid."""

    along: tuple[Stencil, ...]
    """The drift and the diffusion of each state variable."""
    discount: Array
    slopes: tuple[Stencil, ...]
    covariances: tuple[Array | None, ...]
    """For each pair of axes. They multiply the two slopes."""
    jumps: Array | None
    """Takes the differences between the index's nodes to the mean change from jumps: (nodes, differences, trades)."""
    implicitness: Array

    def step(self, values: Array) -> Array:
        systems = [Tridiagonal.factored(self._implicit_part(axis), axis) for axis in range(len(self.along))]
        explicit = self._applied(values)
        predicted = solved_in_turn(systems, explicit)
        return values + solved_in_turn(systems, explicit + self._correction(predicted))

    def step_above(self, values: Array, floor: Array, premium: Array) -> tuple[Array, Array]:
        """The same with early exercise, which the first axis solves for exactly.

        The premium is what exercise adds to holding on, over the step. The other axes take the latest estimate of it,
        as in Ikonen and Toivanen's (2004) splitting, and the new one is returned.
        """
        matrix = self._implicit_part(0)
        first = Tridiagonal(matrix, matrix.inverse_pivots(reverse=True), axis=0)
        others = [Tridiagonal.factored(self._implicit_part(axis), axis) for axis in range(1, len(self.along))]
        full_premium = jnp.maximum(-self._applied(floor), 0)
        diffusion = sum(stencil.below + stencil.above for stencil in self.along)
        obstacle = materialise(Obstacle(floor - values, full_premium, full_premium / jnp.maximum(diffusion, 1)))

        def stage(change: Array, premium: Array) -> tuple[Array, Array]:
            if not others:
                return solve_above(first, change, obstacle)[0], premium
            return solve_above(first, solved_in_turn(others, change + premium) - premium, obstacle)

        explicit = self._applied(values)
        predicted, premium = stage(explicit, premium)
        change, premium = stage(explicit + self._correction(predicted), premium)
        return values + change, premium

    def _correction(self, predicted: Array) -> Array:
        """It brings every part of the operator to the middle of the step."""
        return self._applied(predicted, implicit_share=1 - 2 * self.implicitness) / 2

    def _applied(self, values: Array, implicit_share: Array | float = 1.0) -> Array:
        """The share multiplies those parts that a step solves for."""
        near = Neighbours.of(values, len(self.along))

        def along(stencil: Stencil, axis: int, *moves: tuple[int, int]) -> Array:
            return stencil.applied(*(near.along((axis, offset), *moves) for offset in (-1, 0, 1)))

        change = -self.discount * near.along()
        for axis, stencil in enumerate(self.along):
            change += along(stencil, axis)
        change *= implicit_share
        pairs = itertools.combinations(range(len(self.along)), 2)
        for (first, second), covariance in zip(pairs, self.covariances, strict=True):
            if covariance is not None:
                slopes = (along(self.slopes[second], second, (first, offset)) for offset in (-1, 0, 1))
                change += covariance * self.slopes[first].applied(*slopes)
        if self.jumps is not None:
            change += jnp.einsum("ijt,j...t->i...t", self.jumps, jnp.diff(values, axis=0))
        return materialise(change)

    def _implicit_part(self, axis: int) -> Matrix:
        below, above = (-self.implicitness * each for each in self.along[axis])
        diagonal = 1 - below - above
        if axis == 0:
            diagonal += self.implicitness * self.discount
        return Matrix.along(axis, below, diagonal, above)


def solved_in_turn(systems: list[Tridiagonal], right: Array) -> Array:
    return functools.reduce(lambda found, system: system.solve(found), systems, right)
