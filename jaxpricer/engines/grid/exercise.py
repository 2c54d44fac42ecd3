"""The implicit solve along the first axis, where the holder may exercise at any time.

Beside the boundary of exercise, the value exceeds the payoff by a parabola. A plain projection puts that boundary on a
node, and so makes an error that comes and goes as the boundary crosses the cells. Here the first node past the boundary
gets the share of the premium that makes the parabola exact, so prices converge evenly and Greeks are smooth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.numerics import loops
from jaxpricer.numerics.tridiagonal import Tridiagonal, recurrence, times

_TINY = 1e-100
_LEAST_CELLS = 1e-6


class Obstacle(NamedTuple):
    floor: Array
    """Below which the solution cannot go."""
    premium: Array
    """What exercise adds to holding on, over one step, well inside its region."""
    rise: Array
    """How far the parabola lies above the floor, one cell from the boundary."""

    def premium_at(self, x: Array) -> Array:
        """For a node that is above the floor."""
        cells = jnp.sqrt(jnp.clip((x - self.floor) / (self.rise + _TINY), _LEAST_CELLS**2, 1))
        return self.premium * (1 - cells) ** 2 / 2


def solve_above(system: Tridiagonal, right: Array, obstacle: Obstacle) -> tuple[Array, Array]:
    """The solution, and the premium that it needs on the right side. The nodes of exercise must be one run."""
    matrix = tuple(jnp.broadcast_to(each, right.shape) for each in (system.below, system.diagonal, system.above))
    x = _solution(matrix, right, obstacle)
    return x, times(*matrix, x) - right


@jax.custom_jvp
def _solution(matrix: tuple[Array, ...], right: Array, obstacle: Obstacle) -> Array:
    """Brennan and Schwartz's (1977) sweep from each end, of which the greater is right (Le Floc'h 2022)."""

    def both_ways(forwards: Array, backwards: Array | None = None) -> Array:
        return jnp.stack([forwards, (forwards if backwards is None else backwards)[::-1]], 1)

    def substitute(later: Array, row: tuple[Array, Array, Array, Array, Array]) -> tuple[Array, Array]:
        own, coupling, floor, push, rise = row
        held = own - coupling * later
        # The height above the floor is both `rise cells^2` and `held - floor + push (1 - cells)^2`.
        room = jnp.clip(held - floor + push, 0, rise + push)
        cells = room / (push + jnp.sqrt(jnp.maximum(push**2 + (rise - push) * room, 0)) + _TINY)
        found = jnp.maximum(held, floor + rise * cells**2)
        return found, found

    below, diagonal, above = matrix
    system = Tridiagonal.factored(both_ways(below, above), both_ways(diagonal), both_ways(above, below), 0)
    inverse = system.inverse_pivots
    halfway = recurrence(both_ways(right) * inverse, system.below * inverse)
    floor, premium, rise = map(both_ways, obstacle)
    rows = halfway, system.above * inverse, floor, premium * inverse / 2, rise
    _, found = loops.scan(substitute, jnp.zeros_like(halfway[0]), rows, reverse=True)
    return jnp.maximum(found[:, 0], found[::-1, 1])


@_solution.defjvp
def _solution_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The nodes on the floor move with it, and the others keep to their equations."""
    (below, diagonal, above), _, obstacle = primals
    x = _solution(*primals)

    def residual(matrix: tuple[Array, ...], right: Array, obstacle: Obstacle) -> Array:
        return right + obstacle.premium_at(x) - times(*matrix, x)

    _, change = jax.jvp(residual, primals, tangents)
    _, stiffness = jax.jvp(obstacle.premium_at, (x,), (-jnp.ones_like(x),))
    is_free = x > obstacle.floor + _LEAST_CELLS**2 * obstacle.rise
    system = Tridiagonal.factored(is_free * below, jnp.where(is_free, diagonal + stiffness, 1.0), is_free * above, 0)
    return x, system.solve(jnp.where(is_free, change, tangents[2].floor))
