"""The exact Heston transform under correlated rates.

The unknown is `h`, the log of the ratio of the true transform to the uncorrelated one, `exp(A + D y^2)`:

    h' = sigma^2/8 (h_yy + h_y^2) + (kappa theta/2 - sigma^2/8) h_y/y
         + (sigma q0 + (sigma q1 - kappa + sigma^2 D) y)/2 h_y + (p1 + sigma q0 D) y

It is small, and nearly linear in `y = sqrt(v)` and quadratic in `s`, so few points in either describe it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxpricer.models.problem import ENDS, Line, Moment, Problem, Transform, evaluate, evaluate_terms
from jaxpricer.models.variance import Variance
from jaxpricer.numerics import quadrature, riccati
from jaxpricer.numerics.control import chain, store
from jaxpricer.numerics.special import as_complex, norm, reciprocal, times

_STAGES = 3
_ITERATIONS = 4  # of Newton's method in a step; the coarse solve takes one fewer
_DEVIATIONS = 4.5  # from the mean path to the top of the grid
_FOCUS = 2.0  # the grid is nearly even up to this many times the mean volatility
_GRADING = 1.8  # steps start small, where `D` moves fastest
_NEGLIGIBLE = 1e-9
_TAIL = 0.3  # the interpolation's error, as a share of its last four coefficients


class _Grid(NamedTuple):
    """Each row's nodes in `y`, its derivative matrices, and the weights that read off today's value."""

    y: Array
    first: Array
    second: Array
    over_y: Array
    today: Array


def corrector(
    variance: Variance, problem: Problem, uncorrelated: Transform, guide: Transform
) -> Callable[[Array, Array], Line]:
    """Solve at a few frequencies on two grids, and interpolate. The grids' difference is the error estimate."""
    resolution = problem.resolution
    count = resolution.frequencies
    points = np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))
    # The real part is even in the frequency and the imaginary part odd.
    to_series = chebyshev.chebvander(points, 2 * count - 1) * np.append(1, np.full(2 * count - 1, 2)) / count
    is_even = np.arange(2 * count) % 2 == 0

    def line(origin: Array, radius: Array) -> Line:
        reach = _reach(guide, origin)
        radius = jnp.minimum(radius, reach)[:, None]
        span = jnp.arcsinh(reach[:, None] / radius)
        s = lax.complex(jnp.broadcast_to(origin[:, None], (len(origin), count)), radius * jnp.sinh(span * points[None]))
        if problem.two_dates:
            s = jnp.concatenate([s, jnp.broadcast_to(ENDS, (len(s), 2))], 1)
        fine, coarse = (_solve(variance, problem, s, coarse) for coarse in (False, True))
        solved = store(jnp.stack([fine, fine - coarse]))
        ends = solved[..., count:] if problem.two_dates else jnp.zeros((2, len(s), 2), complex)

        def through_ends(s: Array) -> Array:
            return ends[..., :1] + (ends[..., 1:] - ends[..., :1]) * s[None]

        s = s[:, :count]
        shape = (solved[..., :count] - through_ends(s)) * reciprocal(s * (s - 1))[None]
        series = jnp.where(is_even[None, None], shape.real @ to_series, shape.imag @ to_series)
        unresolved = lax.stop_gradient(_TAIL * abs(series[0, :, -4:]).sum(-1, keepdims=True))

        def at(s: Array) -> Moment:
            angle = jnp.arccos(jnp.minimum(jnp.arcsinh(lax.stop_gradient(s.imag) / radius) / span, 1))
            basis = jnp.cos(angle[..., None] * np.arange(2.0 * count)[None, None])
            real, imaginary = (jnp.einsum("ruk,crk->cru", basis[..., k::2], series[..., k::2]) for k in (0, 1))
            value = through_ends(s) + lax.complex(real, imaginary) * (s * (s - 1))[None]
            error = jnp.sqrt(norm(lax.stop_gradient(value[1]))) + unresolved * jnp.sqrt(norm(s * (s - 1)))
            return _corrected(uncorrelated.at(s), value[0], error)

        return Line(at, _corrected(uncorrelated.ends(), ends[0], abs(lax.stop_gradient(ends[1]))), reach)

    return line


