"""The PDE for `h`, the log of the ratio of the true transform to the uncorrelated one, `exp(A + D y^2)`:

    h' = sigma^2/8 (h_yy + h_y^2) + (kappa theta/2 - sigma^2/8) h_y/y
         + (sigma q0 + (sigma q1 - kappa + sigma^2 D) y)/2 h_y + (p1 + sigma q0 D) y

`h` is small and nearly linear in `y = sqrt(v)`, so few points describe it. It is solved by collocation in `y` and
Radau IIA in time. Arrays run over rows, stages, `y` and `s`.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.models.transform import Problem
from jaxpricer.models.transform.polynomials import evaluate_terms
from jaxpricer.models.volatility.segment import Process, Segment
from jaxpricer.models.volatility.variance import Variance, affine
from jaxpricer.models.volatility.variance.moments import moments
from jaxpricer.numerics import collocation, loops
from jaxpricer.numerics.special import as_complex, reciprocal, scale_by
from jaxpricer.runtime.fusion import materialise

_STAGES = 3
_NEWTON_ITERATIONS = 4
_STEP_GRADING = 1.8  # steps start small, where `D` moves fastest

# The grid's shape. `scripts/stress.py rates` holds these to account.
_TOP_IN_DEVIATIONS = 4.5  # above 1.2 times the mean path
_EVEN_UP_TO = 2.0  # times the mean volatility
_NARROW_RATIO = 3.5  # a top below this many times the mean volatility makes the whole grid even
_SWITCH_SHARPNESS = 20


class _Grid(NamedTuple):
    """Each row's nodes in `y`, its derivative matrices, and the weights that read off today's value."""

    y: Array
    first: Array
    second: Array
    first_over_y: Array
    today: Array


class _Solution(NamedTuple):
    h: Array
    rate: Array
    """Its change per year over the last step, from which Newton's method starts."""


class _Forcing(NamedTuple):
    """The coefficients that vary in time: `h'` gains `(drift + drift_slope y)/2 h_y + source y`."""

    drift: Array
    drift_slope: Array
    source: Array


class _Operator(NamedTuple):
    """Those that do not, within a segment: `h'` gains `radial @ h + diffusion h_y^2`."""

    grid: _Grid
    radial: Array
    diffusion: Array


