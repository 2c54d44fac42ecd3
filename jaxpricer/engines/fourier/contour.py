"""Fourier inversion along a contour chosen for each option.

The damping is that of Lord and Kahl (2007), with Lewis's line where the moments leave no room. The path leans as in
Andersen and Lake (2018), on the hyperbola of Boyarchenko and Levendorskii (2019).
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.ranges import check_count
from jaxpricer.engines.fourier.settings import LEAST_POINTS, Answer, Fourier, Request, choose
from jaxpricer.models.transform.solution import Line, Moment, Transform
from jaxpricer.numerics import loops, special
from jaxpricer.numerics.special import abs_squared, reciprocal, scale_by

_ZOOM = np.linspace(0, 1, 16)[None]
_ZOOM_PASSES = 3
_PROBES = np.concatenate([np.arange(0, 6, 0.25), np.arange(6, 30, 1.0)])
_ANGLES = np.array([0.0, -1.0, 1.0]) * math.pi / 8
_NEGLIGIBLE = math.log(1e-16)
_ROUNDING = 2e-15


@dataclasses.dataclass(frozen=True, kw_only=True)
class Contour(Fourier):
    """Integration of the transform along a path in the complex plane that is chosen for each option.

    It keeps relative accuracy far out of the money and with heavy tails, at the cost of a transform for each option.
    After Lord and Kahl (2007) and Andersen and Lake (2018). These settings are used as they are, with no refinement.

    Args:
        approximation: As for `Cosine`.
        nodes: Of each integral over time.
        grid: The PDE's points in volatility.
        steps: The PDE's steps in time.
        frequencies: At how many the PDE is solved.
        points: The nodes on each option's path.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Contour(points=512).points
        512
    """

    points: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("points", self.points, LEAST_POINTS)

    def invert(self, transform: Transform, request: Request) -> Answer:
        x = request.x
        fixed_x = lax.stop_gradient(x)
        origin, scale = _damping(transform, fixed_x, request.deviation[:, None])
        line = transform.line(origin[:, 0], scale[:, 0])
        hyperbola = _Hyperbola(line, origin, scale, request.is_digital)
        path = hyperbola.best_path(fixed_x)

        step = path.length / (self.points - 1)
        integrand = hyperbola.integrand(step * np.arange(float(self.points))[None], path.angle, x)
        weights = step * np.append(0.5, np.ones(self.points - 1))[None] / math.pi
        terms = scale_by(special.exp(integrand.exponent) * integrand.factor, weights)
        value = terms.real.sum(1, keepdims=True)
        error = _trapezoid_error(*lax.stop_gradient((terms, integrand)), step)

        # The residues of the poles at 0 and 1 turn the integral into a call or a put.
        ends = jnp.exp(line.ends.log.real)
        is_between = (origin > 0) & (origin < 1)
        is_call = choose(request.is_digital, origin > 0, jnp.where(is_between, fixed_x >= 0, origin > 1))
        residue = jnp.where(is_between, jnp.where(is_call, ends[:, 1:], ends[:, :1] * jnp.exp(x)), 0.0)
        residue = choose(request.is_digital, 0.0, residue)
        value = choose(request.is_digital, jnp.where(is_call, value, -value), value + residue)
        error += lax.stop_gradient(residue * (1e-15 + line.ends.error.sum(1)[:, None]))
        return Answer(value, is_call, error, ~path.decays & (transform.shortfall is not None), line.ends)


class _Integrand(NamedTuple):
    """`exp(exponent) * factor`."""

    exponent: Array
    factor: Array
    moment: Moment


class _Path(NamedTuple):
    angle: Array
    length: Array
    decays: Array


class _Hyperbola(NamedTuple):
    line: Line
    origin: Array
    """Where it crosses the real axis."""
    scale: Array
    """The distance over which the integrand changes there."""
    is_digital: Array | float

    def integrand(self, t: Array, angle: Array, x: Array) -> _Integrand:
        lean = self.scale * jnp.sin(angle)
        rise = self.scale * jnp.cos(angle)
        s = lax.complex(self.origin + lean * (1 - jnp.cosh(t)), rise * jnp.sinh(t))
        velocity = lax.complex(rise * jnp.cosh(t), lean * jnp.sinh(t))
        moment = self.line.at(s)
        exponent = moment.log + scale_by(choose(self.is_digital, -s, 1 - s), x)
        return _Integrand(exponent, velocity * reciprocal(choose(self.is_digital, s, s * (s - 1))), moment)

    def best_path(self, x: Array) -> _Path:
        """The angle on which the integrand dies first without a hump, where it does, and whether it does at all."""
        if self.line.reach is not None:  # the transform is known on the vertical only
            return _Path(jnp.zeros_like(x), jnp.arcsinh(self.line.reach[:, None] / self.scale), ~jnp.isnan(x))
        angles = jnp.asarray(np.repeat(_ANGLES, len(_PROBES))[None])
        probed = self.integrand(jnp.tile(_PROBES, len(_ANGLES))[None], angles, x)
        log_size = probed.exponent.real + probed.moment.rebound + special.log(abs_squared(probed.factor)) / 2
        log_size = lax.stop_gradient(log_size).reshape(len(x), len(_ANGLES), -1)
        log_size = jnp.nan_to_num(log_size - log_size[..., :1], nan=jnp.inf)
        t = _PROBES[None, None]
        death = jnp.where(log_size < _NEGLIGIBLE, t, jnp.inf).min(-1)
        dies = death < jnp.inf
        length = jnp.where(dies, death, jnp.asarray(_PROBES)[log_size.argmin(-1)])
        hump = jnp.where(length[..., None] >= t, log_size, 0.0).max(-1)
        cost = jnp.where(dies, death, 100 + log_size.min(-1)) + 4 * jnp.maximum(hump - 1, 0) + abs(_ANGLES)[None]
        choice = cost.argmin(1, keepdims=True)
        chosen_length = jnp.maximum(jnp.take_along_axis(length, choice, 1), _PROBES[1])
        return _Path(jnp.asarray(_ANGLES)[choice], chosen_length, jnp.take_along_axis(dies, choice, 1))


def _trapezoid_error(terms: Array, integrand: _Integrand, step: Array) -> Array:
    size = abs(terms)
    alternating = (-1.0) ** np.arange(terms.shape[1])[None]
    from_halving = abs((terms.real * alternating).sum(1, keepdims=True))
    noise = (size * (integrand.moment.error + _ROUNDING * (1 + abs(integrand.exponent)))).sum(1, keepdims=True)
    beyond_the_end = size[:, -1:] * jnp.exp(integrand.moment.rebound[:, -1:]) / step
    return from_halving + noise + beyond_the_end


class _Search(NamedTuple):
    """For the log of the origin's distance from its pole."""

    low: Array
    high: Array
    edge: Array
    """Where the moments end."""
    best: Array
    best_height: Array
    lewis_height: Array


