"""Deterministic volatility."""

from __future__ import annotations

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.fields import number
from jaxpricer.core.node import with_fields
from jaxpricer.core.piecewise import Piecewise, value_at, with_values
from jaxpricer.core.ranges import NON_NEGATIVE
from jaxpricer.core.types import ArrayLike, Values
from jaxpricer.models.dynamics import Scales
from jaxpricer.models.transform import Problem, Transform
from jaxpricer.models.transform.polynomials import scale_terms
from jaxpricer.models.volatility.base import (
    SCALE_SEARCH,
    SIGMA_SEARCH,
    SmileSummary,
    TimeStep,
    Volatility,
    VolatilityStep,
)


class Constant(Volatility):
    """A volatility that is not random: Black-Scholes, with Hull-White rates, or Jarrow and Yildirim (2003).

    Args:
        sigma: The volatility, as a decimal for a year: 0.2 is 20%.
        scale: A factor on it. None is 1.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Constant(sigma=0.2)
        Constant(sigma=0.2)
    """

    kind: ClassVar[str] = "constant"
    term_structure: ClassVar[tuple[str, ...]] = ("scale",)

    sigma: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=SIGMA_SEARCH)
    scale: ArrayLike | Piecewise | None = number(NON_NEGATIVE, piecewise=True, default=None, search=SCALE_SEARCH)

    def transform(self, problem: Problem) -> Transform:
        sigma = problem.clock.on_segments(self.sigma)
        p0, p1, _ = problem.coefficients(problem.node_times)
        rates_part = problem.integrate(p0 + scale_terms(p1, sigma[:, None]))
        own_part = (problem.p2 * (sigma**2 * problem.clock.length)[..., None]).sum(0)
        return problem.transform(rates_part._replace(value=rates_part.value + own_part))

    def raised_by(self, bump: Array) -> Self:
        return with_fields(self, sigma=with_values(self.sigma, lambda sigma: sigma + bump))

    def initial_state(self) -> Array:
        return value_at(self.sigma, 0.0)

    def typical_scales(self, time: Values) -> Scales:
        return Scales(volatility=value_at(self.sigma, time))

    def advance(self, state: Array, step: TimeStep) -> VolatilityStep:
        y = jnp.full_like(state, value_at(self.sigma, step.time))
        shock = y * jnp.sqrt(step.length) * step.normal
        return VolatilityStep(y, y * step.length, y * y * step.length, shock, jnp.zeros_like(state))

    @classmethod
    def suggested_start(cls, smile: SmileSummary) -> dict[str, float]:
        return {"sigma": smile.long_vol}
