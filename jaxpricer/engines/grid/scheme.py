"""One time step, by Hundsdorfer and Verwer's (2003) splitting of the directions.

Arrays have an axis for each state variable, and a last one for the trades that are solved side by side.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.engines.grid.exercise import Obstacle, TwoWays, solve_above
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

    def __call__(self, values: Array) -> Array:
        near = Neighbours.of(values, len(self.along))

        def applied(stencil: Stencil, axis: int, *moves: tuple[int, int]) -> Array:
            below, here, above = (near.along((axis, offset), *moves) for offset in (-1, 0, 1))
            return stencil.below * (below - here) + stencil.above * (above - here)

        change = -self.discount * near.along()
        for axis, stencil in enumerate(self.along):
            change += applied(stencil, axis)
        pairs = itertools.combinations(range(len(self.along)), 2)
        for (first, second), covariance in zip(pairs, self.covariances, strict=True):
            if covariance is not None:
                below, here, above = (applied(self.slopes[second], second, (first, offset)) for offset in (-1, 0, 1))
                change += covariance * (
                    self.slopes[first].below * (below - here) + self.slopes[first].above * (above - here)
                )
        if self.jumps is not None:
            change += jnp.einsum("ijt,j...t->i...t", self.jumps, jnp.diff(values, axis=0))
        return materialise(change)

    def step(self, values: Array) -> Array:
        """It is of second order whatever is left out of the implicit parts, as the jumps and covariances are."""
        systems = [Tridiagonal.factored(self._implicit_part(axis), axis) for axis in range(len(self.along))]
        explicit = self(values)
        predicted = _solved(systems, explicit)
        return values + predicted + _solved(systems, explicit - predicted + self(predicted) / 2)

    def step_above(self, values: Array, floor: Array, premium: Array) -> tuple[Array, Array]:
        """The same with early exercise, which the first axis solves for exactly.

        The premium is what exercise adds to holding on, over the step. The other axes take the latest estimate of it,
        as in Ikonen and Toivanen's (2004) splitting, and the new one is returned.
        """
        first = TwoWays.of(self._implicit_part(0))
        others = [Tridiagonal.factored(self._implicit_part(axis), axis) for axis in range(1, len(self.along))]

        full_premium = jnp.maximum(-self(floor), 0)
        diffusion = sum(stencil.below + stencil.above for stencil in self.along)
        rise = materialise(full_premium / jnp.maximum(diffusion, 1))

        def stage(start: Array, change: Array, premium: Array) -> tuple[Array, Array]:
            obstacle = Obstacle(floor - start, full_premium, rise)
            return solve_above(first, _solved(others, change + premium) - premium, obstacle)

        explicit = self(values)
        predicted, premium = stage(values, explicit, premium)
        correction, premium = stage(values + predicted, explicit - predicted + self(predicted) / 2, premium)
        return values + predicted + correction, premium

    def _implicit_part(self, axis: int) -> Matrix:
        below, above = (-self.implicitness * each for each in self.along[axis])
        diagonal = 1 - below - above
        if axis == 0:
            diagonal += self.implicitness * self.discount
        rows = (jnp.moveaxis(each, axis, 0) for each in jnp.broadcast_arrays(below, diagonal, above))
        return materialise(Matrix._make(rows))


def _solved(systems: list[Tridiagonal], right: Array) -> Array:
    return functools.reduce(lambda found, system: system.solve(found), systems, right)
