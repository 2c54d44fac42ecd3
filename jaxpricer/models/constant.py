"""Deterministic volatility."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.models.problem import Problem, Transform, scaled
from jaxpricer.models.volatility import Move, Volatility
from jaxpricer.node import NON_NEGATIVE, Values, number


class Constant(Volatility):
    """A volatility of `scale * sigma` a root year: Black-Scholes, with Hull-White rates, or Jarrow-Yildirim.

    >>> float(Constant(sigma=0.2).sigma)
    0.2
    """

    kind: ClassVar[str] = "constant"
    sigma: Values = number(NON_NEGATIVE, piecewise=True)
    scale: Values = number(NON_NEGATIVE, piecewise=True, default=None)

    def _transform(self, problem: Problem) -> Transform:
        clock = problem.clock
        sigma = clock.on(self.sigma)
        p0, p1, _ = problem.coefficients(clock.times(problem.rule.nodes))
        normal, error = problem.integrate(p0 + scaled(p1, sigma[:, None]))
        normal += (problem.p2 * (sigma**2 * clock.length)[..., None]).sum(0)
        return problem.transform(None, (normal, error), jnp.zeros_like(normal))

    def _bumped(self, bump: Values) -> Self:
        return self._with(sigma=jax.tree.map(lambda sigma: sigma + bump, self.sigma))

    def _start(self) -> Values:
        return jnp.ravel(jax.tree.leaves(self.sigma)[0])[0]

    def _move(self, state: Array, normal: Array, dt: Array, loading: Array, scheme: str) -> Move:
        y = jnp.full_like(state, self.sigma)
        return Move(y, y * dt, y * y * dt, y * jnp.sqrt(dt) * normal, jnp.zeros_like(state))
