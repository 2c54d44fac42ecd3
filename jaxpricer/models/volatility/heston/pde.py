"""The PDE for `h`, the log of the ratio of the true transform to the uncorrelated one, `exp(A + D y^2)`:

    h' = sigma^2/8 (h_yy + h_y^2) + (kappa theta/2 - sigma^2/8) h_y/y
         + (sigma q0 + (sigma q1 - kappa + sigma^2 D) y)/2 h_y + (p1 + sigma q0 D) y

`h` is small and nearly linear in `y = sqrt(v)`, so few points describe it. It is solved by collocation in `y` and
Radau IIA in time. Arrays run over rows, stages, `y` and `s`.
"""

import functools
import math
import operator
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.models.transform import Problem, Transform
from jaxpricer.models.transform.sampling import Sampler, Stencil
from jaxpricer.models.volatility.heston.grid import Axis, Grid
from jaxpricer.models.volatility.heston.tilt import Tilt, corrected_transform, tilt_on
from jaxpricer.models.volatility.segment import Process, Segment
from jaxpricer.models.volatility.variance import Variance
from jaxpricer.numerics import collocation, loops
from jaxpricer.numerics.special import abs_squared, as_complex, reciprocal, scale_by
from jaxpricer.runtime.fusion import materialise

_STAGES = 3
_NEWTON_ITERATIONS = 4
_GRADING = 1.8  # steps start small, where `D` moves fastest
_TWO_DATE_GRADING = 2.4
_LEAST_STEPS = 3  # in a segment
_NEGLIGIBLE = 1e-9
_DEGREE = 7
_BLOWN_UP = 1e6


class _Scheme(NamedTuple):
    """A discretisation. The check is padded to the size of the best, so that one program runs both."""

    axis: Axis
    edges: Values
    """Of the steps, as fractions of a segment."""

    @classmethod
    def of(cls, size: int, steps: int, padded_size: int, padded_steps: int, grading: float) -> Self:
        edges = np.minimum(np.arange(padded_steps + 1) / steps, 1) ** grading
        return cls(Axis.of(size, padded_size), edges)


def transform(variance: Variance, problem: Problem) -> Transform:
    """Its check is coarser in volatility, time and frequency."""
    resolution = problem.resolution
    size = resolution.grid
    steps = _steps_in_a_segment(problem)
    grading = _TWO_DATE_GRADING if problem.two_dates else _GRADING
    best = _Scheme.of(size, steps, size, steps, grading)
    check = _Scheme.of(size - 2, steps - 1, size, steps, grading)
    schemes = jax.tree.map(lambda *both: np.stack(both), best, check)
    solve = functools.partial(jax.vmap(functools.partial(_solve, variance, problem)), schemes)
    count = resolution.frequencies
    sampler = Sampler(solve, Stencil(count, _DEGREE), Stencil(count - 1, _DEGREE), _NEGLIGIBLE, may_resonate=True)
    return corrected_transform(variance, problem, sampler)


