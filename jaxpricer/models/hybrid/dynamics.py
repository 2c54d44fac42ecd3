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
from jaxpricer.models.dynamics import Economy, IndexMove, MarketDynamics, Observation, Scales
from jaxpricer.models.factor_steps import FactorState, FactorStep, mix
from jaxpricer.models.hybrid.parameters import HybridParameters
from jaxpricer.models.jumps import Draw
from jaxpricer.models.model import dividends_of, escrowed_dividends, random_spot
from jaxpricer.models.volatility import Constant, TimeStep, VolatilityStep
from jaxpricer.numerics.cholesky import cholesky
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.runtime.fusion import fusion_barrier, materialise

STEPS_IN_A_REVERSION = 6  # with which a factor's variance is right to 0.25%
_LEVERAGE_MOVE = 0.5  # what log L may change by over one deviation of a step
_LEAST_INTENSITY = 0.02
_LEAST_LEFT = 1e-4  # of an index that cannot pay its dividend, so that its log stays finite


class State(NamedTuple):
    volatility: Array
    log_index: Array
    """That of its random part, without the curves' carry or the rates' convexity, which are the same on every path."""
    rates: FactorState
    weight: Array
    """1, unless jumps are drawn more often than they happen. Its derivatives are likelihood ratios."""
    last_jump: Array
    last_variance: Array
    """Of the index's log over the last step, without its jumps."""
    time: Array
    paid_until: Array
    """The time up to which dividends have been paid."""


class _Normals(NamedTuple):
    volatility: Array
    own: Array
    """The part of the index's that is independent of the volatility's."""
    factors: Array
    jumps: Array


class Diffused(NamedTuple):
    """One step of an index and its volatility, but for the rates."""

    move: VolatilityStep
    scale: Array
    """The factor on the volatility's own process, with any leverage."""
    change: Array
    """Of the index's log."""
    variance: Array


