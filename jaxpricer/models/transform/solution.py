"""A solved transform, as the Fourier engines take it."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.models.transform.polynomials import evaluate
from jaxpricer.numerics.special import as_complex, scale_by

ENDS = np.array([[0j, 1]])
"""The values of `s` that give the value of 1 and of the underlying."""


class Moment(NamedTuple):
    """The transform at some `s`."""

    log: Array
    error: Array
    """An estimate of the absolute error of `log`."""
    exploded: Array
    """For real `s`: the expectation is infinite."""
    rebound: Array
    """How far the real part of `log` may rise again at higher frequencies, as it does with jumps."""

    @classmethod
    def exact(cls, log: Array) -> Self:
        """A finite moment that is known to rounding."""
        return cls(log, jnp.zeros(log.shape), jnp.zeros(log.shape, bool), jnp.zeros(log.shape))

    def with_independent(self, other: "Moment") -> "Moment":
        """The moment of the sum with an independent part."""
        return Moment(
            self.log + other.log, self.error + other.error, self.exploded | other.exploded, self.rebound + other.rebound
        )


class Line(NamedTuple):
    """The transform near a vertical line, and at `s = 0` and `s = 1`, which give the payoff's forward."""

    at: Callable[[Array], Moment]
    ends: Moment
    reach: Array | None = None
    """The highest frequency at which `at` is known, if there is one."""


@dataclasses.dataclass(frozen=True)
class Transform:
    """`log E[exp(s z2 + (tilt - s) z1)]` under the expiry's forward measure, for each row of `Dates`."""

    at: Callable[[Array], Moment]
    """Takes complex `s`, with a row for each pair of dates."""
    variance: Array
    """Roughly, that of the log of each row's underlying."""
    two_dates: bool
    """Whether the dates have a start. Without one, the transform must be 0 at `s = 0` and `s = 1`."""
    shortfall: Array | None = None
    """A polynomial that `at` may owe to negative variance, which can make it grow without bound."""
    true_line: Callable[[Array, Array], Line] | None = None
    """Where `at` is only a guide: the true transform along `Re s = origin`, given a radius free of singularities."""
    is_normal: bool = False
    """Whether the log of the underlying is normal with exactly `variance`, so that Black's formula holds."""

    def bound(self, power: Array) -> Array:
        """An upper estimate of the log of the real moments."""
        moment = self.at(as_complex(power))
        value = moment.log.real
        if self.shortfall is not None:
            value -= jnp.minimum(evaluate(self.shortfall, power), 0)
        return lax.stop_gradient(jnp.where(moment.exploded | ~jnp.isfinite(value), jnp.inf, value))

    def line(self, origin: Array, radius: Array) -> Line:
        if self.true_line is None:
            return Line(self.at, self.ends())
        return self.true_line(origin, radius)

    def ends(self) -> Moment:
        s = jnp.broadcast_to(ENDS, (len(self.variance), 2))
        return self.at(s) if self.two_dates else Moment.exact(jnp.zeros_like(s))

    def with_noise(self, shift: Array, variance: Array) -> "Transform":
        """As if the underlying were multiplied by independent lognormal noise with the mean `exp(shift)`.

        The derivative in the shift gives delta, and by Black's equation that in the variance gives gamma.
        """

        def noisy(moment: Moment, s: Values) -> Moment:
            return moment._replace(log=moment.log + scale_by(s, shift) + scale_by(s * (s - 1), variance / 2))

        def noisy_line(origin: Array, radius: Array) -> Line:
            plain = self.line(origin, radius)
            return Line(lambda s: noisy(plain.at(s), s), noisy(plain.ends, ENDS), plain.reach)

        return dataclasses.replace(self, variance=self.variance + variance, true_line=noisy_line)