def _steps_in_a_segment(problem: Problem) -> int:
    """Many short segments need fewer each. Before a start date `D` falls steeply, which needs more."""
    steps = problem.resolution.steps
    if problem.two_dates:
        steps += steps // 2
    return max(math.ceil(steps / math.sqrt(problem.clock.segments)), steps // 2, _LEAST_STEPS)


class _Solution(NamedTuple):
    h: Array
    rate: Array
    """Its change per year over the last step, from which Newton's method starts."""


class _Operator(NamedTuple):
    """The terms that are constant within a segment: `h'` gains `radial @ h + diffusion h_y^2`."""

    grid: Grid
    radial: Array
    diffusion: Array


def _solve(variance: Variance, problem: Problem, scheme: _Scheme, s: Array) -> Array:
    """`h` today."""
    clock = problem.clock
    shares = jnp.diff(scheme.edges)
    fractions = (scheme.edges[:-1, None] + shares[:, None] * collocation.radau(_STAGES).nodes[None]).ravel()
    _, p1, q0 = problem.coefficients(clock.times(fractions))
    grid = Grid.of(variance, clock, scheme.axis)

    def retreat(later: tuple[Array, _Solution], segment: Segment) -> tuple[Array, _Solution]:
        later_d, solution = later
        d, tilt = tilt_on(segment, s, later_d if clock.segments > 1 else None, fractions)
        by_step = Tilt._make(term.reshape(-1, _STAGES, *s.shape).swapaxes(1, 2)[..., None, :] for term in tilt)
        kappa, theta, sigma, length = (value[:, None, None] for value in segment.process)
        radial = sigma**2 / 8 * grid.second + (kappa * theta / 2 - sigma**2 / 8) * grid.first_over_y
        fixed = _Operator(grid, radial, diffusion=sigma[..., None] ** 2 / 8)

        def step(solution: _Solution, inputs: tuple[Array, Tilt]) -> _Solution:
            share, tilt = inputs
            return _radau_step(solution, (share * length)[..., None], fixed, tilt)

        return d.value[-1], loops.fold(step, solution, (shares, by_step))

    zero = jnp.zeros((len(s), 1, grid.y.shape[1], s.shape[1]), complex)
    at_expiry = jnp.zeros_like(s), _Solution(zero, zero)
    segments = Segment(Process.on(clock, variance), problem.p2, problem.q1, p1, q0)
    _, today = loops.fold_skipping(
        lambda segment: segment.process.length > 0, retreat, at_expiry, segments, reverse=True
    )
    return _along_y(grid.today[:, None], today.h)[:, 0, 0]


def _radau_step(solution: _Solution, dt: Array, fixed: _Operator, tilt: Tilt) -> _Solution:
    """Newton's method with one Jacobian for all stages, which splits it into a small inverse for each."""
    grid = fixed.grid
    radau = collocation.radau(_STAGES)
    eigenvalues, eigenvectors = np.linalg.eig(radau.derivative)
    y = grid.y[:, None, :, None]
    drift = (tilt.drift + scale_by(tilt.drift_slope, y)) / 2
    source = scale_by(tilt.source, y)
    first_and_radial = jnp.concatenate([grid.first, fixed.radial], 1)
    predicted = scale_by(solution.rate, dt * radau.nodes[None, :, None, None])

    middle_slope = _along_y(grid.first, solution.h + predicted[:, 1:2])
    advection = lax.stop_gradient(drift[:, 1:2] + scale_by(middle_slope, 2 * fixed.diffusion))
    jacobian = as_complex(fixed.radial[:, None, :, :, None])
    jacobian += scale_by(advection[:, :, :, None], grid.first[:, None, :, :, None])
    shifts = (eigenvalues[:, None, None] * np.eye(grid.y.shape[1]))[None, ..., None]
    inverses = _rough_inverse(lax.stop_gradient(shifts - scale_by(jacobian, dt[..., None])))

    def improve(_: Array, change: Array) -> Array:
        slope, radial = jnp.split(materialise(_along_y(first_and_radial, solution.h + change)), 2, 2)
        wanted = scale_by(radial + (drift + scale_by(slope, fixed.diffusion)) * slope + source, dt)
        residual = wanted - _along_stages(radau.derivative, change)
        residual = materialise(_along_stages(np.linalg.inv(eigenvectors), residual))
        change += _along_stages(eigenvectors, materialise((as_complex(inverses) * residual[:, :, None]).sum(3)))
        # A frequency that blows up is left out later, but an infinity would reach every derivative.
        return jnp.where(abs_squared(change) < _BLOWN_UP**2, change, _BLOWN_UP)

    change = loops.count_up(0, _NEWTON_ITERATIONS, improve, predicted)[:, -1:]
    is_idle = dt <= 1e-12
    rate = jnp.where(is_idle, solution.rate, scale_by(change, 1 / jnp.where(is_idle, 1.0, dt)))
    return _Solution(solution.h + change, rate)


def _along_stages(matrix: np.ndarray, values: Array) -> Array:
    """Written out, so that it joins the arithmetic around it."""
    terms = (values[:, k, None] * matrix[None, :, k, None, None].astype(complex) for k in range(_STAGES))
    return functools.reduce(operator.add, terms)


def _along_y(matrices: Array, values: Array) -> Array:
    """Each row's real matrix times complex values."""
    parts = jnp.concatenate([values.real, values.imag], -1)
    return lax.complex(*jnp.split(jnp.einsum("rij,rkju->rkiu", matrices, parts), 2, -1))


def _rough_inverse(matrices: Array) -> Array:
    """Gauss-Jordan over axes 2 and 3, in single precision and without pivots: it only has to precondition.

    LAPACK would serve, but two of jaxlib's batched calls at once can deadlock a small thread pool.
    """
    index = np.arange(matrices.shape[2])
    # With a unit diagonal, one update of rank one makes the pivot's row and column too, without cancellation.
    per_diagonal = reciprocal(jnp.where(np.eye(len(index), dtype=bool)[None, None, :, :, None], matrices, 0).sum(3))

    def eliminate(k: Array, matrices: Array) -> Array:
        unit = (index == k).reshape(1, 1, -1, 1).astype(matrices.dtype)
        row = lax.dynamic_index_in_dim(matrices, k, 2, keepdims=False)
        column = lax.dynamic_index_in_dim(matrices, k, 3, keepdims=False)
        row, column = materialise(((row + unit) * reciprocal(lax.dynamic_index_in_dim(row, k, 2)), column - unit))
        return matrices - column[:, :, :, None] * row[:, :, None]

    scaled = (matrices * per_diagonal[:, :, :, None]).astype(jnp.complex64)
    return loops.count_up(0, len(index), eliminate, scaled) * per_diagonal[:, :, None].astype(jnp.complex64)
