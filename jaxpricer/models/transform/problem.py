"""The five coefficients that a model hands to its volatility, and the joining of the solution's parts."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.models.transform.clock import Clock
from jaxpricer.models.transform.polynomials import Term, evaluate
from jaxpricer.models.transform.solution import Moment, Transform
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.quadrature import Integral
from jaxpricer.numerics.special import abs_squared
from jaxpricer.runtime.fusion import fusion_barrier, materialise


class Solver(enum.Enum):
    """How a transform is found, which decides the size of its tiles and its default tolerance."""

    CLOSED_FORM = enum.auto()
    """With integrals over time at most."""
    EXPANSION = enum.auto()
    PDE = enum.auto()


@dataclasses.dataclass(frozen=True, kw_only=True)
class Resolution:
    """Which transform to compute, and how finely."""

    approximation: str | None = None
    """None for the model's true transform; else "expansion", "h1hw", "proxy", "freeze1" or "freeze2"."""
    nodes: int = 32
    """Of each integral over time."""
    grid: int = 18
    """Of the PDE's volatility axis."""
    steps: int = 7
    """Of the PDE's time axis."""
    frequencies: int = 24
    """At which the PDE is solved."""


class Coefficients(NamedTuple):
    """Those that vary within a segment. One that the model's structure leaves out has no terms."""

    p0: list[Term]
    p1: list[Term]
    q0: list[Term]


@dataclasses.dataclass(frozen=True)
class Problem:
    """Find `E[exp(integral of p0 + p1 y + p2 y^2)]`, where `y`'s Brownian motion has the drift `q0 + q1 y`."""

    clock: Clock
    resolution: Resolution
    two_dates: bool
    p2: Array
    """A quadratic in `s` for each segment and row."""
    q1: Array
    """A linear polynomial in `s` for each segment and row."""
    coefficients: Callable[[Array], Coefficients]
    """The other three, at calendar times within each segment."""
    jumps: Callable[[Array], Moment] | None = None

    @property
    def nodes(self) -> int:
        """Many short segments need fewer nodes each."""
        return self.resolution.nodes if self.clock.segments <= 2 else self.resolution.nodes * 3 // 4

    @property
    def rule(self) -> quadrature.Rule:
        return quadrature.clustered_gauss(self.nodes)

    @property
    def node_times(self) -> Array:
        """The calendar times of the rule's nodes."""
        return self.clock.times(self.rule.nodes)

    def integrate(self, terms: list[Term]) -> Integral:
        """The integral over all time of quadratics whose weights are given at `node_times`."""
        total = jnp.zeros(self.p2.shape[1:])
        error = total
        for weight, polynomial in terms:
            mean = self.rule.integrate(weight.swapaxes(0, 1))
            total += ((mean.value * self.clock.length)[..., None] * polynomial).sum(0)
            error += lax.stop_gradient((mean.error * self.clock.length)[..., None] * abs(polynomial)).sum(0)
        return Integral(total, error)

    def transform(
        self,
        normal_part: Integral,
        volatility_part: Callable[[Array], Moment] | None = None,
        mean_part: Array | float = 0.0,
        shortfall: Array | None = None,
    ) -> Transform:
        """Join the parts of a solution, and the jumps.

        Args:
            normal_part: The quadratic in `s` that does not depend on the volatility's path.
            volatility_part: The rest, at `s`. None if the volatility is deterministic.
            mean_part: The quadratic that `volatility_part` would be if the variance kept to its mean.
            shortfall: As in `Transform`.
        """

        def at(s: Array) -> Moment:
            size = jnp.sqrt(abs_squared(lax.stop_gradient(s)))
            total = Moment.exact(evaluate(normal_part.value, s))._replace(error=evaluate(normal_part.error, size))
            for part in (volatility_part, self.jumps):
                if part is not None:
                    total = total.with_independent(part(s))
            return total._replace(log=materialise(total.log))

        variance = 2 * (normal_part.value + mean_part)[:, 2]
        if self.jumps is not None:
            variance -= 2 * self.jumps(jnp.full((len(variance), 1), 1j)).log.real[:, 0]
        is_normal = volatility_part is None and self.jumps is None
        return Transform(at, fusion_barrier(variance), self.two_dates, shortfall=shortfall, is_normal=is_normal)
