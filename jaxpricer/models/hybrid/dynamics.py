"""The hybrid model's simulated step. The factors and their integrals take exact Gaussian steps."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of, value_at
from jaxpricer.core.types import namespace
from jaxpricer.models.dynamics import Dynamics, Observation
from jaxpricer.models.volatility import TimeStep
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.cholesky import cholesky
from jaxpricer.numerics.special import decay_integral, safe_sqrt
from jaxpricer.runtime.fusion import materialise

if TYPE_CHECKING:
    from jaxpricer.models.hybrid.model import Hybrid


class _RatesState(NamedTuple):
    factors: Array
    integrals: Array
    covariance: Array
    """Of the factors and their integrals, without the foreign drift. It fits them to the curves."""


class State(NamedTuple):
    volatility: Array
    log_index: Array
    """Over today's forward, and without the rates' convexity, which is the same on every path."""
    rates: _RatesState
    weight: Array
    """1, unless jumps are drawn more often than they happen. Its derivatives are likelihood ratios."""
    last_jump: Array
    last_variance: Array
    """Of the index's log over the last step, without its jumps."""
    time: Array


class _Normals(NamedTuple):
    volatility: Array
    level: Array
    factors: Array
    integrals: Array
    level_remainder: Array
    jumps: Array


class HybridDynamics(Dynamics[State]):
    """A lean one takes a normal for each Brownian motion and no more, and has derivatives.

    It leaves out the part of a rate's integral that its Brownian step does not explain, which short steps can spare.
    The other draws the index before the rates, so that a control without their correlation can share its path.
    """

    def __init__(self, model: Hybrid, scheme: str, is_lean: bool = False, least_intensity: float = 0.0) -> None:
        self.model = model
        self.scheme = scheme
        self.is_lean = is_lean
        self.least_intensity = least_intensity
        self.knots = knots_of(model)
        self.count = len(model.factors)
        self.is_domestic = np.arange(self.count) < len(model.domestic.factors)
        extra = 0 if is_lean else self.count
        self.rows = [1, 1, self.count, extra, min(extra, 1), 2 if model.jumps else 0]
        self.normals = sum(self.rows)
        self.slices = None if model.leverage is None else model.leverage.slices()

    def start(self, paths: int) -> State:
        zero = jnp.zeros(paths)
        no_rates = jnp.zeros((self.count, paths))
        rates = _RatesState(no_rates, no_rates, jnp.zeros((2 * self.count, 2 * self.count)))
        return State(zero + self.model.volatility.initial_state(), zero, rates, zero + 1, zero, zero, jnp.zeros(()))

    def least_steps(self, time: Array) -> Array:
        needs = self.model.volatility.least_steps(time), self.model.jumps.least_steps(time) if self.model.jumps else 0
        return namespace(needs).maximum(*needs)

    def stepper(self, time: Array, dt: Array) -> Callable[[State, Array], State]:
        model = self.model
        multiplier = value_at(model.volatility.multiplier, time)
        rho = value_at(model.volatility.index_correlation, time)
        rates = _RatesStep(self, time, dt, rho) if self.count else None
        own_slice = None if self.slices is None else self.slices.at(time)
        edges = np.cumsum([0, *self.rows])

        def diffuse(state: State, normals: _Normals) -> State:
            scale = multiplier
            if own_slice is not None:
                deviation = multiplier * abs(model.volatility.level(state.volatility)) * jnp.sqrt(dt)
                leverage = materialise(own_slice.over_step(self._log_index_halfway(state, dt), deviation))
                scale = multiplier * leverage.factor
            time_step = TimeStep(time, dt, normals.volatility[0], scale * rho, self.scheme)
            move = model.volatility.advance(state.volatility, time_step)
            if self.is_lean:
                move = materialise(move)
            own_variance = (1 - rho**2) * move.variance
            shock = rho * move.shock
            moved = state.rates
            if rates is not None and self.is_lean:
                drivers = jnp.concatenate([normals.volatility, normals.factors])
                moved = rates.advance(state.rates, drivers, normals.integrals, scale * move.mean)
                shock += move.mean / jnp.sqrt(dt) * _mix(rates.index_loadings[None], normals.factors)[0]
                own_variance -= (rates.index_loadings**2).sum() * move.mean**2 / dt
            elif rates is not None:
                # Where the volatility moves within a step, the index's shock is not all in its Brownian step.
                overlap = jnp.clip(move.mean / jnp.sqrt(move.variance * dt + 1e-300), -1, 1)[None]
                index = overlap * normals.level + jnp.sqrt(1 - overlap**2) * normals.level_remainder
                drivers = jnp.concatenate([normals.volatility, index, normals.factors])
                moved = rates.advance(state.rates, drivers, normals.integrals, scale * move.mean)
            shock += safe_sqrt(own_variance) * normals.level[0]
            variance = scale**2 * move.variance
            change = scale * shock - variance / 2 - move.compensator
            change += self._domestic_less_foreign(moved.integrals - state.rates.integrals)
            if own_slice is not None:
                change += leverage.skew(scale * shock, variance)
            weight = state.weight * move.weight
            return State(
                move.state, state.log_index + change, moved, weight, state.last_jump, variance, state.time + dt
            )

        def step(state: State, drawn: Array) -> State:
            """Any jump comes first. Their drift is split, so that a leverage is read halfway through it."""
            normals = _Normals._make(drawn[first:last] for first, last in itertools.pairwise(edges))
            if model.jumps is None:
                return diffuse(state, normals)
            size, drift, weight = model.jumps.draw(time, dt, normals.jumps, self.least_intensity)
            log_index = state.log_index + size + drift / 2
            state = diffuse(state._replace(log_index=log_index, weight=state.weight * weight, last_jump=size), normals)
            return state._replace(log_index=state.log_index + drift / 2)

        return step

    def _domestic_less_foreign(self, rows: Array) -> Array:
        return _mix(jnp.asarray(2.0 * self.is_domestic[None] - 1), rows)[0]

    def _log_index_halfway(self, state: State, dt: Array) -> Array:
        """Through a step, if only the rates moved it."""
        return self.log_index(state, state.time + dt / 2) + self._domestic_less_foreign(state.rates.factors) * dt / 2

    def _convexity(self, state: State, on_side: np.ndarray) -> Array:
        """What fits a side's factors to its curve: half the variance of their integral."""
        weights = on_side * 1.0
        return weights @ state.rates.covariance[self.count :, self.count :] @ weights / 2

    def log_index(self, state: State, time: Array) -> Array:
        convexity = self._convexity(state, self.is_domestic) - self._convexity(state, ~self.is_domestic)
        return state.log_index + (jnp.log(self.model.spot) + self.model.log_growth(time) + convexity)

    def log_discount(self, state: State, time: Array) -> Array:
        known = self.model.domestic.log_discount(time) - self._convexity(state, self.is_domestic)
        return known - state.rates.integrals[: self.is_domestic.sum()].sum(0)

    def observe(self, state: State, time: Array) -> Observation:
        model = self.model
        log_index = self.log_index(state, time)
        volatility = value_at(model.volatility.multiplier, time) * model.volatility.level(state.volatility)
        if self.slices is not None:
            volatility *= jnp.exp(self.slices.at(time).log_at(log_index))
        return Observation(jnp.exp(log_index), jnp.exp(self.log_discount(state, time)), volatility)

    def bond(self, side: str, state: State, time: Array, maturity: Array) -> Array:
        """That side's zero-coupon bond, with the paths along a new last axis."""
        currency = self.model.currency(side)
        maturities = jnp.reshape(maturity, -1)
        on_curve = currency.rates.log_discount(jnp.append(maturities, time), currency.nominal)
        logs = (on_curve[:-1] - on_curve[-1])[:, None] + jnp.zeros_like(state.log_index)[None]
        if currency.rates.factors:
            own = np.flatnonzero(self.is_domestic == (side == "domestic"))
            exposures = currency.exposures(maturities - time)
            covariance = state.rates.covariance[own]
            with_integral = covariance[:, self.count + own].sum(1)
            convexity = (exposures * (with_integral[None] + exposures @ covariance[:, own] / 2)).sum(1)
            logs -= _mix(exposures, state.rates.factors[own[0] : own[-1] + 1]) + convexity[:, None]
        return jnp.exp(logs).reshape(*jnp.shape(maturity), -1)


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
        if dynamics.is_lean:
            index_last = np.array([0, *range(2, 2 + count), 1])
            lower = cholesky(matrix[index_last][:, index_last][None]).lower[0]
            self.index_loadings = lower[-1, 1:-1]
            self.brownian_loadings = lower[1:-1, :-1] * sigma * jnp.sqrt(dt)
            self.remainder_loadings = jnp.zeros((count, 0))
        else:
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
