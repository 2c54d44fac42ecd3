"""The implicit solve along the first axis, where the holder may exercise at any time.

Beside the boundary of exercise, the value exceeds the payoff by a parabola. A plain projection puts that boundary on a
node, and so makes an error that comes and goes as the boundary crosses the cells. Here the first node past the boundary
gets the share of the premium that makes the parabola exact, so prices converge evenly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import loops
from jaxpricer.numerics.tridiagonal import Matrix, Tridiagonal, eliminated
from jaxpricer.runtime.fusion import materialise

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
    """The solution, and the premium that it needs on the right side. The nodes of exercise must be one run.

    The system's pivots are those of an elimination from its last row.
    """
    x = _solution(system, materialise(right), obstacle)
    return x, system.matrix.times(x) - right


@jax.custom_jvp
def _solution(system: Tridiagonal, right: Array, obstacle: Obstacle) -> Array:
    """Brennan and Schwartz's (1977) sweep from each end, of which the greater is right (Le Floc'h 2022)."""

    def substitute(later: Array, row: tuple[Array, Array, Array, Obstacle]) -> tuple[Array, Array]:
        halfway, coupling, inverse, (floor, premium, rise) = row
        held = halfway - (coupling * inverse) * later
        push = premium * inverse / 2
        # The height above the floor is both `rise cells^2` and `held - floor + push (1 - cells)^2`.
        room = jnp.clip(held - floor + push, 0, rise + push)
        cells = room / (push + jnp.sqrt(jnp.maximum(push**2 + (rise - push) * room, 0)) + _TINY)
        found = jnp.maximum(held, floor + rise * cells**2)
        return found, found

    def sweep(behind: Array, ahead: Array, inverse: Array, reverse: bool) -> Array:
        rows = eliminated(behind, inverse, right, reverse), ahead, inverse, obstacle
        return loops.scan(substitute, jnp.zeros_like(right[0]), rows, not reverse)[1]

    below, _, above = system.matrix
    upwards = sweep(above, below, system.inverse_pivots, True)
    # That one is exact where exercise reaches the first node, as a put's does unless rates are negative.
    return lax.cond(
        loops.anywhere(upwards[0] > obstacle.floor[0]),
        lambda: jnp.maximum(upwards, sweep(below, above, system.matrix.inverse_pivots(), False)),
        lambda: upwards,
    )


@_solution.defjvp
def _solution_jvp(
    primals: tuple[Tridiagonal, Array, Obstacle], tangents: tuple[Tridiagonal, Array, Obstacle]
) -> tuple[Array, Array]:
    """The nodes on the floor move with it, and the others keep to their equations."""
    system, _, obstacle = primals
    x = _solution(*primals)

    def residual(system: Tridiagonal, right: Array, obstacle: Obstacle) -> Array:
        return right + obstacle.premium_at(x) - system.matrix.times(x)

    _, change = jax.jvp(residual, primals, tangents)
    _, stiffness = jax.jvp(obstacle.premium_at, (x,), (-jnp.ones_like(x),))
    is_free = x > obstacle.floor + _LEAST_CELLS**2 * obstacle.rise
    below, diagonal, above = system.matrix
    matrix = materialise(Matrix(is_free * below, jnp.where(is_free, diagonal + stiffness, 1.0), is_free * above))
    return x, Tridiagonal.factored(matrix).solve(jnp.where(is_free, change, tangents[2].floor))
