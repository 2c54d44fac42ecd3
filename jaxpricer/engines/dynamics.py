"""One time step of each model under the domestic bank account. Paths run along the last axis."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.models.correlation import cholesky
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.mercurio_moreni import MercurioMoreni
from jaxpricer.models.model import Model
from jaxpricer.models.names import check_single
from jaxpricer.node import Values, at_time, knots_of
from jaxpricer.numerics import black, quadrature
from jaxpricer.numerics.special import decay_integral, safe_sqrt

_MOST_JUMPS = 8  # in a step, which is kept short enough to expect a quarter of one


class Observation(NamedTuple):
    level: Array
    discount: Array
    volatility: Array


class Dynamics(Protocol):
    knots: np.ndarray
    normals: int

    def start(self, paths: int) -> Any: ...

    def least_steps(self, time: Array) -> Values:
        """A year's, near `time`."""

    def stepper(self, time: Array, dt: Array) -> Callable[[Any, Array], Any]:
        """For steps of length `dt` on the piece that holds `time`."""

    def observe(self, state: Any, time: Array) -> Observation: ...


def of(model: Model, scheme: str) -> Dynamics:
    check_single(model)
    if isinstance(model, MercurioMoreni):
        return _Forwards(model, scheme)
    assert isinstance(model, Hybrid)
    return _Hybrid(model, scheme)


def _mix(matrix: Array, rows: Array) -> Array:
    """A small matrix product, written out so that it joins the step's other arithmetic."""
    return sum((matrix[:, k, None] * rows[k][None] for k in range(len(rows))), jnp.zeros((len(matrix), 1)))


class _HybridState(NamedTuple):
    volatility: Array
    martingale: Array
    """The log of the part of the index that its own volatility and jumps make."""
    factors: Array
    integrals: Array
    covariance: Array
    """Of the factors and their integrals, without the foreign drift. It fits them to the curves."""


class _Hybrid:
    """The factors and their integrals take exact Gaussian steps. Normals drive vol, index and rates, in that order."""

    def __init__(self, model: Hybrid, scheme: str) -> None:
        self.model, self.scheme, self.knots, self.count = model, scheme, knots_of(model), len(model._factors)
        self.normals = 2 + (2 * self.count + 1 if self.count else 0) + (2 if model.jumps else 0)
        self.is_domestic = np.arange(self.count) < len(model.domestic.factors)

    def start(self, paths: int) -> _HybridState:
        zero, rates = jnp.zeros(paths), jnp.zeros((self.count, paths))
        return _HybridState(zero + self.model.volatility._start(), zero, rates, rates, jnp.zeros((2 * self.count,) * 2))

    def least_steps(self, time: Array) -> Values:
        model = at_time(self.model, time)
        return jnp.maximum(2 * getattr(model.volatility, "kappa", 0.0), 4 * model.jumps.intensity if model.jumps else 0)

    def stepper(self, time: Array, dt: Array) -> Callable[[Any, Array], Any]:
        model, count = at_time(self.model, time), self.count
        order = np.array([1, 0, *range(2, 2 + count)])
        matrix = jnp.asarray(model.correlation._matrix(model._names, model._rho))[order][:, order]
        move_rates = self._rates_stepper(model, matrix, dt) if count else None
        scale, rho = model._scale, model._rho

        def step(state: _HybridState, normals: Array) -> _HybridState:
            move = model.volatility._move(state.volatility, normals[0], dt, scale * rho, self.scheme)
            own = safe_sqrt(1 - rho**2) * jnp.sqrt(move.variance) * normals[1]
            change = scale * (rho * move.shock + own) - scale**2 * move.variance / 2 - move.compensator
            if model.jumps is not None:
                change += _jumps(model.jumps, dt, normals[-2], normals[-1])
            state = state._replace(volatility=move.state, martingale=state.martingale + change)
            if move_rates is None:
                return state
            # Where the volatility moves within a step, the index's shock is not all in its Brownian step.
            overlap = jnp.clip(move.mean / jnp.sqrt(move.variance * dt + 1e-300), -1, 1)
            index = overlap * normals[1] + jnp.sqrt(1 - overlap**2) * normals[2 + 2 * count]
            drivers = jnp.concatenate([normals[:1], index[None], normals[2 : 2 + count]])
            return move_rates(state, drivers, normals[2 + count : 2 + 2 * count], scale * move.mean)

        return step

    def _rates_stepper(self, model: Hybrid, matrix: Array, dt: Array) -> Callable[..., _HybridState]:
        """An integral's shock is a multiple of the Brownian step, plus a remainder that is independent of all steps."""
        reversion = jnp.stack([factor.mean_reversion for factor in model._factors.values()])[:, None]
        sigma = jnp.stack([factor.sigma for factor in model._factors.values()])[:, None]
        rule = quadrature.gauss(8)
        shape = decay_integral(reversion * dt, rule.nodes[None])
        average = (shape @ rule.weights)[:, None]
        remainder = matrix[2:, 2:] * (((shape - average) * rule.weights[None]) @ (shape - average).T)
        brownian = cholesky(matrix[None])[0][0, 2:] * sigma * jnp.sqrt(dt)
        rest = cholesky(remainder[None])[0][0] * sigma * dt**1.5
        quanto = jnp.where(self.is_domestic[:, None], 0.0, matrix[2:, 1:2] * sigma)
        gathered = decay_integral(reversion, dt)

        def advance(factors: Array, integrals: Array, shock: Array, extra: Array) -> tuple[Array, Array]:
            gain = gathered * factors + average * dt * shock + extra
            return factors + shock - reversion * gain, integrals + gain

        def linear(factors: Array, integrals: Array, shock: Array, extra: Array) -> Array:
            return jnp.concatenate(advance(*jnp.broadcast_arrays(factors, integrals, shock, extra)))

        zero, eye = jnp.zeros((1, 1)), jnp.eye(2 * self.count)
        transition = linear(eye[: self.count], eye[self.count :], zero, zero)
        noise = jnp.concatenate([linear(zero, zero, brownian, zero), linear(zero, zero, zero, rest)], 1)

        def step(state: _HybridState, drivers: Array, others: Array, volatility: Array) -> _HybridState:
            shock = _mix(brownian, drivers) - quanto * volatility[None]
            factors, integrals = advance(state.factors, state.integrals, shock, _mix(rest, others))
            covariance = transition @ state.covariance @ transition.T + noise @ noise.T
            return state._replace(factors=factors, integrals=integrals, covariance=covariance)

        return step

    def observe(self, state: _HybridState, time: Array) -> Observation:
        domestic, foreign = (
            side @ state.integrals + side @ state.covariance[self.count :, self.count :] @ side / 2
            for side in (self.is_domestic.astype(float), (~self.is_domestic).astype(float))
        )
        model = at_time(self.model, time)
        index = model.forward(time) * jnp.exp(state.martingale + domestic - foreign)
        volatility = model._scale * model.volatility._level(state.volatility)
        return Observation(index, model.discount(time) * jnp.exp(-domestic), volatility)


