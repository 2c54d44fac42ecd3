"""The one problem behind every model and Fourier product.

For each row, a pair of dates, it asks for `log E[exp(s z2 + (tilt - s) z1)]`, where `z` is the change in the log of
a forward index. A model reduces that to five coefficients, which are polynomials in `s`, lowest power first on the
last axis. Arrays run over segments of time, then quadrature nodes if any, then rows. See docs/models.md.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.node import Values, on_pieces
from jaxpricer.numerics import quadrature, special
from jaxpricer.numerics.control import store

ENDS = np.array([[0j, 1]])
"""The values of `s` that give the value of 1 and of the underlying."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Resolution:
    """Which transform to compute, and how finely."""

    approximation: str | None = None
    """None for the model's true transform; else "h1hw", "proxy", "freeze1" or "freeze2"."""
    nodes: int = 32
    """Of each integral over time."""
    grid: int = 18
    """Of the PDE's volatility axis."""
    steps: int = 7
    """Of the PDE's time axis."""
    frequencies: int = 24
    """At which the PDE is solved."""


class Dates(NamedTuple):
    """Rows of dates. Without a `start`, the payoff depends on the index at `expiry` alone."""

    start: Array | None
    expiry: Array
    tilt: int


class Clock(NamedTuple):
    """The time to each row's expiry, cut at the knots and at its start. Later segments may have no length."""

    knots: np.ndarray
    end: Array
    length: Array
    piece: Array
    beta: Array
    """The exponent of `z1`, which is zero after the start."""

    @classmethod
    def cut(cls, dates: Dates, knots: np.ndarray) -> "Clock":
        marks = np.concatenate([[-np.inf], knots, [np.inf]])[:, None]
        # A date on a knot moves with the piece before it, which is where it goes as time passes.
        edges = jnp.where(dates.expiry[None] <= marks, dates.expiry[None], np.clip(marks, 0, 1e300))
        piece = jnp.broadcast_to(np.arange(len(knots) + 1)[:, None], edges[1:].shape)
        before: Values = jnp.zeros(piece.shape)
        if dates.start is not None:
            index = np.arange(len(knots) + 3)[:, None]
            holder = (knots[:, None] < dates.start[None]).sum(0)[None]
            earlier, later = jnp.pad(edges, ((0, 1), (0, 0))), jnp.pad(edges, ((1, 0), (0, 0)))
            edges = jnp.where(index <= holder, earlier, jnp.where(index == holder + 1, dates.start[None], later))
            piece = jnp.where(index[:-1] <= holder, index[:-1], index[:-1] - 1)
            before = (index[:-1] <= holder).astype(float)
        return cls(knots, edges[1:], edges[1:] - edges[:-1], piece, jnp.stack([dates.tilt * before, -before], -1))

    @property
    def alpha(self) -> Array:
        """The exponent of `z2`."""
        return jnp.broadcast_to(np.array([0.0, 1.0]), self.beta.shape)

    def on(self, parameter: Values) -> Array:
        return on_pieces(parameter, self.knots, self.piece)

    def times(self, fractions: np.ndarray) -> Array:
        """The calendar times that lie these fractions of each segment before its end."""
        return self.end[:, None] - self.length[:, None] * fractions[None, :, None]


Terms: TypeAlias = list[tuple[Array, Array]]
"""A sum of weights, which vary within a segment, times polynomials, which do not."""


class Coefficients(NamedTuple):
    """Those that vary within a segment. One that the model's structure leaves out has no terms."""

    p0: Terms
    p1: Terms
    q0: Terms


class Moment(NamedTuple):
    """The transform at some `s`."""

    log: Array
    error: Array
    """An estimate of the absolute error of `log`."""
    exploded: Array
    """For real `s`: the expectation is infinite."""
    slack: Array
    """How far the real part of `log` may rise again at higher frequencies, as it does with jumps."""


class Line(NamedTuple):
    """The transform near a vertical line, and at `s = 0` and `s = 1`, which give the payoff's forward."""

    at: Callable[[Array], Moment]
    ends: Moment
    reach: Array | None = None
    """The highest frequency at which `at` is known, if there is one."""