def _damping(transform: Transform, x: Array, deviation: Array) -> tuple[Array, Array]:
    """The hyperbola's origin and scale: where the integrand is lowest, out of the money or on Lewis's line."""

    def origin_at(distance: Array) -> Array:
        return jnp.where(x >= 0, 1 + distance, -distance)

    def height(origin: Array) -> Array:
        return transform.bound(origin) - origin * x - jnp.log(abs(origin * (origin - 1)))

    nearest = jnp.log(1e-4 * jnp.minimum(1 / deviation, 1.0))
    farthest = jnp.log(jnp.minimum(100 * (1 / deviation + abs(x) / deviation**2), 1e12))

    def zoom(turn: Array, search: _Search) -> _Search:
        """The first passes find where the moments end, and as many more the lowest point before that."""
        logs = search.low + (search.high - search.low) * _ZOOM
        gap = (search.high - search.low) * _ZOOM[0, 1]
        heights = height(jnp.concatenate([origin_at(jnp.exp(logs)), jnp.full_like(x, 0.5)], 1))
        outside = heights[:, :-1]
        last_finite = jnp.where(outside < jnp.inf, logs, search.low).max(1, keepdims=True)
        barred = jnp.where(logs < search.edge, outside - jnp.log(-jnp.expm1(logs - search.edge)), jnp.inf)
        best = jnp.take_along_axis(logs, barred.argmin(1, keepdims=True), 1)
        seeks_edge = turn < _ZOOM_PASSES - 1
        found_edge = turn == _ZOOM_PASSES - 1
        return _Search(
            low=jnp.where(seeks_edge, last_finite, jnp.where(found_edge, nearest, best - gap)),
            high=jnp.where(seeks_edge, last_finite + gap, jnp.where(found_edge, last_finite, best + gap)),
            edge=jnp.where(turn < _ZOOM_PASSES, last_finite, search.edge),
            best=best,
            best_height=barred.min(1, keepdims=True),
            lewis_height=heights[:, -1:],
        )

    search = loops.count_up(0, 2 * _ZOOM_PASSES, zoom, _Search(nearest, farthest, farthest, x, x, x))
    distance = jnp.exp(search.best)
    scale = jnp.minimum(jnp.minimum(distance, jnp.exp(search.edge) - distance), 1 / deviation)
    lewis_scale = jnp.minimum(0.5, 1 / deviation)
    is_better = search.best_height + jnp.log(scale) < search.lewis_height + jnp.log(lewis_scale)
    return jnp.where(is_better, origin_at(distance), 0.5), jnp.where(is_better, scale, lewis_scale)