def _jumps(jumps: Any, dt: Array, for_count: Array, for_size: Array) -> Array:
    expected, draw = jumps.intensity * dt, black.upper_tail(for_count)
    chance = jnp.exp(-expected)
    total, count = chance, jnp.zeros_like(draw)
    for n in range(1, _MOST_JUMPS + 1):
        count += (draw > total).astype(float)
        chance *= expected / n
        total += chance
    drift = expected * jnp.expm1(jumps.mean + jumps.stdev**2 / 2)
    return count * jumps.mean + jnp.sqrt(count) * jumps.stdev * for_size - drift


class _Forwards:
    """The Mercurio-Moreni model with nothing frozen, under the discretely rolled bank account, by log-Euler steps."""

    def __init__(self, model: MercurioMoreni, scheme: str) -> None:
        self.model, self.scheme, self.times = model, scheme, np.array(model.forwards.times)
        self.knots = np.union1d(knots_of(model), self.times)
        self.normals = 1 + len(self.times) * (2 if model.libor else 1)

    def start(self, paths: int) -> tuple[Array, Array, Array]:
        """The variance, and the changes in the logs of the forward indices and of the rates."""
        zero = jnp.zeros((len(self.times), paths))
        return zero[0] + self.model.volatility.v0, zero, zero

    def least_steps(self, time: Array) -> Values:
        return 2 * at_time(self.model.volatility, time).kappa

    def stepper(self, time: Array, dt: Array) -> Callable[[Any, Array], Any]:
        model, count = at_time(self.model, time), len(self.times)
        links = [jnp.pad(link, (1, 0))[:, None] for link in model._partial_correlations()]
        chain = jnp.tril(model._chain()) * safe_sqrt(1 - links[0] ** 2).T
        sigma, rho = model.forwards.sigma[:, None], model.forwards.rho_vol[:, None]
        if model.libor is not None:
            earlier = links[1] * jnp.pad(chain[:-1], ((1, 0), (0, 0)))
            own = model.libor.rho_vol[:, None]
            rest = jnp.concatenate([earlier, jnp.diag(safe_sqrt(1 - links[1][:, 0] ** 2))], 1) * safe_sqrt(1 - own**2)
            loadings = jnp.where(np.append(0.0, self.times[:-1]) > time, model.libor.sigma, 0.0)[:, None]
            with_index = jnp.tril((loadings * model._correlations()[1]).T)
            loadings = loadings * jnp.concatenate([own, rest], 1)
            between = loadings @ loadings.T

        def step(state: tuple[Array, Array, Array], normals: Array) -> tuple[Array, Array, Array]:
            variance, indices, rates = state
            move = model.volatility._move(variance[None], normals[:1], dt, sigma * rho, self.scheme)
            residual = safe_sqrt(1 - rho**2) * jnp.sqrt(move.variance) * (chain @ normals[1 : 1 + count])
            indices += sigma * (rho * move.shock + residual) - sigma**2 * move.variance / 2 - move.compensator
            if model.libor is not None:
                weights = 1 - 1 / (1 + model._accruals()[:, None] * jnp.exp(rates))
                indices += sigma * move.mean * (with_index @ weights)
                rates += (jnp.tril(between) @ weights - jnp.diag(between)[:, None] / 2) * dt
                rates += loadings @ normals * jnp.sqrt(dt)
            return move.state[0], indices, rates

        return step

    def observe(self, state: tuple[Array, Array, Array], time: Array) -> Observation:
        variance, indices, rates = state
        model, position = self.model, self.model._position(time[None])[0]
        accruals = model._accruals()[:, None]
        surprise = jnp.cumprod((1 + accruals) / (1 + accruals * jnp.exp(rates)), 0)[position]
        spoil = jnp.where(model._covers(time[None])[0], 1.0, jnp.nan)
        volatility = model.forwards.sigma[position] * model.volatility._level(variance)
        return Observation(
            model.forward(time) * jnp.exp(indices[position]) * spoil, model.discount(time) * surprise, volatility
        )