@dataclasses.dataclass(frozen=True)
class Transform:
    """A solved problem. `s` has a row for each pair of dates."""

    at: Callable[[Array], Moment]
    variance: Array
    """Roughly, that of the log of the payoff's underlying."""
    two_dates: bool
    shortfall: Array | None = None
    """A polynomial that `at` may owe to negative variance, which can make it grow without bound."""
    correct: Callable[[Array, Array], Line] | None = None
    """Where `at` is only a guide: the true transform along `Re s = origin`, given a radius free of singularities."""
    is_normal: bool = False

    def bound(self, p: Array) -> Array:
        """An upper estimate of the log of the real moments."""
        moment = self.at(special.as_complex(p))
        value = moment.log.real
        if self.shortfall is not None:
            value -= jnp.minimum(evaluate(self.shortfall, p), 0)
        return lax.stop_gradient(jnp.where(moment.exploded | ~jnp.isfinite(value), jnp.inf, value))

    def line(self, origin: Array, radius: Array) -> Line:
        return self.correct(origin, radius) if self.correct else Line(self.at, self.ends())

    def ends(self) -> Moment:
        s = jnp.broadcast_to(ENDS, (len(self.variance), 2))
        return self.at(s) if self.two_dates else exact(jnp.zeros_like(s))

    def with_noise(self, shift: Array, variance: Array) -> "Transform":
        """As if the underlying were multiplied by independent lognormal noise with the mean `exp(shift)`.

        The derivative in the shift gives delta, and by Black's equation that in the variance gives gamma.
        """

        def noisy(moment: Moment, s: Values) -> Moment:
            return moment._replace(log=moment.log + special.times(s, shift) + special.times(s * (s - 1), variance / 2))

        def line(origin: Array, radius: Array) -> Line:
            plain = self.line(origin, radius)
            return Line(lambda s: noisy(plain.at(s), s), noisy(plain.ends, ENDS), plain.reach)

        return dataclasses.replace(self, variance=self.variance + variance, correct=line)


@dataclasses.dataclass(frozen=True)
class Problem:
    clock: Clock
    resolution: Resolution
    two_dates: bool
    p2: Array
    q1: Array
    coefficients: Callable[[Array], Coefficients]
    """At calendar times within each segment."""
    jumps: Callable[[Array], Moment] | None = None

    @property
    def nodes(self) -> int:
        """Many short segments need fewer nodes each."""
        return self.resolution.nodes if len(self.clock.end) <= 2 else self.resolution.nodes * 3 // 4

    @property
    def rule(self) -> quadrature.Rule:
        return quadrature.clustered_gauss(self.nodes)

    def integrate(self, terms: Terms) -> tuple[Array, Array]:
        """The integral over all time of quadratics given at the rule's nodes, and its error."""
        total = error = jnp.zeros(self.p2.shape[1:])
        for weight, polynomial in terms:
            area, miss = (part * self.clock.length for part in self.rule.integrate(weight.swapaxes(0, 1)))
            total += (area[..., None] * polynomial).sum(0)
            error += lax.stop_gradient(miss[..., None] * abs(polynomial)).sum(0)
        return total, error

    def transform(
        self, solve: Callable[[Array], Moment] | None, normal: tuple[Array, Array], rough: Array, **more: Any
    ) -> Transform:
        """Join a volatility model's solution to the part that is normal, and to the jumps.

        `rough` is the quadratic that `solve` would give if the volatility kept to its mean.
        """

        def at(s: Array) -> Moment:
            size = jnp.sqrt(special.norm(lax.stop_gradient(s)))
            total = exact(evaluate(normal[0], s))._replace(error=evaluate(normal[1], size))
            for part in (solve, self.jumps):
                total = total if part is None else add(total, part(s))
            return total._replace(log=store(total.log))

        variance = 2 * (normal[0] + rough)[:, 2]
        if self.jumps is not None:
            variance -= 2 * self.jumps(jnp.full((len(variance), 1), 1j)).log.real[:, 0]
        return Transform(at, variance, self.two_dates, is_normal=solve is None and self.jumps is None, **more)


def exact(log: Array) -> Moment:
    return Moment(log, jnp.zeros(log.shape), jnp.zeros(log.shape, bool), jnp.zeros(log.shape))


def add(first: Moment, second: Moment) -> Moment:
    """The moment of a sum of independent parts."""
    return Moment(
        first.log + second.log, first.error + second.error, first.exploded | second.exploded, first.slack + second.slack
    )


def evaluate(polynomial: Array, s: Array) -> Array:
    """Each row's polynomial at that row's `s`."""
    s = jnp.expand_dims(s, range(polynomial.ndim - 2))
    total = polynomial[..., -1:].astype(s.dtype)
    for power in range(polynomial.shape[-1] - 2, -1, -1):
        total = total * s + polynomial[..., power, None].astype(s.dtype)
    return total


def scaled(terms: Terms, factor: Array) -> Terms:
    return [(weight * factor, polynomial) for weight, polynomial in terms]


def evaluate_terms(terms: Terms, s: Array) -> Array:
    """At each node of one segment."""
    parts = (special.times(evaluate(polynomial, s)[None], weight[..., None]) for weight, polynomial in terms)
    return sum(parts, jnp.zeros((1, 1, 1), complex))


def product(first: Array, second: Array) -> Array:
    """The quadratic that is the product of two linear polynomials."""
    (a, b), (c, d) = jnp.moveaxis(first, -1, 0), jnp.moveaxis(second, -1, 0)
    return jnp.stack([a * c, a * d + b * c, b * d], -1)


def quadratic(linear: Array) -> Array:
    return jnp.concatenate([linear, jnp.zeros_like(linear[..., :1])], -1)