class HybridDynamics(MarketDynamics[State]):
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
        if (dividends := dividends_of(model)) is not None:
            self.payouts = dividends.times

    def with_likelihood_ratios(self) -> Self:
        """Rare jumps are drawn more often than they happen, which gives a derivative at an intensity of 0."""
        weighted = copy.copy(self)
        weighted.least_intensity = _LEAST_INTENSITY
        return weighted

    def likelihood_ratio(self, state: State) -> Array:
        return state.weight

    def start(self, paths: int) -> State:
        zero = jnp.zeros(paths)
        rates = FactorState.today(self.count, paths)
        today = jnp.zeros(())
        return State(zero + self.model.volatility.initial_state(), zero, rates, zero + 1, zero, zero, today, today)

    def on_arrival(self, state: State, time: Array) -> State:
        dividends = dividends_of(self.model)
        if dividends is None:
            return state
        log_index = state.log_index + dividends.log_kept(time) - dividends.log_kept(state.paid_until)
        arrived = state._replace(log_index=log_index, paid_until=time)
        if not dividends.drop_the_spot:
            return arrived
        assert dividends.cash is not None
        cash = dividends.total(dividends.cash, time) - dividends.total(dividends.cash, state.paid_until)
        left = jnp.maximum(1 - cash * jnp.exp(-self.log_index(arrived, time)), _LEAST_LEFT)
        return arrived._replace(log_index=log_index + jnp.log(left))

    def least_steps(self, time: Array) -> Array | float:
        model = self.model
        needs = [STEPS_IN_A_REVERSION * abs(factor.mean_reversion) for factor in model.factors.values()]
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
        rho = value_at(model.volatility.index_correlation, time)
        rates_step = _RatesStep(self, time, dt, rho) if self.count else None
        diffuse = self.diffuser(time, dt)
        edges = np.cumsum([0, *self.rows])

        def step(state: State, drawn: Array) -> State:
            normals = _Normals._make(drawn[first:last] for first, last in itertools.pairwise(edges))
            jump = None if model.jumps is None else model.jumps.draw(time, dt, normals.jumps, self.least_intensity)
            state = self.jumped(state, jump)
            diffused = diffuse(state, normals.volatility[0], safe_sqrt(1 - rho**2) * normals.own[0])
            rates = state.rates
            if rates_step is not None:
                rates = rates_step.advance(rates, normals, diffused.move, diffused.scale)
            return self.advanced(state, jump, diffused, rates, dt)

        return step

    def jumped(self, state: State, jump: Draw | None) -> State:
        """Any jump comes first. Their drift is split, so that a leverage is read halfway through it."""
        if jump is None:
            return state
        log_index = state.log_index + jump.size + jump.drift / 2
        return state._replace(log_index=log_index, weight=state.weight * jump.weight, last_jump=jump.size)

    def diffuser(self, time: Array, dt: Array) -> Callable[[State, Array, Array], Diffused]:
        """Its function takes the volatility's normal, and the index's normal less `rho` times that."""
        model = self.model
        multiplier = value_at(model.volatility.multiplier, time)
        rho = value_at(model.volatility.index_correlation, time)
        leverage_slice = None if self.slices is None else self.slices.at(time)

        def diffuse(state: State, normal: Array, rest: Array) -> Diffused:
            scale = multiplier
            if leverage_slice is not None:
                deviation = multiplier * abs(model.volatility.level(state.volatility)) * jnp.sqrt(dt)
                leverage = materialise(leverage_slice.over_step(self._log_index_halfway(state, dt), deviation))
                scale = multiplier * leverage.factor
            time_step = TimeStep(time, dt, normal, scale * rho, self.scheme)
            move = materialise(model.volatility.advance(state.volatility, time_step))
            shock = scale * (rho * move.shock + safe_sqrt(move.variance) * rest)
            variance = scale**2 * move.variance
            change = shock - variance / 2 - move.compensator
            if leverage_slice is not None:
                change += leverage.skew(shock, variance)
            return Diffused(move, scale, change, variance)

        return diffuse

    def advanced(self, state: State, jump: Draw | None, diffused: Diffused, rates: FactorState, dt: Array) -> State:
        """From the state after `jumped`, and the rates at the step's end."""
        change = diffused.change + self._domestic_less_foreign(rates.integrals - state.rates.integrals)
        return state._replace(
            volatility=diffused.move.state,
            log_index=state.log_index + change + (0.0 if jump is None else jump.drift / 2),
            rates=rates,
            weight=state.weight * diffused.move.weight,
            last_variance=diffused.variance,
            time=state.time + dt,
        )

    def _domestic_less_foreign(self, rows: Array) -> Array:
        return mix(jnp.asarray(2.0 * self.is_domestic[None] - 1), rows)[0]

    def _log_index_halfway(self, state: State, dt: Array) -> Array:
        """Through a step, if only the rates moved it."""
        return self.log_index(state, state.time + dt / 2) + self._domestic_less_foreign(state.rates.factors) * dt / 2

    def _rates_of(self, side: str, state: State) -> FactorState:
        return state.rates.of_rows(np.flatnonzero(self.is_domestic == (side == "domestic")).tolist())

    def _log_random_part(self, state: State, time: Array) -> Array:
        convexity = self._rates_of("domestic", state).convexity() - self._rates_of("foreign", state).convexity()
        return state.log_index + (jnp.log(random_spot(self.model)) + self.model.log_carry(time) + convexity)

    def log_index(self, state: State, time: Array) -> Array:
        log_random = self._log_random_part(state, time)
        if (dividends := escrowed_dividends(self.model)) is None:
            return log_random
        return jnp.log(jnp.exp(log_random) + dividends.to_come(time, self.model.log_carry, state.paid_until))

    def random_share(self, state: State, time: Array) -> Array | float:
        """The part of the index that has the volatility."""
        if escrowed_dividends(self.model) is None:
            return 1.0
        return jnp.exp(self._log_random_part(state, time) - self.log_index(state, time))

    def log_discount(self, state: State, time: Array) -> Array:
        known = self.model.domestic.log_discount(time) - self._rates_of("domestic", state).convexity()
        return known - state.rates.integrals[: self.is_domestic.sum()].sum(0)

    def observe(self, state: State, time: Array) -> Observation:
        model = self.model
        log_index = self.log_index(state, time)
        volatility = value_at(model.volatility.multiplier, time) * model.volatility.level(state.volatility)
        if self.slices is not None:
            volatility *= jnp.exp(self.slices.at(time).log_at(log_index))
        return Observation(jnp.exp(log_index), jnp.exp(self.log_discount(state, time)), volatility)

    def _log_bonds(self, side: str, state: State, time: Array, maturities: Array) -> Array:
        return self._rates_of(side, state).log_bonds(self.model.currency(side), time, maturities)

    def bond(self, side: str, state: State, time: Array, maturity: Array) -> Array:
        logs = self._log_bonds(side, state, time, jnp.reshape(maturity, -1))
        return jnp.exp(logs).reshape(*jnp.shape(maturity), -1)

    def economy(self, state: State, time: Array, tenors: Array) -> Economy:
        seen = self.observe(state, time)
        sides = "domestic", "foreign"
        yields = {side: -self._log_bonds(side, state, time, time + tenors) / tenors[:, None] for side in sides}
        return Economy({"index": seen.level}, {"index": seen.volatility}, yields)

    def index_move(self, before: State, after: State, time: Array, dt: Array) -> IndexMove:
        variance = after.last_variance * self.random_share(before, time) * self.random_share(after, time + dt)
        return IndexMove(self.log_index(before, time) + after.last_jump, self.log_index(after, time + dt), variance)

    def rate_factors(self, state: State) -> Array:
        return state.rates.factors

    def other_states(self, state: State, time: Array) -> list[Array]:
        volatility = self.model.volatility
        return [] if isinstance(volatility, Constant) else [volatility.level(state.volatility)]

    def with_index_shifted(self, state: State, log_shifts: Array) -> State:
        return state._replace(log_index=state.log_index + log_shifts)

    def index_per_value(self, state: State, time: Array) -> Array:
        return jnp.exp(self.log_index(state, time)) / (self.model.forward(time) * self.model.discount(time))


