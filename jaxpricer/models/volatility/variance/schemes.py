"""Simulated steps of a square-root variance."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.models.volatility.base import TimeStep, VolatilityStep
from jaxpricer.models.volatility.segment import Process
from jaxpricer.numerics import elementary, loops
from jaxpricer.numerics.normal import upper_tail
from jaxpricer.numerics.special import decay_integral, safe_sqrt
from jaxpricer.runtime.fusion import fusion_barrier

_QUADRATIC_UP_TO = 1.5  # Andersen's critical psi


def _euler(v: Array, process: Process, step: TimeStep) -> VolatilityStep:
    """With full truncation (Lord, Koekkoek and van Dijk 2010)."""
    kappa, theta, sigma, dt = process
    level = safe_sqrt(v)
    shock = level * jnp.sqrt(dt) * step.normal
    following = v + kappa * (theta - level**2) * dt + sigma * shock
    return VolatilityStep(following, level * dt, level**2 * dt, shock, jnp.zeros_like(v))


def _quadratic_exponential(v: Array, process: Process, step: TimeStep) -> VolatilityStep:
    """Psi is largest at a variance of 0, and where even that is low the exponential draws' work can be spared."""
    is_levered = jnp.ndim(step.loading) > 0
    if not is_levered:  # the branch would then cost a reverse pass more than it saves
        return _andersen(v, process, step, may_be_exponential=True)
    may_be_exponential = loops.anywhere(process.sigma**2 > 2 * process.kappa * process.theta * _QUADRATIC_UP_TO)
    branches = (functools.partial(_andersen, v, process, step, is_general) for is_general in (True, False))
    return lax.cond(may_be_exponential, *branches)


def _andersen(v: Array, process: Process, step: TimeStep, may_be_exponential: bool) -> VolatilityStep:
    """Andersen (2008), with his martingale correction, written so that nothing is divided by `sigma`."""
    kappa, theta, sigma, dt = process
    elapsed = decay_integral(kappa, dt)
    kept = v * (1 - kappa * elapsed)
    gained = kappa * theta * elapsed
    mean = kept + gained
    deviation = safe_sqrt(elapsed * (kept + gained / 2))  # over sigma
    variation = sigma * deviation / (mean + 1e-30)
    psi = variation * variation
    is_quadratic = psi <= _QUADRATIC_UP_TO

    def either(quadratic: Array, exponential: Array) -> Array:
        if may_be_exponential:
            return jnp.where(is_quadratic, quadratic, exponential)
        return quadratic

    # `surprise` is the step's deviation from its mean, over sigma: `linear z + square (z^2 - 1)`, or exponential.
    root = jnp.sqrt(1 - jnp.minimum(psi, _QUADRATIC_UP_TO) / 2)
    linear = deviation * jnp.sqrt(2 * root / (1 + root))
    square = deviation * variation / (2 + 2 * root)
    quadratic = linear * step.normal + square * (step.normal * step.normal - 1)
    chance_positive = 2 / (psi + 1)
    size = mean / (chance_positive * jnp.where(is_quadratic, 1.0, sigma))
    # Whether it leaves 0 is differentiated by its likelihood. Along the path, the noise would compound with each visit.
    drawn = lax.stop_gradient(jnp.maximum(elementary.log(chance_positive / upper_tail(step.normal)), 0.0))
    surprise = fusion_barrier(either(quadratic, size * (drawn - chance_positive)))
    likelihood = either(1 + 0 * surprise, jnp.where(drawn > 0, chance_positive, 1 - chance_positive))
    following = jnp.maximum(mean + sigma * surprise, 0.0)
    following = either(following, jnp.where(drawn > 0, following, 0.0))

    # The surprise's share of the integral of `v` is that of a mean-reverting bridge: dt/2 for a short step.
    share = elapsed / (2 - kappa * elapsed)
    expected = theta * dt + (v - theta) * elapsed
    exposure = step.loading * (1 + kappa * share) - step.loading**2 * sigma * share / 2
    margin = 1 - exposure * either(2 * square, size)  # the expectation is finite while it is positive
    logarithm = elementary.log(either(margin, 1 - chance_positive + chance_positive / margin))
    compensator = either(
        (exposure * linear) ** 2 / (2 * margin) - exposure * square - logarithm / 2,
        logarithm - exposure * size * chance_positive,
    )
    return VolatilityStep(
        state=following,
        mean=(safe_sqrt(v) + safe_sqrt(following)) / 2 * dt,
        variance=jnp.maximum(expected + sigma * share * surprise, 0.0),
        shock=(1 + kappa * share) * surprise,
        compensator=jnp.where(margin > 0, compensator, jnp.nan) - step.loading**2 * expected / 2,
        weight=likelihood / lax.stop_gradient(likelihood),
    )


SCHEMES = {"qe": _quadratic_exponential, "euler": _euler}
