"""The market model as the five-coefficient problem, with the two ways of freezing its rates' drifts."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of
from jaxpricer.models.mercurio_moreni.correlations import index_correlations, rate_index_correlations
from jaxpricer.models.mercurio_moreni.parameters import MarketParameters
from jaxpricer.models.transform import Clock, Coefficients, Dates, Problem, Resolution, Transform
from jaxpricer.models.transform.polynomials import Term, as_quadratic, compensated, multiply
from jaxpricer.models.volatility.variance import affine


def market_transform(model: MarketParameters, dates: Dates, resolution: Resolution) -> Transform:
    fixings = model.forwards.times[:-1] if model.libor else ()
    clock = Clock.cut(dates, np.union1d(knots_of(model), fixings))
    last = model.position(dates.expiry)
    first = last if dates.start is None else model.position(dates.start)

    def of_forward(values: Array, position: Array) -> Array:
        return jnp.asarray(values)[position][None, :, None]

    alpha = clock.alpha
    beta = clock.beta
    sigma1 = of_forward(model.forwards.sigma, first)
    sigma2 = of_forward(model.forwards.sigma, last)
    p2 = sigma2**2 * compensated(alpha, alpha) / 2 + sigma1**2 * compensated(beta, beta) / 2
    p2 += sigma1 * sigma2 * index_correlations(model)[first, last][None, :, None] * multiply(alpha, beta)
    q1 = alpha * sigma2 * of_forward(model.forwards.rho_vol, last)
    q1 += beta * sigma1 * of_forward(model.forwards.rho_vol, first)

    def problem(p2: Array, q1: Array, p1: list[Term], q0: list[Term]) -> Problem:
        return Problem(clock, resolution, dates.start is not None, p2, q1, lambda _: Coefficients([], p1, q0))

    if model.libor is None:
        return affine.uncorrelated_transform(model.volatility, problem(p2, q1, [], []))

    index_drift, variance_drift = _change_of_measure(model, clock, first, last)
    p1 = -sigma1 * index_drift * as_quadratic(beta)
    q0 = -variance_drift * np.array([1.0, 0.0])[None, None]
    root_v0 = jnp.sqrt(model.volatility.v0 + 1e-30)
    if resolution.approximation == "freeze1":  # sqrt(v) becomes sqrt(v0)
        one = jnp.ones_like(clock.length[:, None])
        frozen = problem(p2, q1, [Term(one, p1)], [Term(one, q0)])
        return affine.frozen_transform(model.volatility, frozen, jnp.full_like(frozen.node_times, root_v0))
    # sqrt(v) becomes v / sqrt(v0)
    return affine.uncorrelated_transform(model.volatility, problem(p2 + p1 / root_v0, q1 + q0 / root_v0, [], []))


def _change_of_measure(model: MarketParameters, clock: Clock, first: Array, last: Array) -> tuple[Array, Array]:
    """The drifts of the earlier forward and of the variance, with each rate that is not yet fixed at today's value."""
    assert model.libor is not None
    order = np.arange(len(model.forwards.times))[None, None]
    fixing = np.array([0.0, *model.forwards.times[:-1]])[None, None]
    is_alive = fixing > (clock.end - clock.length / 2)[..., None]
    accruals = model.accruals()
    weight = (accruals / (1 + accruals) * model.libor.sigma)[None, None]
    weight = jnp.where(is_alive & (order <= last[None, :, None]), weight, 0.0)
    after_start = jnp.where(order > first[None, :, None], weight * rate_index_correlations(model).T[first][None], 0.0)
    return after_start.sum(-1, keepdims=True), (weight @ model.libor.rho_vol)[..., None]