def _corrected(moment: Moment, log_ratio: Array, error: Array) -> Moment:
    return moment._replace(log=moment.log + log_ratio, error=moment.error + lax.stop_gradient(error))


def _reach(guide: Transform, origin: Array) -> Array:
    """The frequency beyond which a price has nothing left to gain."""
    ladder = np.append(0.0, 4 * 1.3 ** np.arange(39))[None]
    u = lax.stop_gradient(ladder / jnp.sqrt(guide.variance[:, None] + 1e-20))
    moment = guide.at(lax.complex(jnp.broadcast_to(origin[:, None], u.shape), u))
    size = lax.stop_gradient(moment.log.real + moment.slack)
    matters = size - size[:, :1] - np.log1p(ladder) > math.log(_NEGLIGIBLE)
    return 1.3 * jnp.where(matters, u, u[:, 1:2]).max(1)


def _grid(variance: Variance, problem: Problem, size: int) -> _Grid:
    """Chebyshev points from 0 to well above the mean path, drawn towards 0 by a sinh."""
    spread = lax.stop_gradient(variance._spread(problem.clock.times(np.linspace(0, 1, 4))))
    level, deviation = jnp.sqrt(spread.mean), jnp.sqrt(spread.scale)
    top = (1.2 * level + _DEVIATIONS * deviation).max((0, 1))[:, None] + 1e-5
    # Where the variance keeps near its mean, an even map keeps high modes from growing as `rho` nears 1.
    usual = level.mean((0, 1))[:, None]
    focus = _FOCUS * usual * (1 + (3.5 * usual / top) ** 20) + 0.01 * top
    rule, span = quadrature.lobatto(size), jnp.arcsinh(top / focus)
    y = focus * jnp.sinh(span * rule.nodes[None])
    slope = (span * jnp.sqrt(focus**2 + y**2))[..., None]
    first = (rule.first @ rule.flat)[None] / slope
    second = ((rule.second @ rule.flat)[None] - (span**2 * y)[..., None] * first) / slope**2
    over_y = jnp.concatenate([second[:, :1], first[:, 1:] / y[:, 1:, None]], 1)
    # `h` is linear far out, so the top node has no diffusion and needs no boundary value.
    second = second * (np.arange(size) < size - 1)[None, :, None].astype(float)
    x = 2 * jnp.arcsinh(jnp.sqrt(variance.v0 + 1e-12 * top**2) / focus) / span - 1
    return _Grid(y, first, second, over_y, jnp.cos(jnp.arccos(x) * np.arange(size + 1.0)[None]) @ rule.flat)