def solve(variance: Variance, problem: Problem, s: Array, is_check: bool) -> Array:
    """`h` today. The check is coarser in every way, and has no derivatives."""
    clock = problem.clock
    size = problem.resolution.grid
    steps = max(math.ceil(problem.resolution.steps / math.sqrt(clock.segments)), problem.resolution.steps // 2)
    iterations = _NEWTON_ITERATIONS
    if is_check:
        size = size * 5 // 6
        steps = max(steps * 3 // 4, 1)
        iterations -= 1
    edges = np.linspace(0, 1, steps + 1) ** _STEP_GRADING
    fractions = (edges[:-1, None] + np.diff(edges)[:, None] * collocation.radau(_STAGES).nodes).ravel()
    _, p1, q0 = problem.coefficients(clock.times(fractions))
    grid = _grid(variance, problem, size)
    segments = Segment(Process.on(clock, variance), problem.p2, problem.q1, p1, q0)
    if is_check:
        grid, segments = lax.stop_gradient((grid, segments))

    def retreat(later: tuple[Array, _Solution], segment: Segment) -> tuple[Array, _Solution]:
        later_d, solution = later
        d = materialise(affine.solve_riccati(segment, s, later_d if clock.segments > 1 else None, fractions).value)
        forcing = _forcing(segment, s, d)
        by_step = _Forcing._make(
            term.reshape(steps, _STAGES, *s.shape).swapaxes(1, 2)[..., None, :] for term in forcing
        )
        kappa, theta, sigma, length = (value[:, None, None] for value in segment.process)
        radial = sigma**2 / 8 * grid.second + (kappa * theta / 2 - sigma**2 / 8) * grid.first_over_y
        fixed = _Operator(grid, radial, diffusion=sigma[..., None] ** 2 / 8)

        def step(solution: _Solution, inputs: tuple[np.ndarray, _Forcing]) -> _Solution:
            share, forcing = inputs
            return _radau_step(solution, (share * length)[..., None], fixed, forcing, iterations)

        return d[-1], loops.fold(step, solution, (np.diff(edges), by_step))

    zero = jnp.zeros((len(s), 1, size, s.shape[1]), complex)
    _, today = loops.fold(retreat, (jnp.zeros_like(s), _Solution(zero, zero)), segments, reverse=True)
    return _along_y(grid.today[:, None], today.h)[:, 0, 0]


def _forcing(segment: Segment, s: Array, d: Array) -> _Forcing:
    sigma = segment.process.by_node_and_frequency().sigma
    drift = jnp.broadcast_to(scale_by(evaluate_terms(segment.q0, s), sigma), d.shape)
    drift_slope = affine.linear_coefficient(segment, s) + scale_by(d, sigma**2)
    return _Forcing(drift, drift_slope, source=drift * d + evaluate_terms(segment.p1, s))


def _grid(variance: Variance, problem: Problem, size: int) -> _Grid:
    """Chebyshev points from 0 to well above the mean path, drawn towards 0 by a sinh."""
    path = lax.stop_gradient(moments(variance, problem.clock.times(np.linspace(0, 1, 4))))
    level = jnp.sqrt(path.mean)
    top = (1.2 * level + _TOP_IN_DEVIATIONS * jnp.sqrt(path.scale)).max((0, 1))[:, None] + 1e-5
    # Where the variance keeps near its mean, an even map keeps high modes from growing as `rho` nears 1.
    usual = level.mean((0, 1))[:, None]
    focus = _EVEN_UP_TO * usual * (1 + (_NARROW_RATIO * usual / top) ** _SWITCH_SHARPNESS) + 0.01 * top
    rule = collocation.lobatto(size)
    span = jnp.arcsinh(top / focus)
    y = focus * jnp.sinh(span * rule.nodes[None])
    stretch = (span * jnp.sqrt(focus**2 + y**2))[..., None]
    first = rule.first[None] / stretch
    second = (rule.second[None] - (span**2 * y)[..., None] * first) / stretch**2
    first_over_y = jnp.concatenate([second[:, :1], first[:, 1:] / y[:, 1:, None]], 1)
    # `h` is linear far out, so the top node has no diffusion and needs no boundary value.
    second = second * (np.arange(size) < size - 1)[None, :, None].astype(float)
    position_today = 2 * jnp.arcsinh(jnp.sqrt(variance.v0 + 1e-12 * top**2) / focus) / span - 1
    today = jnp.cos(jnp.arccos(position_today) * np.arange(size + 1.0)[None]) @ rule.to_series
    return _Grid(y, first, second, first_over_y, today)


def _radau_step(solution: _Solution, dt: Array, fixed: _Operator, forcing: _Forcing, iterations: int) -> _Solution:
    """Newton's method with one Jacobian for all stages, which splits it into a small inverse for each."""
    grid = fixed.grid
    radau = collocation.radau(_STAGES)
    eigenvalues, eigenvectors = np.linalg.eig(radau.derivative)
    y = grid.y[:, None, :, None]
    drift = (forcing.drift + scale_by(forcing.drift_slope, y)) / 2
    source = scale_by(forcing.source, y)
    first_and_radial = jnp.concatenate([grid.first, fixed.radial], 1)
    predicted = scale_by(solution.rate, dt * radau.nodes[None, :, None, None])

    middle_slope = _along_y(grid.first, solution.h + predicted[:, 1:2])
    advection = lax.stop_gradient(drift[:, 1:2] + scale_by(middle_slope, 2 * fixed.diffusion))
    jacobian = as_complex(fixed.radial[:, None, :, :, None])
    jacobian += scale_by(advection[:, :, :, None], grid.first[:, None, :, :, None])
    shifts = (eigenvalues[:, None, None] * np.eye(grid.y.shape[1]))[None, ..., None]
    inverses = _invert(lax.stop_gradient(shifts - scale_by(jacobian, dt[..., None])))

    def improve(_: Array, change: Array) -> Array:
        slope, radial = jnp.split(materialise(_along_y(first_and_radial, solution.h + change)), 2, 2)
        wanted = scale_by(radial + (drift + scale_by(slope, fixed.diffusion)) * slope + source, dt)
        residual = wanted - _along_stages(radau.derivative, change)
        residual = materialise(_along_stages(np.linalg.inv(eigenvectors), residual))
        return change + _along_stages(eigenvectors, materialise((inverses * residual[:, :, None]).sum(3)))

    change = loops.count_up(0, iterations, improve, predicted)[:, -1:]
    return _Solution(solution.h + change, scale_by(change, 1 / jnp.where(dt > 1e-12, dt, 1.0)))


def _along_stages(matrix: np.ndarray, values: Array) -> Array:
    """Written out, so that it joins the arithmetic around it."""
    terms = (values[:, k, None] * matrix[None, :, k, None, None].astype(complex) for k in range(_STAGES))
    return functools.reduce(operator.add, terms)


def _along_y(matrices: Array, values: Array) -> Array:
    """Each row's real matrix times complex values."""
    parts = jnp.concatenate([values.real, values.imag], -1)
    return lax.complex(*jnp.split(jnp.einsum("rij,rkju->rkiu", matrices, parts), 2, -1))


def _invert(matrices: Array) -> Array:
    """Gauss-Jordan over axes 2 and 3, without pivots: it only has to precondition.

    LAPACK would serve, but two of jaxlib's batched calls at once can deadlock a small thread pool.
    """
    index = np.arange(matrices.shape[2])

    def eliminate(k: Array, matrices: Array) -> Array:
        in_row = (index == k).reshape(1, 1, -1, 1, 1)
        in_column = (index == k).reshape(1, 1, 1, -1, 1)
        row = lax.dynamic_index_in_dim(matrices, k, 2)
        column = lax.dynamic_index_in_dim(matrices, k, 3)
        row = jnp.where(in_column, 1.0, row) * reciprocal(lax.dynamic_index_in_dim(row, k, 3))
        return jnp.where(in_row, row, jnp.where(in_column, 0.0, matrices) - column * row)

    return loops.count_up(0, len(index), eliminate, matrices)
