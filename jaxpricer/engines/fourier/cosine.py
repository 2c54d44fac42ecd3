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

from jaxpricer.core.ranges import POSITIVE, as_numbers, check_count
from jaxpricer.engines.fourier.settings import LEAST_POINTS, Answer, Fourier, Request, choose
from jaxpricer.models.transform.solution import Line, Transform
from jaxpricer.numerics import elementary, loops
from jaxpricer.numerics.fourier_sum import fourier_sum
from jaxpricer.numerics.special import scale_by
from jaxpricer.runtime.fusion import fusion_barrier, materialise

_BLOCK = 64
_ROUNDING = 1e-14
_LARGEST_EXPONENT = 300.0
_GAMMA_FREQUENCY = 5  # over the deviation: from here on, a second derivative needs more of a term than a price does

# The moments that are tried for Chernoff's bound, as shares of the farthest, which is so many over the deviation.
_MOMENT_SHARES = np.exp(-np.array([0, 0.3, 0.6, 0.85, 1.1, 1.35, 1.6, 1.9, 2.2, 2.6, 3.0, 3.5, 4.2, 5.0, 6.2, 8.0]))
_FARTHEST_BELOW = 10
_FARTHEST_ABOVE = 16
_WIDEST_RANGE = 1e4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Cosine(Fourier):
    """The COS method: a price is a short cosine series in the strike, whose coefficients are values of the transform.

    All strikes of an expiry share those values, which is why a surface is cheap. After Fang and Oosterlee (2008).
    Given in place of a method's name, these settings are used as they are, with no refinement.

    Args:
        approximation: None for the true price; or "expansion", "h1hw", "freeze1", "freeze2", or "proxy", the rough
            H1-HW on which calibration iterates.
        nodes: Of each integral over time. The expansion takes half as many.
        grid: The PDE's points in volatility.
        steps: The PDE's steps in time.
        frequencies: At how many the PDE is solved. The expansion takes half as many.
        terms: The budget. Blocks of 64 are added only while a price needs them.
        aim: An error to work towards, if it is below the tolerance. Only the tolerance decides the status.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Cosine(approximation="h1hw", terms=4096).terms
        4096
    """

    terms: int = 2048
    aim: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("terms", self.terms, LEAST_POINTS)
        if self.aim is not None:
            as_numbers("aim", self.aim, POSITIVE)

    def invert(self, transform: Transform, request: Request) -> Answer:
        if self.aim is not None:
            request = request._replace(aim=jnp.minimum(request.aim, self.aim))
        x = request.x
        support = _support(transform, request)
        line = transform.line(jnp.full_like(support.radius, _origin(request)), support.radius)
        width = support.high - support.low
        spacing = 2 * math.pi / width
        is_outside = (x < support.low) | (x > support.high)
        angle = jnp.where(is_outside, 0.0, -spacing * x)
        series = _Series(line, request, spacing, angle, may_grow=transform.shortfall is not None)

        zero = jnp.zeros_like(spacing)
        total = _Sum(jnp.zeros_like(x), tail=zero, noise=zero, is_open=request.wanted[:, None], diverged=zero > 0)
        blocks = math.ceil(self.terms / _BLOCK)
        total = loops.repeat_while(lambda total: total.is_open, series.add_block, total, blocks, request.reversible)

        ends = jnp.exp(line.ends.log.real)
        mass = ends[:, :1]
        mean = ends[:, 1:]
        is_call = x >= 0
        series_error = total.tail + total.noise
        range_error = support.error + _ROUNDING + line.ends.error.sum(1, keepdims=True) / 2
        digital = mass / 2 + jnp.where(is_call, 1.0, -1.0) * total.value
        # An option's series is the mean of the lesser of index and strike, but for its images a range away.
        root_strike = jnp.exp(x / 2)
        strike = mass * root_strike**2
        images = 1 / (1 + jnp.exp(width / 2))
        option = jnp.where(is_call, mean, strike) - images * (mean + strike) - root_strike * total.value
        root_strike, growth = lax.stop_gradient((root_strike, mean / mass))
        option_error = root_strike * series_error + jnp.maximum(growth, root_strike**2) * range_error
        value = choose(request.is_digital, digital, option)
        error = choose(request.is_digital, jnp.broadcast_to(series_error + range_error, x.shape), option_error)
        return Answer(jnp.where(is_outside, 0.0, value), is_call, error, total.diverged, line.ends)


def _origin(request: Request) -> Array:
    """The real part of `s`. A digital's tolerance is absolute, which leaves no room for damping."""
    return choose(request.is_digital, 0.0, 0.5)


class _Support(NamedTuple):
    low: Array
    high: Array
    error: Array
    """A bound on what the tails outside it add to a price."""
    radius: Array
    """Moments are finite for at least this far to each side of the origin."""


