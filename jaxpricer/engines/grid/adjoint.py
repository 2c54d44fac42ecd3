"""The transpose of a backward time step, which carries a density forward.

`jax.linear_transpose` gives the same numbers, but scatters each stencil, which a CPU does one entry at a time.
"""

import itertools

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.grid.mesh import Stencil
from jaxpricer.engines.grid.scheme import Operator, solved_in_turn
from jaxpricer.numerics.neighbours import Neighbours
from jaxpricer.numerics.tridiagonal import Matrix, Tridiagonal
from jaxpricer.runtime.fusion import materialise


def step_density(operator: Operator, density: Array) -> Array:
    """For one trade, whose arrays have only the axes of the state variables."""
    along = [_transposed(stencil, axis) for axis, stencil in enumerate(operator.along)]
    along[0] = along[0]._replace(diagonal=along[0].diagonal - operator.discount)
    slopes = [_transposed(stencil, axis) for axis, stencil in enumerate(operator.slopes)]
    along, slopes = materialise((along, slopes))
    systems = [_implicit_part(matrix, operator.implicitness, axis) for axis, matrix in enumerate(along)][::-1]

    def applied(values: Array, implicit_share: Array | float = 1.0) -> Array:
        near = Neighbours.of(values, len(along))
        change = implicit_share * sum(_times(matrix, near, axis) for axis, matrix in enumerate(along))
        pairs = itertools.combinations(range(len(along)), 2)
        for (first, second), covariance in zip(pairs, operator.covariances, strict=True):
            if covariance is not None:
                weighted = Neighbours.of(covariance * values, len(along))
                for offset, weight in zip((-1, 0, 1), slopes[first], strict=True):
                    change += weight * _times(slopes[second], weighted, second, (first, offset))
        if operator.jumps is not None:
            change -= jnp.diff(jnp.tensordot(operator.jumps, values, (0, 0)), axis=0, prepend=0.0, append=0.0)
        return materialise(jnp.asarray(change))

    corrected = solved_in_turn(systems, density)
    predicted = solved_in_turn(systems, applied(corrected, 1 - 2 * operator.implicitness) / 2)
    return density + applied(corrected + predicted)


def _transposed(stencil: Stencil, axis: int) -> Matrix:
    below, above = jnp.broadcast_arrays(*stencil)

    def shifted(weights: Array, by: int) -> Array:
        return lax.pad(weights, 0.0, [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(weights.ndim)])

    return Matrix(shifted(above, 1), -(below + above), shifted(below, -1))


def _times(matrix: Matrix, near: Neighbours, axis: int, *moves: tuple[int, int]) -> Array:
    below, here, above = (near.along((axis, offset), *moves) for offset in (-1, 0, 1))
    return matrix.below * below + matrix.diagonal * here + matrix.above * above


def _implicit_part(matrix: Matrix, implicitness: Array, axis: int) -> Tridiagonal:
    below, diagonal, above = (-implicitness * each for each in matrix)
    return Tridiagonal.factored(Matrix.along(axis, below, 1 + diagonal, above), axis)
