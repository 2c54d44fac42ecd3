"""The hybrid model's simulated step. It takes one normal for each Brownian motion, and two for any jumps."""

from __future__ import annotations

import copy
import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of, value_at
from jaxpricer.core.types import Values, namespace
from jaxpricer.models.dynamics import Dynamics, Observation, Scales
from jaxpricer.models.hybrid.parameters import HybridParameters
from jaxpricer.models.volatility import TimeStep, VolatilityStep
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.cholesky import cholesky
from jaxpricer.numerics.special import decay_integral, safe_sqrt
from jaxpricer.runtime.fusion import fusion_barrier, materialise

_STEPS_IN_A_REVERSION = 6  # with which a factor's variance is right to 0.25%
_LEVERAGE_MOVE = 0.5  # what log L may change by over one deviation of a step
_LEAST_INTENSITY = 0.02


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
    own: Array
    """The part of the index's that is independent of the volatility's."""
    factors: Array
    jumps: Array


class HybridDynamics(Dynamics[State]):
    """The index is drawn before the rates, so that a control model without their correlation can share its path."""

    def __init__(self, model: HybridParameters, scheme: str) -> None:
        self.model = model
        self.scheme = scheme
        self.least_intensity = 0.0
        self.knots = knots_of(model)
        self.count = len(model.factors)
        self.is_domestic = np.arange(self.count) < len(model.domestic.factors)
        self.rows = [1, 1, self.count, 2 if model.jumps else 0]
        self.normals = sum(self.rows)
        self.slices = None if model.leverage is None else model.leverage.slices()

    def with_likelihood_ratios(self) -> Self:
        """Rare jumps are drawn more often than they happen, which gives a derivative at an intensity of 0."""
        weighted = copy.copy(self)
        weighted.least_intensity = _LEAST_INTENSITY
        return weighted

    def likelihood_ratio(self, state: State) -> Array:
        return state.weight

    def start(self, paths: int) -> State:
        zero = jnp.zeros(paths)
        no_rates = jnp.zeros((self.count, paths))
        rates = _RatesState(no_rates, no_rates, jnp.zeros((2 * self.count, 2 * self.count)))
        return State(zero + self.model.volatility.initial_state(), zero, rates, zero + 1, zero, zero, jnp.zeros(()))

    def least_steps(self, time: Array) -> Array | float:
        model = self.model
        needs = [_STEPS_IN_A_REVERSION * abs(factor.mean_reversion) for factor in model.factors.values()]
        if model.jumps is not None:
            needs.append(model.jumps.least_steps(time))
        return functools.reduce(namespace(model, time).maximum, needs, model.volatility.least_steps(time))

    def typical_scales(self, time: Values) -> Scales:
        model = self.model
        xp = namespace(model, time)
        own = model.volatility.typical_scales(time)
        multiplier = value_at(model.volatility.multiplier, time)
        steps = own.resolving_steps
        if self.slices is not None:
            steps = xp.maximum(steps, (multiplier * own.volatility * self.slices.steepness(time) / _LEVERAGE_MOVE) ** 2)
            multiplier = multiplier * self.slices.near(time, xp.log(model.spot))
        return Scales(multiplier * own.volatility, multiplier * own.volatility_of_volatility, steps)

    def index_direction(self, time: Array) -> Array:
        rho = value_at(self.model.volatility.index_correlation, time)
        return jnp.zeros(self.normals).at[:2].set(jnp.stack([rho, safe_sqrt(1 - rho**2)]))

    def stepper(self, time: Array, dt: Array) -> Callable[[State, Array], State]:
        model = self.model
        multiplier = value_at(model.volatility.multiplier, time)
        rho = value_at(model.volatility.index_correlation, time)
        rates_step = _RatesStep(self, time, dt, rho) if self.count else None
        leverage_slice = None if self.slices is None else self.slices.at(time)
        edges = np.cumsum([0, *self.rows])

        def diffuse(state: State, normals: _Normals) -> State:
            scale = multiplier
            if leverage_slice is not None:
                deviation = multiplier * abs(model.volatility.level(state.volatility)) * jnp.sqrt(dt)
                leverage = materialise(leverage_slice.over_step(self._log_index_halfway(state, dt), deviation))
                scale = multiplier * leverage.factor
            time_step = TimeStep(time, dt, normals.volatility[0], scale * rho, self.scheme)
            move = materialise(model.volatility.advance(state.volatility, time_step))
            rates = state.rates if rates_step is None else rates_step.advance(state.rates, normals, move, scale)
            shock = scale * (rho * move.shock + safe_sqrt((1 - rho**2) * move.variance) * normals.own[0])
            variance = scale**2 * move.variance
            change = shock - variance / 2 - move.compensator
            change += self._domestic_less_foreign(rates.integrals - state.rates.integrals)
            if leverage_slice is not None:
                change += leverage.skew(shock, variance)
            return state._replace(
                volatility=move.state,
                log_index=state.log_index + change,
                rates=rates,
                weight=state.weight * move.weight,
                last_variance=variance,
                time=state.time + dt,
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
    """The factors and their integrals over one step, as their means given the Brownian motions' changes.

    Their covariance is that of these very steps, so the simulated bonds match today's curves however long a step is.
    """

    def __init__(self, dynamics: HybridDynamics, time: Array, dt: Array, rho: Array) -> None:
        model = dynamics.model
        count = dynamics.count
        # The volatility comes first, since its own step has used the first normal as it is.
        matrix = jnp.asarray(model.correlation.matrix(["vol", *model.factors, "index"], rho))
        lower = cholesky(matrix[None]).lower[0]
        sigma = jnp.stack([value_at(factor.sigma, time) for factor in model.factors.values()])[:, None]
        self.dt = dt
        self.reversion = jnp.stack([factor.mean_reversion for factor in model.factors.values()])[:, None]
        self.elapsed = decay_integral(self.reversion, dt)
        rule = quadrature.gauss(8)
        response = decay_integral(self.reversion * dt, rule.nodes[None])  # of the integral, to a shock within the step
        self.mean_response = (response @ rule.weights)[:, None]
        self.loadings = lower[1:-1, :-1] * sigma * jnp.sqrt(dt)
        self.quanto = jnp.where(dynamics.is_domestic[:, None], 0.0, matrix[1:-1, -1:] * sigma)
        self.index_correlations = None
        """Of each factor's own normal with the index's own."""
        if model.has_correlated_rates:
            self.index_correlations = lower[-1, 1:-1] * lax.rsqrt((lower[-1, 1:] ** 2).sum())

        def as_matrix(*inputs: Array) -> Array:
            return jnp.concatenate(self._move(*jnp.broadcast_arrays(*inputs)))

        zero = jnp.zeros((1, 1))
        identity = jnp.eye(2 * count)
        self.transition = as_matrix(identity[:count], identity[count:], zero)
        self.noise = as_matrix(zero, zero, self.loadings)

    def _move(self, factors: Array, integrals: Array, shock: Array) -> tuple[Array, Array]:
        gain = self.elapsed * factors + self.mean_response * self.dt * shock
        return factors + shock - self.reversion * gain, integrals + gain

    def _factor_normals(self, normals: _Normals, move: VolatilityStep) -> Array:
        """Standard normals, independent of each other and correlated with the index's."""
        if self.index_correlations is None:
            return normals.factors
        correlations = self.index_correlations
        # Where the volatility moves within a step, the index's shock is not all in its Brownian step.
        overlap = jnp.clip(move.mean * lax.rsqrt(move.variance * self.dt + 1e-60), -1, 1)
        shrinkage = overlap**2 / (1 + safe_sqrt(1 - overlap**2 * (correlations @ correlations)))
        along = overlap * normals.own[0] - shrinkage * _mix(correlations[None], normals.factors)[0]
        return normals.factors + correlations[:, None] * fusion_barrier(along)[None]

    def advance(self, state: _RatesState, normals: _Normals, move: VolatilityStep, scale: Array) -> _RatesState:
        drivers = [normals.volatility[0], *self._factor_normals(normals, move)]
        shock = _mix(self.loadings, drivers) - self.quanto * (scale * move.mean)[None]
        factors, integrals = self._move(state.factors, state.integrals, shock)
        covariance = self.transition @ state.covariance @ self.transition.T + self.noise @ self.noise.T
        return _RatesState(factors, integrals, covariance)


def _mix(matrix: Array, rows: Array | list[Array]) -> Array:
    """A small matrix product, written out so that it joins the step's other arithmetic."""
    return sum((matrix[:, k, None] * rows[k][None] for k in range(len(rows))), jnp.zeros((len(matrix), 1)))
