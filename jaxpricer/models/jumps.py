"""Lognormal jumps in the index."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.fields import Search, number
from jaxpricer.core.node import Node, with_fields
from jaxpricer.core.piecewise import Piecewise, value_at
from jaxpricer.core.ranges import NON_NEGATIVE
from jaxpricer.core.types import ArrayLike
from jaxpricer.models.transform import Clock, Moment
from jaxpricer.models.transform.polynomials import evaluate
from jaxpricer.numerics import special
from jaxpricer.numerics.normal import upper_tail
from jaxpricer.numerics.special import abs_squared, as_complex, scale_by

_STEPS_FOR_EACH_JUMP = 4
_MOST_JUMPS = 8  # in a step that expects a quarter of one
_LARGEST_EXPONENT = 300.0  # so that no jumps times an overflow is still nothing


class Draw(NamedTuple):
    size: Array
    """Of the jumps together, in the log of the index."""
    drift: Array
    weight: Array
    """The likelihood of their number, over that under the intensity at which it was drawn."""


class Jumps(Node):
    """Poisson jumps, each a normal step in the log of the index, with a drift that leaves the forward unchanged.

    They are those of Merton (1976), and with Heston's volatility those of Bates (1996).

    Args:
        intensity: The expected number in a year.
        mean: Of a jump in the log of the index: -0.1 is a fall of about 10%.
        stdev: Of that jump.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Jumps(intensity=0.1, mean=-0.05, stdev=0.1)
        Jumps(intensity=0.1, mean=-0.05, stdev=0.1)
    """

    intensity: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=Search(0.0, 10.0, unit=0.02))
    mean: ArrayLike | Piecewise = number(piecewise=True, search=Search(-6.0, 2.0, unit=0.2))
    stdev: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=Search(1e-3, 3.0, unit=0.05))

    def transform(self, clock: Clock) -> Callable[[Array], Moment]:
        """Their part of the transform, at `s`."""
        expected = (clock.on_segments(self.intensity) * clock.length)[..., None]
        mean = clock.on_segments(self.mean)[..., None]
        half_variance = clock.on_segments(self.stdev)[..., None] ** 2 / 2
        mean_return = jnp.expm1(mean + half_variance)

        def at(s: Array) -> Moment:
            w = evaluate(clock.alpha + clock.beta, s)
            exponent = w * (as_complex(mean) + scale_by(w, half_variance))
            one_jump = special.exp(lax.complex(jnp.minimum(exponent.real, _LARGEST_EXPONENT), exponent.imag))
            rebound = lax.stop_gradient(expected * (jnp.sqrt(abs_squared(one_jump)) - one_jump.real)).sum(0)
            log = scale_by(one_jump - 1 - scale_by(w, mean_return), expected).sum(0)
            return Moment.exact(log)._replace(rebound=rebound)

        return at

    def least_steps(self, time: Array) -> Array:
        return _STEPS_FOR_EACH_JUMP * value_at(self.intensity, time)

    def drift(self, time: Array) -> Array:
        """That of the index, for a year, which makes up for their mean."""
        intensity, mean, stdev = (value_at(each, time) for each in (self.intensity, self.mean, self.stdev))
        return -intensity * jnp.expm1(mean + stdev**2 / 2)

    def draw_as_foreign(self, time: Array, dt: Array, normals: Array, least_intensity: float) -> Draw:
        """As `draw`, under the foreign bank account, where a jump is likelier by what it does to the index."""
        intensity, mean, stdev = (value_at(each, time) for each in (self.intensity, self.mean, self.stdev))
        tilted = with_fields(self, intensity=intensity * jnp.exp(mean + stdev**2 / 2), mean=mean + stdev**2)
        return tilted.draw(time, dt, normals, least_intensity)._replace(drift=self.drift(time) * dt)

    def draw(self, time: Array, dt: Array, normals: Array, least_intensity: float) -> Draw:
        """Over one step, from two normals. The weight carries the derivative in the intensity."""
        expected = value_at(self.intensity, time) * dt
        drawn = lax.stop_gradient(jnp.maximum(expected, least_intensity * dt))
        ratio = jnp.where(drawn > 0, expected / jnp.where(drawn > 0, drawn, 1.0), 1.0)
        uniform = upper_tail(normals[0])
        chance = jnp.exp(-drawn)
        cumulative = chance
        count = jnp.zeros_like(uniform)
        weight = count + jnp.exp(drawn - expected)
        for n in range(1, _MOST_JUMPS + 1):
            count += (uniform > cumulative).astype(float)
            weight *= jnp.where(uniform > cumulative, ratio, 1.0)
            chance *= drawn / n
            cumulative += chance
        mean = value_at(self.mean, time)
        stdev = value_at(self.stdev, time)
        size = count * mean + jnp.sqrt(count) * stdev * normals[1]
        return Draw(size, drift=self.drift(time) * dt, weight=weight)
