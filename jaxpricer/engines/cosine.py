"""The COS method of Fang and Oosterlee (2008), with its range and length taken from the transform.

Their series uses the real part of each value of the transform. Keeping the phase too lets the frequencies lie twice as
far apart. Calls and puts are damped as in Lewis (2001), which bounds the range however heavy the tails are.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.settings import Answer, Fourier, Request
from jaxpricer.models.problem import Line, Transform
from jaxpricer.numerics import kernels
from jaxpricer.numerics.control import repeat, settle, store
from jaxpricer.numerics.fourier_sum import fourier_sum
from jaxpricer.numerics.special import times

_BLOCK = 64
_LADDER = np.exp(-np.array([0, 0.3, 0.6, 0.85, 1.1, 1.35, 1.6, 1.9, 2.2, 2.6, 3.0, 3.5, 4.2, 5.0, 6.2, 8.0]))
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cosine(Fourier):
    """The COS method. Terms are added in blocks of 64 until the tolerance is met, up to the budget of `terms`.

    The other fields set the transform: see docs/methods.md.
    """

    terms: int = 2048
    aim: float | None = None
    """An error to work towards, if it is below the tolerance. Only the tolerance decides the status."""

    def _invert(self, transform: Transform, request: Request) -> Answer:
        request = request if self.aim is None else request._replace(aim=jnp.minimum(request.aim, self.aim))
        span = _support(transform, request)
        line = transform.line(jnp.full_like(span.radius, _origin(request)), span.radius)
        x, width = request.x, span.high - span.low
        step, outside = 2 * math.pi / width, (x < span.low) | (x > span.high)
        angle = jnp.where(outside, 0.0, -step * x)

        def add_block(state: _Sum, turn: Array) -> _Sum:
            return _add_block(state, 0.5 + _BLOCK * turn, line, request, step, angle, transform.shortfall is not None)

        zero = jnp.zeros_like(step)
        state = _Sum(jnp.zeros_like(x), zero, zero, request.wanted[:, None], zero > 0)
        state = repeat(add_block, lambda state: state.open, state, math.ceil(self.terms / _BLOCK), request.reversible)

        ends, is_call = jnp.exp(line.ends.log.real), x >= 0
        mass, mean = ends[:, :1], ends[:, 1:]
        if request.is_digital:
            value = mass / 2 + jnp.where(is_call, 1.0, -1.0) * state.series
            root = scale = jnp.ones_like(x)
        else:
            # The series is the mean of the lesser of index and strike, but for its images a range away.
            root, images = jnp.exp(x / 2), 1 / (1 + jnp.exp(width / 2))
            strike, scale = mass * root**2, jnp.maximum(mean / mass, root**2)
            value = jnp.where(is_call, mean, strike) - images * (mean + strike) - root * state.series
        whole = span.error + _ROUNDING + line.ends.error.sum(1, keepdims=True) / 2
        error = root * (state.tail + state.noise) + scale * whole
        return Answer(jnp.where(outside, 0.0, value), is_call, error, state.diverged, line.ends)


def _origin(request: Request) -> float:
    """The real part of `s`. A digital's tolerance is absolute, which leaves no room for damping."""
    return 0.0 if request.is_digital else 0.5


class _Support(NamedTuple):
    low: Array
    high: Array
    error: Array
    """A bound on what the tails outside it add to a price."""
    radius: Array
    """Moments are finite for at least this far to each side of the origin."""


def _support(transform: Transform, request: Request) -> _Support:
    """The range of the series, by Chernoff's bounds, which heavy tails cannot mislead as they do cumulants."""
    origin, share = _origin(request), request.aim / 4
    # With damping the last rungs are the mass and the mean, which are finite when no higher moment is.
    rungs = np.append(_LADDER[:-1], 0.0) if origin else _LADDER
    distance = origin + np.append(10 * rungs, 16 * rungs)[None] / request.deviation[:, None]
    bounds = transform.bound(settle(origin + np.repeat([-1, 1], len(_LADDER))[None] * distance))
    ends = (jnp.maximum(bounds - jnp.log(share), 1) / distance).reshape(len(bounds), 2, -1).min(2)
    found = (ends < 1e4).all(1, keepdims=True)
    ends = jnp.where(found, ends, 1.0)
    finite = jnp.where(bounds < jnp.inf, distance, distance[:, -1:])
    radius = finite.reshape(len(bounds), 2, -1).max(2).min(1)
    return _Support(-ends[:, :1], ends[:, 1:], jnp.where(found, 2 * share, 1.0), radius)


class _Sum(NamedTuple):
    series: Array
    tail: Array
    noise: Array
    """What the transform's own error may add."""
    open: Array
    diverged: Array


def _add_block(
    state: _Sum, first: Array, line: Line, request: Request, step: Array, angle: Array, may_grow: bool
) -> _Sum:
    k = (first + np.arange(float(_BLOCK)))[None]
    u = k * step
    moment = line.at(lax.complex(jnp.full_like(u, _origin(request)), u))
    modulus = jnp.exp(jnp.minimum(moment.log.real + moment.slack, 300.0))
    ceiling = lax.stop_gradient(modulus)

    # The sum ends early where an approximate transform starts to grow, or a solved one is no longer known.
    last = jnp.full_like(step, jnp.inf) if line.reach is None else line.reach[:, None] / step
    grows = jnp.zeros_like(state.open)
    if may_grow:
        turn = jnp.where(ceiling[:, 1:] <= ceiling[:, :-1] * (1 + 1e-12), jnp.inf, k[:, :-1]).min(1, keepdims=True)
        last, grows = jnp.minimum(last, turn), turn < jnp.inf
    used = state.open & (k <= last)

    size = step / math.pi / (u if request.is_digital else u * u + 0.25)
    wave = kernels.cis(moment.log.imag - math.pi / 2 * request.is_digital)
    coefficients = store(times(wave, jnp.where(used, modulus, 0.0) * jnp.exp(-moment.slack) * size))

    envelope = jnp.where(used, ceiling, 0.0) * size
    noise = state.noise + jnp.where(used, envelope * lax.stop_gradient(moment.error), 0.0).sum(1, keepdims=True)
    if request.smooth:
        envelope *= 1 + (u * request.deviation[:, None] / 5) ** 2
    # The terms to come fall at least as fast as the power law through the last of these.
    back = _BLOCK * 3 // 4
    power = jnp.log(envelope[:, back, None] / envelope[:, -1:]) / jnp.log(k[:, -1:] / k[:, back, None])
    tail = envelope[:, -1:] * k[:, -1:] / jnp.clip(jnp.nan_to_num(power) - 1, 0.1, 4.0)
    ended = last < k[:, -1:] + 1
    tail = jnp.where(ended, jnp.where(used & (k + 1 > last), envelope * k, 0.0).sum(1, keepdims=True), tail)
    return _Sum(
        series=state.series + fourier_sum(coefficients, angle, first, request.reversible),
        tail=jnp.where(state.open, tail, state.tail),
        noise=noise,
        open=state.open & ~ended & (tail > request.aim / 2),
        diverged=state.diverged | (state.open & grows),
    )
