"""The square-root variance's parameters, and its part in a simulation."""

from __future__ import annotations

from typing import Self

from jax import Array

from jaxpricer.core.fields import Search, number
from jaxpricer.core.node import Node, with_fields
from jaxpricer.core.piecewise import Piecewise, value_at
from jaxpricer.core.ranges import NON_NEGATIVE
from jaxpricer.core.types import ArrayLike, Numbers, Values, namespace
from jaxpricer.models.dynamics import Scales
from jaxpricer.models.volatility import base
from jaxpricer.models.volatility.base import TimeStep, VolatilityStep
from jaxpricer.models.volatility.segment import Process
from jaxpricer.models.volatility.variance.schemes import SCHEMES
from jaxpricer.numerics.special import safe_sqrt

_STEPS_IN_A_FALL = 0.5


class Variance(Node):
    """`dv = kappa (theta - v) dt + sigma sqrt(v) dW`: the common variance of a `MercurioMoreni` model.

    Args:
        v0: Today's variance.
        kappa: The speed of mean reversion, per year.
        theta: The variance to which it reverts.
        sigma: The volatility of variance. The Feller condition `2 kappa theta >= sigma^2` need not hold.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Variance(v0=1.0, kappa=0.6, theta=1.2, sigma=0.9)
        Variance(v0=1.0, kappa=0.6, theta=1.2, sigma=0.9)
    """

    v0: Numbers = number(NON_NEGATIVE, search=Search(1e-8, 4.0, unit=1e-5))
    kappa: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=base.KAPPA_SEARCH)
    theta: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=base.THETA_SEARCH)
    sigma: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=base.SIGMA_SEARCH)

    def raised_by(self, bump: Array) -> Self:
        return with_fields(self, v0=self.v0 + bump * (2 * safe_sqrt(self.v0) + bump))

    def initial_state(self) -> Array:
        return self.v0

    def level(self, state: Array) -> Array:
        return safe_sqrt(state)

    def least_steps(self, time: Array) -> Array:
        return 2 * value_at(self.kappa, time)

    def typical_scales(self, time: Values) -> Scales:
        xp = namespace(self, time)
        kappa, theta, sigma = (value_at(parameter, time) for parameter in (self.kappa, self.theta, self.sigma))
        mean_variance = theta + (self.v0 - theta) * xp.exp(-kappa * time)
        # The variance takes about v / sigma^2 years to fall from its mean to 0.
        resolving_steps = _STEPS_IN_A_FALL * sigma**2 / xp.maximum(mean_variance, 1e-12)
        return Scales(xp.sqrt(mean_variance), sigma / 2, resolving_steps)

    def advance(self, state: Array, step: TimeStep) -> VolatilityStep:
        parameters = [value_at(parameter, step.time) for parameter in (self.kappa, self.theta, self.sigma)]
        return SCHEMES[step.scheme](state, Process._make([*parameters, step.length]), step)
