"""The exact Heston transform under correlated rates.

The unknown is `h`, the log of the ratio of the true transform to the uncorrelated one, `exp(A + D y^2)`:

    h' = sigma^2/8 (h_yy + h_y^2) + (kappa theta/2 - sigma^2/8) h_y/y
         + (sigma q0 + (sigma q1 - kappa + sigma^2 D) y)/2 h_y + (p1 + sigma q0 D) y

It is small, and nearly linear in `y = sqrt(v)` and quadratic in `s`, so few points in either describe it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxpricer.models.problem import Line, Moment, Problem, Transform, evaluate
from jaxpricer.models.variance import Variance
from jaxpricer.numerics import quadrature, riccati
from jaxpricer.numerics.control import chain, store
from jaxpricer.numerics.special import as_complex, norm, reciprocal, times

_STAGES = 3
_DEVIATIONS = 5.0
_FOCUS = 0.5
_GRADING = 1.5
_NEGLIGIBLE = 1e-9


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
            s = jnp.concatenate([s, jnp.broadcast_to(np.array([0j, 1]), (len(s), 2))], 1)
        fine = _solve(variance, problem, s, resolution.grid, resolution.steps, lambda value: value)
        coarse = _solve(variance, problem, s, resolution.grid * 4 // 5, resolution.steps * 2 // 3, lax.stop_gradient)
        solved = store(jnp.stack([fine, fine - coarse]))
        ends = solved[..., count:] if problem.two_dates else jnp.zeros((2, len(s), 2), complex)

        def through_ends(s: Array) -> Array:
            return ends[..., :1] + (ends[..., 1:] - ends[..., :1]) * s[None]

        s = s[:, :count]
        shape = (solved[..., :count] - through_ends(s)) * reciprocal(s * (s - 1))[None]
        series = jnp.where(is_even[None, None], shape.real @ to_series, shape.imag @ to_series)
        unresolved = lax.stop_gradient(abs(series[0, :, -4:]).sum(-1, keepdims=True))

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
    focus = _FOCUS * level.mean((0, 1))[:, None] + 0.01 * top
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


def _solve(variance: Variance, problem: Problem, s: Array, size: int, steps: int, hold: Callable[[Any], Any]) -> Array:
    """`h` today, by collocation in `y` and Radau IIA in time, linearised about an extrapolated step."""
    clock = problem.clock
    steps = max(math.ceil(steps / math.sqrt(len(clock.end))), steps // 2)
    stages, differentiate = quadrature.radau(_STAGES)
    edges = np.linspace(0, 1, steps + 1) ** _GRADING
    fractions = (edges[:-1, None] + np.diff(edges)[:, None] * stages).ravel()
    _, p1, q0 = problem.coefficients(clock.times(fractions))
    numbers = clock.on(variance.kappa), clock.on(variance.theta), clock.on(variance.sigma), clock.length
    grid, segments = hold((_grid(variance, problem, size), (numbers, problem.p2, problem.q1, p1, q0)))
    y, first = grid.y[:, None, None], as_complex(grid.first)
    clock_part = np.kron(differentiate, np.eye(size)).astype(complex)[None, None]

    def advance(state: tuple[Array, Array, Array], segment: Any) -> tuple[Array, Array, Array]:
        (d, *unknown), (values, p2, q1, p1, q0) = state, segment
        kappa, theta, sigma, length = (value[None, :, None] for value in values)
        b = times(evaluate(q1, s)[None], sigma) - as_complex(kappa)
        d = riccati.step(sigma**2 / 2, b, evaluate(p2, s)[None], d[None], length * fractions[:, None, None]).value
        d = store(d)
        push = jnp.zeros_like(d) if q0 is None else times(evaluate(q0, s), sigma)
        source = push * d if p1 is None else push * d + evaluate(p1, s)
        kappa, theta, sigma, length = (value[:, None, None] for value in values)
        diffusion = sigma**2 / 8
        radial = as_complex(diffusion * grid.second + (kappa * theta / 2 - diffusion) * grid.over_y)

        def step(unknown: list[Array], inputs: Any) -> list[Array]:
            (h, rate), (share, terms) = unknown, inputs
            push, pull, source = (jnp.moveaxis(term, 0, -1)[..., None] for term in terms)
            dt = (share * length)[..., None]
            slope, trend = (jnp.einsum("rij,ruj->rui", first, value)[:, :, None] for value in (h, rate))
            guess = slope + times(trend, dt * stages[None, None, :, None])
            bend = times(guess, diffusion[..., None])
            drift = (push + times(pull, y)) / 2 + 2 * bend
            right = jnp.einsum("rij,ruj->rui", radial, h)[:, :, None] + drift * slope + times(source, y) - bend * guess
            operator = times(radial[:, None, None] + drift[..., None] * first[:, None, None], dt[..., None])
            blocks = jnp.where(np.eye(_STAGES, dtype=bool)[None, None, :, None, :, None], operator[..., None, :], 0)
            matrix = clock_part - blocks.reshape(*s.shape, _STAGES * size, _STAGES * size)
            change = _solve_linear(matrix, times(right, dt).reshape(*s.shape, -1))[..., -size:]
            return [h + change, times(change, 1 / jnp.where(dt[..., 0] > 1e-12, dt[..., 0], 1.0))]

        pull = b + times(d, sigma[None, :, 0] ** 2)
        by_stage = [value.reshape(steps, _STAGES, *s.shape) for value in (push, pull, source)]
        h, rate = chain(step, unknown, (np.diff(edges), by_stage))
        return d[-1], h, rate

    zero = jnp.zeros((*s.shape, size), complex)
    h = chain(advance, (jnp.zeros_like(s), zero, zero), segments, reverse=True)[1]
    return store(times(h, grid.today[:, None]).sum(-1))


@jax.custom_jvp
def _solve_linear(matrix: Array, right: Array) -> Array:
    """Factoring the two together spares the loop in which `jnp.linalg.solve` applies the pivots."""
    upper = lax.linalg.lu(jnp.concatenate([matrix.mT, right[..., None, :]], -2).mT)[0]
    return lax.linalg.triangular_solve(upper[..., :-1], upper[..., -1:], left_side=True)[..., 0]


@_solve_linear.defjvp
def _solve_linear_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    solution = _solve_linear(*primals)
    right = tangents[1] - (tangents[0] * solution[..., None, :]).sum(-1)
    return solution, (jnp.linalg.inv(primals[0]) @ right[..., None])[..., 0]
