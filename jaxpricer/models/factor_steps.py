"""Gaussian rate factors along simulated paths: their steps, and the bonds that they give."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import value_at
from jaxpricer.models.rates import Currency, Factor
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.special import decay_integral


class FactorState(NamedTuple):
    factors: Array
    integrals: Array
    covariance: Array
    """Of the factors and their integrals, each under its own currency's measure. It fits them to the curves."""

    @classmethod
    def today(cls, count: int, paths: int) -> Self:
        none = jnp.zeros((count, paths))
        return cls(none, none, jnp.zeros((2 * count, 2 * count)))

    def of_rows(self, rows: Sequence[int]) -> "FactorState":
        """Of some of the factors."""
        if not len(rows):
            return FactorState.today(0, self.factors.shape[1])
        both = np.concatenate([rows, len(self.factors) + np.array(rows)])
        factors, integrals = (jnp.stack([each[row] for row in rows]) for each in (self.factors, self.integrals))
        return FactorState(factors, integrals, self.covariance[both][:, both])

    def convexity(self) -> Array:
        """What fits one currency's factors to its curve: half the variance of their integral."""
        count = len(self.factors)
        return self.covariance[count:, count:].sum() / 2

    def log_bonds(self, currency: Currency, time: Array, maturities: Array) -> Array:
        """From that currency's own factors, with a row for each maturity."""
        on_curve = currency.rates.log_discount(jnp.append(maturities, time), currency.nominal)
        logs = (on_curve[:-1] - on_curve[-1])[:, None] + jnp.zeros((1, self.factors.shape[1]))
        if not currency.rates.factors:
            return logs
        return logs + log_bond_shifts(currency.exposures(maturities - time), self.factors, self.covariance)


def log_bond_shifts(exposures: Array, factors: Array, covariance: Array) -> Array:
    """What the factors add to the logs of bonds that have these `Currency.exposures`."""
    count = len(factors)
    with_integral = covariance[:count, count:].sum(1)
    convexity = (exposures * (with_integral[None] + exposures @ covariance[:count, :count] / 2)).sum(1)
    return -mix(exposures, factors) - convexity[:, None]


class FactorStep:
    """The factors and their integrals over one step, as their means given the Brownian motions' changes.

    Their covariance is that of these very steps, so the simulated bonds match today's curves however long a step is.
    """

    def __init__(self, factors: Sequence[Factor], lower: Array, time: Array, dt: Array) -> None:
        """`lower` has each factor's weights on independent normals."""
        count = len(factors)
        self.dt = dt
        self.sigma = jnp.stack([value_at(factor.sigma, time) for factor in factors])[:, None]
        self.reversion = jnp.stack([factor.mean_reversion for factor in factors])[:, None]
        self.elapsed = decay_integral(self.reversion, dt)
        rule = quadrature.gauss(8)
        response = decay_integral(self.reversion * dt, rule.nodes[None])  # of the integral, to a shock within the step
        self.mean_response = (response @ rule.weights)[:, None]
        self.loadings = lower * self.sigma * jnp.sqrt(dt)

        def as_matrix(*inputs: Array) -> Array:
            return jnp.concatenate(self._move(*jnp.broadcast_arrays(*inputs)))

        zero = jnp.zeros((1, 1))
        identity = jnp.eye(2 * count)
        self.transition = as_matrix(identity[:count], identity[count:], zero)
        self.noise = as_matrix(zero, zero, self.loadings)

    def _move(self, factors: Array, integrals: Array, shock: Array) -> tuple[Array, Array]:
        gain = self.elapsed * factors + self.mean_response * self.dt * shock
        return factors + shock - self.reversion * gain, integrals + gain

    def advance(self, state: FactorState, shock: Array) -> FactorState:
        """`shock` is each factor's volatility times its Brownian motion's change, with any drift."""
        factors, integrals = self._move(state.factors, state.integrals, shock)
        covariance = self.transition @ state.covariance @ self.transition.T + self.noise @ self.noise.T
        return FactorState(factors, integrals, covariance)


def mix(matrix: Array, rows: Array | list[Array]) -> Array:
    """A small matrix product, written out so that it joins the step's other arithmetic."""
    return sum((matrix[:, k, None] * rows[k][None] for k in range(len(rows))), jnp.zeros((len(matrix), 1)))
