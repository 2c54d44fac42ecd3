"""How the rates, the correlations and the payoff's dates become the five coefficients of docs/models.md."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of
from jaxpricer.models.hybrid.parameters import HybridParameters
from jaxpricer.models.transform import Clock, Coefficients, Dates, Problem, Resolution
from jaxpricer.models.transform.polynomials import Term, as_quadratic, compensated, multiply, scale_terms
from jaxpricer.numerics.special import decay_integral

_INDEX = 0
_VOL = 1
_FACTORS = slice(2, None)


def pose_problem(model: HybridParameters, dates: Dates, resolution: Resolution) -> Problem:
    return _on_clock(model, Clock.cut(dates, knots_of(model)), dates, resolution)


def pose_sum_of_logs(model: HybridParameters, times: Array, weights: Array, resolution: Resolution) -> Problem:
    """For one row, without rate factors: the weighted sum of `z` at these times stands in place of `z2 - z1`."""
    problem = _on_clock(model, Clock.of_sum(times, weights, knots_of(model)), Dates(None, times[-1:], 0), resolution)
    return dataclasses.replace(problem, two_dates=True)


def _on_clock(model: HybridParameters, clock: Clock, dates: Dates, resolution: Resolution) -> Problem:
    scale = clock.on_segments(model.volatility.multiplier)[..., None]
    rho = clock.on_segments(model.volatility.index_correlation)[..., None]
    w = clock.alpha + clock.beta
    return Problem(
        clock,
        resolution,
        two_dates=dates.start is not None or dates.is_delayed,
        p2=scale**2 * compensated(w, w) / 2,
        q1=scale * rho * w,
        coefficients=lambda times: _rate_coefficients(model, clock, dates, times),
        jumps=None if model.jumps is None else model.jumps.transform(clock),
    )


def _rate_coefficients(model: HybridParameters, clock: Clock, dates: Dates, times: Array) -> Coefficients:
    """Vectors over the factors run along a new first axis."""
    factors = model.factors.values()
    if not factors:
        return Coefficients([], [], [])
    matrix = jnp.asarray(model.correlation.matrix(model.brownian_motions, 0.0))
    is_domestic = (np.arange(len(factors)) < len(model.domestic.factors)).astype(float).reshape(-1, 1, 1, 1)
    reversion = jnp.stack([factor.mean_reversion for factor in factors]).reshape(is_domestic.shape)
    sigma = jnp.stack([clock.on_segments(factor.sigma) for factor in factors])[:, :, None]

    def forward_loadings(date: Array) -> Array:
        """Of the log of the forward index for `date`, on each factor's Brownian motion."""
        to_go = (date[None, None] - times)[None]
        return (2 * is_domestic - 1) * sigma * decay_integral(reversion, jnp.where(to_go < 0, 0.0, to_go))

    def covariance_with(motion: int, loadings: Array) -> Array:
        return (matrix[motion, _FACTORS, None, None, None] * loadings).sum(0)

    def covariance(first: Array, second: Array) -> Array:
        return (first * (matrix[_FACTORS, _FACTORS, None, None, None] * second[None]).sum(1)).sum(0)

    alpha = clock.alpha
    beta = clock.beta
    one = jnp.broadcast_to(np.array([1.0, 0.0]), alpha.shape)
    paid = forward_loadings(dates.expiry if dates.payment is None else dates.payment)
    s2 = forward_loadings(dates.expiry) if dates.is_delayed else paid
    p0 = [Term(covariance(s2, s2), compensated(alpha, alpha) / 2)]
    p1 = [Term(covariance_with(_INDEX, s2), compensated(alpha + beta, alpha))]
    q0 = [Term(covariance_with(_VOL, s2), alpha), Term(-covariance_with(_VOL, is_domestic * paid), one)]
    if dates.is_delayed:
        delay = is_domestic * (s2 - paid)
        p0 += [Term(covariance(s2, delay), as_quadratic(alpha))]
        p1 += [Term(covariance_with(_INDEX, delay), as_quadratic(alpha))]
    if dates.start is not None:
        s1 = forward_loadings(dates.start)
        change_of_measure = is_domestic * (s1 - paid)
        p0 += [
            Term(covariance(s1, s1), compensated(beta, beta) / 2),
            Term(covariance(s1, s2), multiply(alpha, beta)),
            Term(covariance(s1, change_of_measure), as_quadratic(beta)),
        ]
        p1 += [
            Term(covariance_with(_INDEX, s1), compensated(alpha + beta, beta)),
            Term(covariance_with(_INDEX, change_of_measure), as_quadratic(beta)),
        ]
        q0 += [Term(covariance_with(_VOL, s1), beta)]
    scale = clock.on_segments(model.volatility.multiplier)[:, None]
    return Coefficients(
        p0=p0,
        p1=scale_terms(p1, scale) if model.correlation.mentions("index") else [],
        q0=q0 if model.correlation.mentions("vol") else [],
    )