def _support(transform: Transform, request: Request) -> _Support:
    """The range of the series, by Chernoff's bounds, which heavy tails cannot mislead as they do cumulants."""
    origin = _origin(request)
    tail_error = request.aim / 4
    # With damping the last moments are the mass and the mean, which are finite when no higher one is.
    shares = choose(request.is_digital, _MOMENT_SHARES, np.append(_MOMENT_SHARES[:-1], 0.0))
    reaches = jnp.append(_FARTHEST_BELOW * shares, _FARTHEST_ABOVE * shares)
    distance = origin + reaches[None] / request.deviation[:, None]
    side = np.repeat([-1, 1], len(shares))[None]
    bounds = transform.bound(fusion_barrier(origin + side * distance))
    by_side = (len(bounds), 2, -1)
    extent = (jnp.maximum(bounds - jnp.log(tail_error), 1) / distance).reshape(by_side).min(2)
    is_found = (extent < _WIDEST_RANGE).all(1, keepdims=True)
    extent = jnp.where(is_found, extent, 1.0)
    radius = jnp.where(bounds < jnp.inf, distance, distance[:, -1:]).reshape(by_side).max(2).min(1)
    return _Support(-extent[:, :1], extent[:, 1:], jnp.where(is_found, 2 * tail_error, 1.0), radius)


class _Sum(NamedTuple):
    value: Array
    tail: Array
    """What the terms to come may add."""
    noise: Array
    """What the transform's own error may add."""
    is_open: Array
    diverged: Array


class _Series(NamedTuple):
    line: Line
    request: Request
    spacing: Array
    """Between frequencies."""
    angle: Array
    """By which each strike's phase turns from one term to the next."""
    may_grow: bool

    def add_block(self, total: _Sum, block: Array) -> _Sum:
        request = self.request
        first = 0.5 + _BLOCK * block
        k = (first + np.arange(float(_BLOCK)))[None]
        u = k * self.spacing
        moment = self.line.at(lax.complex(jnp.full_like(u, _origin(request)), u))
        modulus = jnp.exp(jnp.minimum(moment.log.real + moment.rebound, _LARGEST_EXPONENT))
        ceiling = lax.stop_gradient(modulus)
        last, grows = self._last_usable(k, ceiling)
        is_used = total.is_open & (k <= last)

        payoff_weight = self.spacing / math.pi / choose(request.is_digital, u, u * u + 0.25)
        phase = moment.log.imag - choose(request.is_digital, math.pi / 2, 0.0)
        size = jnp.where(is_used, modulus, 0.0) * jnp.exp(-moment.rebound) * payoff_weight
        coefficients = materialise(scale_by(elementary.cis(phase), size))

        envelope = jnp.where(is_used, ceiling, 0.0) * payoff_weight
        noise = jnp.where(is_used, envelope * moment.error, 0.0)
        if request.smooth:
            for_gamma = 1 + (u * request.deviation[:, None] / _GAMMA_FREQUENCY) ** 2
            envelope *= for_gamma
            if self.line.reach is not None:  # a solver's error grows with the frequency
                noise *= for_gamma
        has_ended = last < k[:, -1:] + 1
        at_the_end = jnp.where(is_used & (k + 1 > last), envelope * k, 0.0).sum(1, keepdims=True)
        tail = jnp.where(has_ended, at_the_end, _power_law_tail(k, envelope))
        return _Sum(
            value=total.value + fourier_sum(coefficients, self.angle, first, request.reversible),
            tail=jnp.where(total.is_open, tail, total.tail),
            noise=total.noise + noise.sum(1, keepdims=True),
            is_open=total.is_open & ~has_ended & (tail > request.aim / 2),
            diverged=total.diverged | (total.is_open & grows),
        )

    def _last_usable(self, k: Array, ceiling: Array) -> tuple[Array, Array]:
        """The sum ends where a solved transform is no longer known, or an approximate one grows; and if it does."""
        reach = self.line.reach
        last = jnp.full_like(self.spacing, jnp.inf) if reach is None else jnp.maximum(reach[:, None] / self.spacing, 1)
        if not self.may_grow:
            return last, jnp.zeros(last.shape, bool)
        falls = ceiling[:, 1:] <= ceiling[:, :-1] * (1 + 1e-12)
        turning_point = jnp.where(falls, jnp.inf, k[:, :-1]).min(1, keepdims=True)
        return jnp.minimum(last, turning_point), turning_point < jnp.inf


def _power_law_tail(k: Array, envelope: Array) -> Array:
    """The terms to come fall at least as fast as the power law through the last quarter of these."""
    earlier = _BLOCK * 3 // 4
    power = jnp.log(envelope[:, earlier, None] / envelope[:, -1:]) / jnp.log(k[:, -1:] / k[:, earlier, None])
    return envelope[:, -1:] * k[:, -1:] / jnp.clip(jnp.nan_to_num(power) - 1, 0.1, 4.0)