class _RatesStep:
    """The factors' step, given the index's and the volatility's."""

    def __init__(self, dynamics: HybridDynamics, time: Array, dt: Array, rho: Array) -> None:
        model = dynamics.model
        # The volatility comes first, since its own step has used the first normal as it is.
        matrix = jnp.asarray(model.correlation.matrix(["vol", *model.factors, "index"], rho))
        lower = cholesky(matrix[None]).lower[0]
        self.dt = dt
        self.step = FactorStep(list(model.factors.values()), lower[1:-1, :-1], time, dt)
        self.quanto = jnp.where(dynamics.is_domestic[:, None], 0.0, matrix[1:-1, -1:] * self.step.sigma)
        self.index_correlations = None
        """Of each factor's own normal with the index's own."""
        if model.has_correlated_rates:
            self.index_correlations = lower[-1, 1:-1] * lax.rsqrt((lower[-1, 1:] ** 2).sum())

    def _factor_normals(self, normals: _Normals, move: VolatilityStep) -> Array:
        """Standard normals, independent of each other and correlated with the index's."""
        if self.index_correlations is None:
            return normals.factors
        correlations = self.index_correlations
        # Where the volatility moves within a step, the index's shock is not all in its Brownian step.
        overlap = jnp.clip(move.mean * lax.rsqrt(move.variance * self.dt + 1e-60), -1, 1)
        shrinkage = overlap**2 / (1 + safe_sqrt(1 - overlap**2 * (correlations @ correlations)))
        along = overlap * normals.own[0] - shrinkage * mix(correlations[None], normals.factors)[0]
        return normals.factors + correlations[:, None] * fusion_barrier(along)[None]

    def advance(self, state: FactorState, normals: _Normals, move: VolatilityStep, scale: Array) -> FactorState:
        drivers = [normals.volatility[0], *self._factor_normals(normals, move)]
        return self.step.advance(state, mix(self.step.loadings, drivers) - self.quanto * (scale * move.mean)[None])
