"""The COS method of Fang and Oosterlee (2008), with its range and length taken from the transform."""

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

_BLOCK = 128
_LADDER = np.exp(-np.array([0, 0.3, 0.6, 0.85, 1.1, 1.35, 1.6, 1.9, 2.2, 2.6, 3.0, 3.5, 4.2, 5.0, 6.2, 8.0]))
_ROUNDING = 1e-14


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cosine(Fourier):
    """The COS method. Terms are added in blocks of 128 until the tolerance is met, up to the budget of `terms`.

    The other fields set the transform: see docs/methods.md.
    """

    terms: int = 4096
    aim: float | None = None
    """An error to work towards, if it is below the tolerance. Only the tolerance decides the status."""

    def _invert(self, transform: Transform, request: Request) -> Answer:
        request = request if self.aim is None else request._replace(aim=jnp.minimum(request.aim, self.aim))
        span = support(transform, request)
        line = transform.line(jnp.zeros_like(span.radius), span.radius)
        low, width = span.low[:, None], (span.high - span.low)[:, None]
        x = request.x
        depth = jnp.where(x < low, 0.0, jnp.where(x > low + width, width, x - low))

        def add_block(state: _Sum, turn: Array) -> _Sum:
            may_grow = transform.shortfall is not None
            return _add_block(state, 1 + _BLOCK * turn, line, request, low, width, depth, may_grow)

        zero = jnp.zeros_like(low)
        state = _Sum(jnp.zeros_like(x), zero, zero, zero, request.wanted[:, None], zero > 0)
        state = repeat(add_block, lambda state: state.open, state, math.ceil(self.terms / _BLOCK), request.reversible)

        ends = jnp.exp(line.ends.log.real)
        mass, mean = ends[:, :1], ends[:, 1:]
        if request.is_digital:
            put, scale = state.series + mass * depth / width, jnp.ones_like(mass)
        else:
            put = jnp.exp(low + depth) * (state.series + mass * (depth + jnp.expm1(-depth)) / width)
            put, scale = put + jnp.exp(low) * state.edge, jnp.maximum(mean / mass, jnp.exp(lax.stop_gradient(x)))
        beyond = x > low + width
        error = scale * (state.tail + state.noise + span.error[:, None] + _ROUNDING)
        return Answer(jnp.where(beyond | (x < low), 0.0, put), beyond, error, state.diverged, line.ends)


class Support(NamedTuple):
    low: Array
    high: Array
    error: Array
    """A bound on what the tails outside it add to a price."""
    radius: Array
    """Moments are finite for at least this far to each side of 0."""


def support(transform: Transform, request: Request) -> Support:
    """The range of the cosine series, by Chernoff's bounds, which heavy tails cannot mislead as they do cumulants."""
    ladder = _LADDER[None] / request.deviation[:, None]
    left, right = 10 * ladder, jnp.concatenate([16 * ladder[:, :-1], jnp.ones_like(ladder[:, :1])], 1)
    bounds = transform.bound(settle(jnp.concatenate([-left, right], 1)))
    share = request.aim / 4
    # The series reflects mass from below the range, and a put hardly notices: its payoff is flat there.
    decay = left if request.is_digital or request.smooth else left + jnp.minimum(left, 1)
    excess = bounds - jnp.log(share)
    low, high = -(excess[:, : len(_LADDER)] / decay).min(1), (excess[:, len(_LADDER) :] / right).min(1)
    found = (low > -1e4) & (high < 700)
    finite = jnp.where(bounds < jnp.inf, jnp.concatenate([left, right], 1), left[:, -1:])
    radius = finite.reshape(len(low), 2, -1).max(2).min(1)
    return Support(jnp.where(found, low, -1.0), jnp.where(found, high, 1.0), jnp.where(found, 2 * share, 1.0), radius)


class _Sum(NamedTuple):
    series: Array
    edge: Array
    """The part of a put's series that belongs to the bottom of the range."""
    tail: Array
    noise: Array
    """What the transform's own error may add."""
    open: Array
    diverged: Array


def _add_block(
    state: _Sum, first: Array, line: Line, request: Request, low: Array, width: Array, depth: Array, may_grow: bool
) -> _Sum:
    k = (first + np.arange(float(_BLOCK)))[None]
    u = k * (math.pi / width)
    moment = line.at(lax.complex(jnp.zeros_like(u), u))
    modulus = jnp.exp(jnp.minimum(moment.log.real + moment.slack, 300.0))
    ceiling = lax.stop_gradient(modulus)

    # The sum ends early where an approximate transform starts to grow, or a solved one is no longer known.
    last = jnp.full_like(low, jnp.inf) if line.reach is None else line.reach[:, None] * width / math.pi
    grows = jnp.zeros_like(state.open)
    if may_grow:
        turn = jnp.where(ceiling[:, 1:] <= ceiling[:, :-1] * (1 + 1e-12), jnp.inf, k[:, :-1]).min(1, keepdims=True)
        last, grows = jnp.minimum(last, turn), turn < jnp.inf
    used = state.open & (k <= last)

    wave = kernels.cis(moment.log.imag - u * low).real
    weight = store(jnp.where(used, modulus, 0.0) * jnp.exp(-moment.slack) * wave * (2 / width))
    if request.is_digital:
        coefficients, size, edge = lax.complex(jnp.zeros_like(u), -weight / u), 1 / u, state.edge
    else:
        weight, size = weight / (1 + u * u), (2 + 1 / u) / (1 + u * u)
        coefficients, edge = lax.complex(-weight, -weight / u), state.edge + weight.sum(1, keepdims=True)

    envelope = jnp.where(used, ceiling, 0.0) * size * (2 / width)
    noise = state.noise + jnp.where(used, envelope * lax.stop_gradient(moment.error), 0.0).sum(1, keepdims=True)
    if request.smooth:
        envelope *= 1 + (u * request.deviation[:, None] / 10) ** 2
    # The terms to come fall at least as fast as the power law through the last of these.
    back = _BLOCK * 3 // 4
    power = jnp.log(envelope[:, back, None] / envelope[:, -1:]) / jnp.log(k[:, -1:] / k[:, back, None])
    tail = envelope[:, -1:] * k[:, -1:] / jnp.clip(jnp.nan_to_num(power) - 1, 0.1, 4.0)
    ended = last < k[:, -1:] + 1
    tail = jnp.where(ended, jnp.where(used & (k + 1 > last), envelope * k, 0.0).sum(1, keepdims=True), tail)
    return _Sum(
        series=state.series + fourier_sum(coefficients, depth * (math.pi / width), first),
        edge=edge,
        tail=jnp.where(state.open, tail, state.tail),
        noise=noise,
        open=state.open & ~ended & (tail > request.aim / 2),
        diverged=state.diverged | (state.open & grows),
    )
