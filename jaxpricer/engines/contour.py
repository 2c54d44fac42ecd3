"""Fourier inversion along a contour chosen for each option.

The damping is that of Lord and Kahl (2007), with Lewis's line where the moments leave no room. The path leans as in
Andersen and Lake (2018), on the hyperbola of Boyarchenko and Levendorskii (2019).
"""

import dataclasses
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.settings import Answer, Fourier, Request
from jaxpricer.models.problem import Moment, Transform
from jaxpricer.numerics import special
from jaxpricer.numerics.special import norm

_ZOOM = np.linspace(0, 1, 16)[None]
_PROBES = np.concatenate([np.arange(0, 6, 0.25), np.arange(6, 30, 1.0)])
_ANGLES = np.array([0.0, -1.0, 1.0]) * math.pi / 8
_NEGLIGIBLE = math.log(1e-16)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Contour(Fourier):
    """Contour integration on `points` nodes for each option. It keeps relative accuracy far out of the money.

    The other fields set the transform: see docs/methods.md.
    """

    points: int = 256

    def _invert(self, transform: Transform, request: Request) -> Answer:
        x, fixed = request.x, lax.stop_gradient(request.x)
        origin, scale = _damping(transform, fixed, request.deviation[:, None])
        line = transform.line(origin[:, 0], scale[:, 0])

        def integrand(at: Callable[[Array], Moment], t: Array, angle: Array, x: Array) -> tuple[Array, Array, Moment]:
            """On the path: the log of the transform's part, the rest, and the transform."""
            cosh, sinh = jnp.cosh(t), jnp.sinh(t)
            s = lax.complex(origin + scale * jnp.sin(angle) * (1 - cosh), scale * jnp.cos(angle) * sinh)
            slope = lax.complex(scale * jnp.cos(angle) * cosh, scale * jnp.sin(angle) * sinh)
            moment = at(s)
            if request.is_digital:
                return moment.log - special.times(s, x), slope * special.reciprocal(s), moment
            return moment.log + special.times(1 - s, x), slope * special.reciprocal(s * (s - 1)), moment

        if line.reach is None:
            angles = np.repeat(_ANGLES, len(_PROBES))[None]
            exponent, rest, moment = integrand(line.at, jnp.tile(_PROBES, 3)[None], jnp.asarray(angles), fixed)
            size = lax.stop_gradient(exponent.real + moment.slack + special.log(norm(rest)) / 2)
            angle, length, decays = _path(size.reshape(len(x), 3, -1))
        else:
            angle, length, decays = jnp.zeros_like(x), jnp.arcsinh(line.reach[:, None] / scale), x == x

        step = length / (self.points - 1)
        exponent, rest, moment = integrand(line.at, step * np.arange(float(self.points))[None], angle, x)
        weights = np.append(0.5, np.ones(self.points - 1))[None] * step / math.pi
        terms = special.times(special.exp(exponent) * rest, weights)
        value = terms.real.sum(1, keepdims=True)

        terms, exponent = lax.stop_gradient((terms, exponent))
        size = abs(terms)
        halved = abs((terms.real * (-1.0) ** np.arange(self.points)[None]).sum(1, keepdims=True))
        noise = (size * (lax.stop_gradient(moment.error) + 2e-15 * (1 + abs(exponent)))).sum(1, keepdims=True)
        error = halved + noise + size[:, -1:] * jnp.exp(moment.slack[:, -1:]) / step

        # The residues of the poles at 0 and 1 turn the integral into a call or a put.
        ends = jnp.exp(line.ends.log.real)
        between = (origin > 0) & (origin < 1)
        if request.is_digital:
            value, is_call = jnp.where(origin > 0, value, -value), origin > 0
        else:
            is_call = jnp.where(between, fixed >= 0, origin > 1)
            residue = jnp.where(between, jnp.where(is_call, ends[:, 1:], ends[:, :1] * jnp.exp(x)), 0.0)
            value, error = (
                value + residue,
                error + lax.stop_gradient(residue * (1e-15 + line.ends.error.sum(1)[:, None])),
            )
        return Answer(value, is_call, error, ~decays & (transform.shortfall is not None), line.ends)


def _damping(transform: Transform, x: Array, deviation: Array) -> tuple[Array, Array]:
    """Where the path crosses the real axis, and the distance over which the integrand changes there."""

    def origin_at(distance: Array) -> Array:
        return jnp.where(x >= 0, 1 + distance, -distance)

    def height(origin: Array) -> Array:
        return transform.bound(origin) - origin * x - jnp.log(abs(origin * (origin - 1)))

    # On the out-of-the-money side, three passes find where the moments end and three the lowest point before it.
    nearest = jnp.log(1e-4 * jnp.minimum(1 / deviation, 1.0))
    farthest = jnp.log(jnp.minimum(100 * (1 / deviation + abs(x) / deviation**2), 1e12))

    def zoom(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, edge = state[:3]
        logs = low + (high - low) * _ZOOM
        heights = height(jnp.concatenate([origin_at(jnp.exp(logs)), jnp.full_like(x, 0.5)], 1))
        heights, middle, gap = heights[:, :-1], heights[:, -1:], (high - low) * _ZOOM[0, 1]
        inside = jnp.where(heights < jnp.inf, logs, low).max(1, keepdims=True)
        barred = jnp.where(logs < edge, heights - jnp.log(-jnp.expm1(logs - edge)), jnp.inf)
        best = jnp.take_along_axis(logs, barred.argmin(1, keepdims=True), 1)
        low = jnp.where(turn < 2, inside, jnp.where(turn == 2, nearest, best - gap))
        high = jnp.where(turn < 2, inside + gap, jnp.where(turn == 2, inside, best + gap))
        return low, high, jnp.where(turn < 3, inside, edge), best, barred.min(1, keepdims=True), middle

    _, _, edge, best, lowest, middle = lax.fori_loop(0, 6, zoom, (nearest, farthest, farthest, x, x, x))
    distance, half = jnp.exp(best), jnp.minimum(0.5, 1 / deviation)
    scale = jnp.minimum(jnp.minimum(distance, jnp.exp(edge) - distance), 1 / deviation)
    outside = lowest + jnp.log(scale) < middle + jnp.log(half)
    return jnp.where(outside, origin_at(distance), 0.5), jnp.where(outside, scale, half)


def _path(size: Array) -> tuple[Array, Array, Array]:
    """From the log of the integrand along each angle: the angle on which it dies first, where, and whether it does."""
    size, t = jnp.nan_to_num(size - size[..., :1], nan=jnp.inf), _PROBES[None, None]
    dead = jnp.where(size < _NEGLIGIBLE, t, jnp.inf).min(-1)
    length = jnp.where(dead < jnp.inf, dead, jnp.asarray(_PROBES)[size.argmin(-1)])
    hump = jnp.where(t <= length[..., None], size, 0.0).max(-1)
    cost = jnp.where(dead < jnp.inf, dead, 100 + size.min(-1)) + 4 * jnp.maximum(hump - 1, 0) + abs(_ANGLES)[None]
    choice = cost.argmin(1, keepdims=True)
    length, dead = (jnp.take_along_axis(value, choice, 1) for value in (length, dead))
    return jnp.asarray(_ANGLES)[choice], jnp.maximum(length, _PROBES[1]), dead < jnp.inf
