"""The true transform along a line: the uncorrelated one, times a ratio from the PDE, interpolated in frequency.

The log of that ratio is nearly quadratic in `s`, so it is solved at a few frequencies, on two grids whose difference
is the error estimate. Arrays run over the fine solution and that difference, then rows, then frequencies.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from jaxpricer.models.transform import Moment, Problem, Transform
from jaxpricer.models.transform.solution import ENDS, Line
from jaxpricer.models.volatility.heston import pde
from jaxpricer.models.volatility.variance import Variance, affine
from jaxpricer.numerics.special import abs_squared, reciprocal
from jaxpricer.runtime.fusion import materialise

_NEGLIGIBLE = 1e-9
_PROBE_RATIO = 1.3
_PROBES = np.append(0.0, 4 * _PROBE_RATIO ** np.arange(39))[None]  # frequencies, times the deviation
_TAIL_SHARE = 0.3  # the interpolation's error, as a share of its last four coefficients


def corrected_line(variance: Variance, problem: Problem, guide: Transform) -> Callable[[Array, Array], Line]:
    """For `Transform.true_line`. The guide says how far along the line the solution is needed."""
    uncorrelated = affine.uncorrelated_transform(variance, problem)
    count = problem.resolution.frequencies
    # The real part is even in the frequency and the imaginary part odd, so half of Chebyshev's points serve.
    points = np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))
    to_series = chebyshev.chebvander(points, 2 * count - 1) * np.append(1, np.full(2 * count - 1, 2)) / count
    is_even = np.arange(2 * count) % 2 == 0

    def line(origin: Array, radius: Array) -> Line:
        reach = _reach(guide, origin)
        radius = jnp.minimum(radius, reach)[:, None]
        span = jnp.arcsinh(reach[:, None] / radius)
        frequencies = radius * jnp.sinh(span * points[None])
        nodes = lax.complex(jnp.broadcast_to(origin[:, None], frequencies.shape), frequencies)
        at_nodes, at_ends = _solve_twice(variance, problem, nodes)

        def between_ends(s: Array) -> Array:
            return at_ends[..., :1] + (at_ends[..., 1:] - at_ends[..., :1]) * s[None]

        curvature = (at_nodes - between_ends(nodes)) * reciprocal(nodes * (nodes - 1))[None]
        series = jnp.where(is_even[None, None], curvature.real @ to_series, curvature.imag @ to_series)
        unresolved = lax.stop_gradient(_TAIL_SHARE * abs(series[0, :, -4:]).sum(-1, keepdims=True))

        def at(s: Array) -> Moment:
            angle = jnp.arccos(jnp.minimum(jnp.arcsinh(lax.stop_gradient(s.imag) / radius) / span, 1))
            basis = jnp.cos(angle[..., None] * np.arange(2.0 * count)[None, None])
            real = jnp.einsum("ruk,crk->cru", basis[..., 0::2], series[..., 0::2])
            imaginary = jnp.einsum("ruk,crk->cru", basis[..., 1::2], series[..., 1::2])
            log_ratio, difference = between_ends(s) + lax.complex(real, imaginary) * (s * (s - 1))[None]
            grid_error = jnp.sqrt(abs_squared(lax.stop_gradient(difference)))
            interpolation_error = unresolved * jnp.sqrt(abs_squared(s * (s - 1)))
            return _corrected(uncorrelated.at(s), log_ratio, grid_error + interpolation_error)

        return Line(at, _corrected(uncorrelated.ends(), at_ends[0], abs(lax.stop_gradient(at_ends[1]))), reach)

    return line


def _solve_twice(variance: Variance, problem: Problem, nodes: Array) -> tuple[Array, Array]:
    """At the nodes, and at `s = 0` and `s = 1`. With one date the ratio is 1 at those."""
    rows, count = nodes.shape
    s = jnp.concatenate([nodes, jnp.broadcast_to(ENDS, (rows, 2))], 1) if problem.two_dates else nodes
    fine = pde.solve(variance, problem, s, is_check=False)
    coarse = pde.solve(variance, problem, s, is_check=True)
    solved = materialise(jnp.stack([fine, fine - coarse]))
    return solved[..., :count], solved[..., count:] if problem.two_dates else jnp.zeros((2, rows, 2), complex)


def _corrected(moment: Moment, log_ratio: Array, error: Array) -> Moment:
    return moment._replace(log=moment.log + log_ratio, error=moment.error + lax.stop_gradient(error))


def _reach(guide: Transform, origin: Array) -> Array:
    """The frequency beyond which a price has nothing left to gain."""
    frequencies = lax.stop_gradient(_PROBES / jnp.sqrt(guide.variance[:, None] + 1e-20))
    moment = guide.at(lax.complex(jnp.broadcast_to(origin[:, None], frequencies.shape), frequencies))
    log_size = lax.stop_gradient(moment.log.real + moment.rebound)
    matters = log_size - log_size[:, :1] - np.log1p(_PROBES) > math.log(_NEGLIGIBLE)
    return _PROBE_RATIO * jnp.where(matters, frequencies, frequencies[:, 1:2]).max(1)
