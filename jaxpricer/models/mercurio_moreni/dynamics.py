"""The market model with nothing frozen, under the discretely rolled bank account, by log-Euler steps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of
from jaxpricer.core.types import nan_where
from jaxpricer.models.dynamics import Dynamics, Observation
from jaxpricer.models.mercurio_moreni.correlations import rate_index_correlations, residual_correlations, triangles
from jaxpricer.models.mercurio_moreni.parameters import Libor, MarketParameters
from jaxpricer.models.volatility import TimeStep
from jaxpricer.numerics.special import safe_sqrt


class _State(NamedTuple):
    variance: Array
    indices: Array
    """The change in the log of each forward index."""
    rates: Array
    """The change in the log of each nominal forward rate."""


class _RateLoadings(NamedTuple):
    on_normals: Array
    covariance: Array
    with_indices: Array
    """Each index's covariance, over its own volatility, with the rates up to its date."""


class MarketDynamics(Dynamics[_State]):
    """Normals drive the variance, the forward indices and the rates, in that order."""

    def __init__(self, model: MarketParameters, scheme: str) -> None:
        self.model = model
        self.scheme = scheme
        self.count = len(model.forwards.times)
        self.knots = np.union1d(knots_of(model), model.forwards.times)
        self.normals = 1 + self.count * (2 if model.libor else 1)

    def start(self, paths: int) -> _State:
        zero = jnp.zeros((self.count, paths))
        return _State(zero[0] + self.model.volatility.v0, zero, zero)

    def least_steps(self, time: Array) -> Array:
        return self.model.volatility.least_steps(time)

    def stepper(self, time: Array, dt: Array) -> Callable[[_State, Array], _State]:
        model = self.model
        links = jnp.pad(triangles(model)[0].partial, (1, 0))[:, None]
        chain = jnp.tril(residual_correlations(model)) * safe_sqrt(1 - links**2).T  # its Cholesky factor
        sigma = model.forwards.sigma[:, None]
        rho = model.forwards.rho_vol[:, None]
        loadings = None if model.libor is None else self._rate_loadings(model.libor, chain, time)

        def step(state: _State, normals: Array) -> _State:
            time_step = TimeStep(time, dt, normals[:1], sigma * rho, self.scheme)
            move = model.volatility.advance(state.variance[None], time_step)
            own_shock = safe_sqrt(1 - rho**2) * jnp.sqrt(move.variance) * (chain @ normals[1 : 1 + self.count])
            change = sigma * (rho * move.shock + own_shock) - sigma**2 * move.variance / 2 - move.compensator
            indices = state.indices + change
            rates = state.rates
            if loadings is not None:
                weights = 1 - 1 / (1 + model.accruals()[:, None] * jnp.exp(rates))
                indices += sigma * move.mean * (loadings.with_indices @ weights)
                rates += (jnp.tril(loadings.covariance) @ weights - jnp.diag(loadings.covariance)[:, None] / 2) * dt
                rates += loadings.on_normals @ normals * jnp.sqrt(dt)
            return _State(move.state[0], indices, rates)

        return step

    def _rate_loadings(self, libor: Libor, chain: Array, time: Array) -> _RateLoadings:
        links = jnp.pad(triangles(self.model)[1].partial, (1, 0))
        on_indices = links[:, None] * jnp.pad(chain[:-1], ((1, 0), (0, 0)))
        rho = libor.rho_vol[:, None]
        unexplained = jnp.concatenate([on_indices, jnp.diag(safe_sqrt(1 - links**2))], 1) * safe_sqrt(1 - rho**2)
        is_alive = np.array([0.0, *self.model.forwards.times[:-1]]) > time
        sigma = jnp.where(is_alive, libor.sigma, 0.0)[:, None]
        on_normals = sigma * jnp.concatenate([rho, unexplained], 1)
        with_indices = jnp.tril((sigma * rate_index_correlations(self.model)).T)
        return _RateLoadings(on_normals, on_normals @ on_normals.T, with_indices)

    def observe(self, state: _State, time: Array) -> Observation:
        model = self.model
        position = model.position(time[None])[0]
        accruals = model.accruals()[:, None]
        surprise = jnp.cumprod((1 + accruals) / (1 + accruals * jnp.exp(state.rates)), 0)[position]
        return Observation(
            level=model.forward(time) * jnp.exp(state.indices[position]) * nan_where(~model.covers(time[None])[0]),
            discount=model.discount(time) * surprise,
            volatility=model.forwards.sigma[position] * model.volatility.level(state.variance),
        )