def _solve(variance: Variance, problem: Problem, s: Array, coarse: bool) -> Array:
    """`h` today, by collocation in `y` and Radau IIA in time. Its arrays run over rows, stages, `y` and `s`."""
    clock, resolution = problem.clock, problem.resolution
    size, steps = resolution.grid, max(math.ceil(resolution.steps / math.sqrt(len(clock.end))), resolution.steps // 2)
    size, steps = (size * 5 // 6, max(steps * 3 // 4, 1)) if coarse else (size, steps)
    stages, edges = quadrature.radau(_STAGES)[0], np.linspace(0, 1, steps + 1) ** _GRADING
    fractions = (edges[:-1, None] + np.diff(edges)[:, None] * stages).ravel()
    _, p1, q0 = problem.coefficients(clock.times(fractions))
    numbers = clock.on(variance.kappa), clock.on(variance.theta), clock.on(variance.sigma), clock.length
    inputs = _grid(variance, problem, size), (numbers, problem.p2, problem.q1, p1, q0)
    grid, segments = lax.stop_gradient(inputs) if coarse else inputs

    def advance(state: tuple[Array, Array, Array], segment: Any) -> tuple[Array, Array, Array]:
        (d, *unknown), (values, p2, q1, p1, q0) = state, segment
        kappa, theta, sigma, length = (value[None, :, None] for value in values)
        b = times(evaluate(q1, s)[None], sigma) - as_complex(kappa)
        start = d[None] if len(clock.end) > 1 else None
        d = store(riccati.step(sigma**2 / 2, b, evaluate(p2, s)[None], start, length * fractions[:, None, None]).value)
        push = jnp.broadcast_to(times(evaluate_terms(q0, s), sigma), d.shape)
        terms = push, b + times(d, sigma**2), push * d + evaluate_terms(p1, s)
        by_step = [term.reshape(steps, _STAGES, *s.shape).swapaxes(1, 2)[..., None, :] for term in terms]
        kappa, theta, sigma, length = (value[:, None, None] for value in values)
        radial = sigma**2 / 8 * grid.second + (kappa * theta / 2 - sigma**2 / 8) * grid.over_y

        def step(unknown: list[Array], inputs: Any) -> list[Array]:
            dt, diffusion = (inputs[0] * length)[..., None], sigma[..., None] ** 2 / 8
            return _radau_step(unknown[0], unknown[1], dt, grid, radial, diffusion, inputs[1], _ITERATIONS - coarse)

        h, rate = chain(step, unknown, (np.diff(edges), by_step))
        return d[-1], h, rate

    zero = jnp.zeros((len(s), 1, size, s.shape[1]), complex)
    h = chain(advance, (jnp.zeros_like(s), zero, zero), segments, reverse=True)[1]
    return _apply(grid.today[:, None], h)[:, 0, 0]


def _radau_step(
    h: Array, rate: Array, dt: Array, grid: _Grid, radial: Array, diffusion: Array, terms: list[Array], iterations: int
) -> list[Array]:
    """Newton's method with one Jacobian for all stages, which splits it into a small inverse for each."""
    stages, differentiate = quadrature.radau(_STAGES)
    eigenvalues, vectors = np.linalg.eig(differentiate)
    y, size = grid.y[:, None, :, None], grid.y.shape[1]
    drift, source = (terms[0] + times(terms[1], y)) / 2, times(terms[2], y)
    both = jnp.concatenate([grid.first, radial], 1)
    change = times(rate, dt * stages[None, :, None, None])

    held = lax.stop_gradient(drift[:, 1:2] + times(_apply(grid.first, h + change[:, 1:2]), 2 * diffusion))
    jacobian = as_complex(radial[:, None, :, :, None]) + times(held[:, :, :, None], grid.first[:, None, :, :, None])
    shifts = (eigenvalues[:, None, None] * np.eye(size))[None, ..., None]
    inverses = _invert(lax.stop_gradient(shifts - times(jacobian, dt[..., None])))

    def mix(matrix: np.ndarray, values: Array) -> Array:
        return sum(matrix[None, :, k, None, None].astype(complex) * values[:, k, None] for k in range(_STAGES))  # type: ignore[return-value]

    def improve(_: int, change: Array) -> Array:
        slope, spread = jnp.split(store(_apply(both, h + change)), 2, 2)
        residual = times(spread + (drift + times(slope, diffusion)) * slope + source, dt) - mix(differentiate, change)
        residual = store(mix(np.linalg.inv(vectors), residual))
        return change + mix(vectors, store((inverses * residual[:, :, None]).sum(3)))

    change = lax.fori_loop(0, iterations, improve, change)[:, -1:]
    return [h + change, times(change, 1 / jnp.where(dt > 1e-12, dt, 1.0))]


def _apply(matrices: Array, values: Array) -> Array:
    """Each row's real matrix, along the `y` axis."""
    parts = jnp.concatenate([values.real, values.imag], -1)
    return lax.complex(*jnp.split(jnp.einsum("rij,rkju->rkiu", matrices, parts), 2, -1))


def _invert(matrices: Array) -> Array:
    """Gauss-Jordan over axes 2 and 3, without pivots: it only has to precondition.

    LAPACK would serve, but two of jaxlib's batched calls at once can deadlock a small thread pool.
    """
    index = np.arange(matrices.shape[2])

    def eliminate(k: Array, matrices: Array) -> Array:
        in_row, in_column = (index == k).reshape(1, 1, -1, 1, 1), (index == k).reshape(1, 1, 1, -1, 1)
        row, column = (lax.dynamic_index_in_dim(matrices, k, axis) for axis in (2, 3))
        row = jnp.where(in_column, 1.0, row) * reciprocal(lax.dynamic_index_in_dim(row, k, 3))
        return jnp.where(in_row, row, jnp.where(in_column, 0.0, matrices) - column * row)

    return lax.fori_loop(0, len(index), eliminate, matrices)
