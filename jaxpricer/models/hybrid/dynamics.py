"""The hybrid model's simulated step. The factors and their integrals take exact Gaussian steps."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of, value_at
from jaxpricer.models.dynamics import Dynamics, Observation
from jaxpricer.models.volatility import TimeStep
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.cholesky import cholesky
from jaxpricer.numerics.special import decay_integral, safe_sqrt

if TYPE_CHECKING:
    from jaxpricer.models.hybrid.model import Hybrid


class _RatesState(NamedTuple):
    factors: Array
    integrals: Array
    covariance: Array
    """Of the factors and their integrals, without the foreign drift. It fits them to the curves."""


class _State(NamedTuple):
    volatility: Array
    martingale: Array
    """The log of the part of the index that its own volatility and jumps make."""
    rates: _RatesState


class _Normals(NamedTuple):
    volatility: Array
    level: Array
    factors: Array
    integrals: Array
    level_remainder: Array
    jumps: Array


class HybridDynamics(Dynamics[_State]):
    def __init__(self, model: Hybrid, scheme: str) -> None:
        self.model = model
        self.scheme = scheme
        self.knots = knots_of(model)
        self.count = len(model.factors)
        self.is_domestic = np.arange(self.count) < len(model.domestic.factors)
        self.rows = [1, 1, self.count, self.count, 1 if self.count else 0, 2 if model.jumps else 0]
        self.normals = sum(self.rows)

    def start(self, paths: int) -> _State:
        zero = jnp.zeros(paths)
        no_rates = jnp.zeros((self.count, paths))
        rates = _RatesState(no_rates, no_rates, jnp.zeros((2 * self.count, 2 * self.count)))
        return _State(zero + self.model.volatility.initial_state(), zero, rates)

    def least_steps(self, time: Array) -> Array:
        for_jumps = self.model.jumps.least_steps(time) if self.model.jumps else 0
        return jnp.maximum(self.model.volatility.least_steps(time), for_jumps)

    def stepper(self, time: Array, dt: Array) -> Callable[[_State, Array], _State]:
        model = self.model
        scale = value_at(model.volatility.multiplier, time)
        rho = value_at(model.volatility.index_correlation, time)
        rates = _RatesStep(self, time, dt, rho) if self.count else None
        edges = np.cumsum([0, *self.rows])

        def step(state: _State, drawn: Array) -> _State:
            normals = _Normals._make(drawn[first:last] for first, last in itertools.pairwise(edges))
            time_step = TimeStep(time, dt, normals.volatility[0], scale * rho, self.scheme)
            move = model.volatility.advance(state.volatility, time_step)
            own_shock = safe_sqrt(1 - rho**2) * jnp.sqrt(move.variance) * normals.level[0]
            change = scale * (rho * move.shock + own_shock) - scale**2 * move.variance / 2 - move.compensator
            if model.jumps is not None:
                change += model.jumps.draw(time, dt, *normals.jumps)
            if rates is None:
                return _State(move.state, state.martingale + change, state.rates)
            # Where the volatility moves within a step, the index's shock is not all in its Brownian step.
            overlap = jnp.clip(move.mean / jnp.sqrt(move.variance * dt + 1e-300), -1, 1)[None]
            index = overlap * normals.level + jnp.sqrt(1 - overlap**2) * normals.level_remainder
            drivers = jnp.concatenate([normals.volatility, index, normals.factors])
            moved = rates.advance(state.rates, drivers, normals.integrals, scale * move.mean)
            return _State(move.state, state.martingale + change, moved)

        return step

    def observe(self, state: _State, time: Array) -> Observation:
        def excess_interest(on_side: np.ndarray) -> Array:
            """The integral of a short rate over today's forward rates."""
            weights = jnp.asarray(on_side, float)
            variance = weights @ state.rates.covariance[self.count :, self.count :] @ weights
            return weights @ state.rates.integrals + variance / 2

        model = self.model
        domestic = excess_interest(self.is_domestic)
        foreign = excess_interest(~self.is_domestic)
        return Observation(
            level=model.forward(time) * jnp.exp(state.martingale + domestic - foreign),
            discount=model.discount(time) * jnp.exp(-domestic),
            volatility=value_at(model.volatility.multiplier, time) * model.volatility.level(state.volatility),
        )


class _RatesStep:
    """An integral's shock is a multiple of the Brownian step, plus a remainder that is independent of all steps."""

    def __init__(self, dynamics: HybridDynamics, time: Array, dt: Array, rho: Array) -> None:
        model = dynamics.model
        count = dynamics.count
        # The volatility comes first, since its own step has used the first normal as it is.
        matrix = jnp.asarray(model.correlation.matrix(["vol", "index", *model.factors], rho))
        sigma = jnp.stack([value_at(factor.sigma, time) for factor in model.factors.values()])[:, None]
        self.dt = dt
        self.reversion = jnp.stack([factor.mean_reversion for factor in model.factors.values()])[:, None]
        self.elapsed = decay_integral(self.reversion, dt)
        rule = quadrature.gauss(8)
        response = decay_integral(self.reversion * dt, rule.nodes[None])  # of the integral, to a shock within the step
        self.mean_response = (response @ rule.weights)[:, None]
        centred = response - self.mean_response
        remainder = matrix[2:, 2:] * ((centred * rule.weights[None]) @ centred.T)
        self.brownian_loadings = cholesky(matrix[None]).lower[0, 2:] * sigma * jnp.sqrt(dt)
        self.remainder_loadings = cholesky(remainder[None]).lower[0] * sigma * dt**1.5
        self.quanto = jnp.where(dynamics.is_domestic[:, None], 0.0, matrix[2:, 1:2] * sigma)

        def as_matrix(*inputs: Array) -> Array:
            return jnp.concatenate(self._move(*jnp.broadcast_arrays(*inputs)))

        zero = jnp.zeros((1, 1))
        identity = jnp.eye(2 * count)
        self.transition = as_matrix(identity[:count], identity[count:], zero, zero)
        from_brownian = as_matrix(zero, zero, self.brownian_loadings, zero)
        from_remainder = as_matrix(zero, zero, zero, self.remainder_loadings)
        self.noise = jnp.concatenate([from_brownian, from_remainder], 1)

    def _move(self, factors: Array, integrals: Array, shock: Array, remainder: Array) -> tuple[Array, Array]:
        gain = self.elapsed * factors + self.mean_response * self.dt * shock + remainder
        return factors + shock - self.reversion * gain, integrals + gain

    def advance(self, state: _RatesState, drivers: Array, others: Array, volatility_integral: Array) -> _RatesState:
        shock = _mix(self.brownian_loadings, drivers) - self.quanto * volatility_integral[None]
        factors, integrals = self._move(state.factors, state.integrals, shock, _mix(self.remainder_loadings, others))
        covariance = self.transition @ state.covariance @ self.transition.T + self.noise @ self.noise.T
        return _RatesState(factors, integrals, covariance)


def _mix(matrix: Array, rows: Array) -> Array:
    """A small matrix product, written out so that it joins the step's other arithmetic."""
    return sum((matrix[:, k, None] * rows[k][None] for k in range(len(rows))), jnp.zeros((len(matrix), 1)))
