"""Ornstein-Uhlenbeck volatility, whose transform is exactly `exp(A + C y + D y^2)`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.fields import CORRELATION_SEARCH, Role, Search, number
from jaxpricer.core.node import with_fields
from jaxpricer.core.piecewise import Piecewise, value_at, with_values
from jaxpricer.core.ranges import CORRELATION, NON_NEGATIVE
from jaxpricer.core.types import ArrayLike, Numbers, Values, namespace
from jaxpricer.models.dynamics import Scales
from jaxpricer.models.transform import Moment, Problem, Transform
from jaxpricer.models.transform.polynomials import evaluate, evaluate_terms
from jaxpricer.models.volatility import base
from jaxpricer.models.volatility.base import (
    Diffusion,
    Diffusive,
    LevelRange,
    OrdinaryProduct,
    SmileSummary,
    TimeStep,
    Volatility,
    VolatilityStep,
)
from jaxpricer.models.volatility.segment import Process, Segment
from jaxpricer.numerics import collocation, loops, quadrature, riccati
from jaxpricer.numerics.special import as_complex, decay_integral, reciprocal


class SchobelZhu(Volatility, Diffusive):
    """`dy = kappa (theta - y) dt + sigma dW`; the index's volatility is `scale * y`. Schöbel and Zhu (1999).

    With correlated Gaussian rates it is the model of van Haastrecht and Pelsser (2011), and needs no PDE.

    Args:
        vol0: Today's `y`, as a decimal for a year.
        kappa: The speed of mean reversion, per year.
        theta: The volatility to which it reverts.
        sigma: The volatility's own, absolute volatility, for a year.
        rho: Its correlation with the index.
        scale: A factor on `y`. None is 1.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.SchobelZhu(vol0=0.2, kappa=4.0, theta=0.2, sigma=0.1, rho=-0.5)
        SchobelZhu(vol0=0.2, kappa=4.0, theta=0.2, sigma=0.1, rho=-0.5)
    """

    kind: ClassVar[str] = "schobel_zhu"
    term_structure: ClassVar[tuple[str, ...]] = ("scale", "sigma", "rho")
    ordinary_ranges: ClassVar[Mapping[str, Search]] = {
        "vol0": Search(1e-3, 2.0, base.BY_RATIOS),
        "kappa": base.ORDINARY_KAPPA,
        "theta": Search(1e-3, 2.0, base.BY_RATIOS),
        "sigma": base.ORDINARY_SIGMA,
        "rho": base.ORDINARY_RHO,
    }
    integrates_each_frequency: ClassVar[bool] = True

    vol0: Numbers = number(NON_NEGATIVE, search=Search(1e-4, 2.0, unit=3e-3))
    kappa: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=base.KAPPA_SEARCH)
    theta: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=base.THETA_SEARCH)
    sigma: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=base.SIGMA_SEARCH)
    rho: ArrayLike | Piecewise = number(CORRELATION, piecewise=True, role=Role.SKEW, search=CORRELATION_SEARCH)
    scale: ArrayLike | Piecewise | None = number(NON_NEGATIVE, piecewise=True, default=None, search=base.SCALE_SEARCH)

    def transform(self, problem: Problem) -> Transform:
        rule = quadrature.gauss(problem.nodes)
        _, p1, q0 = problem.coefficients(problem.clock.times(rule.nodes))
        segments = Segment(Process.on(problem.clock, self), problem.p2, problem.q1, p1, q0)

        def solve(s: Array) -> Moment:
            def retreat(later: _Exponent, segment: Segment) -> _Exponent:
                return _retreat(later, segment, s, rule, starts_at_zero=problem.clock.segments == 1)

            zero = jnp.zeros_like(s)
            a, c, d = loops.fold(retreat, _Exponent(Moment.exact(zero), zero, zero), segments, reverse=True)
            y = as_complex(self.vol0)
            return a._replace(log=a.log + y * (c + y * d))

        normal_part = problem.integrate(problem.coefficients(problem.node_times).p0)
        return problem.transform(normal_part, solve, _mean_part(*lax.stop_gradient((self.vol0, segments))))

    def raised_by(self, bump: Array) -> Self:
        return with_fields(self, vol0=self.vol0 + bump)

    def initial_state(self) -> Array:
        return self.vol0

    def least_steps(self, time: Array) -> Array:
        return 2 * value_at(self.kappa, time)

    def typical_scales(self, time: Values) -> Scales:
        xp = namespace(self, time)
        kappa, theta, sigma = (value_at(parameter, time) for parameter in (self.kappa, self.theta, self.sigma))
        mean = theta + (self.vol0 - theta) * xp.exp(-kappa * time)
        mean_square = mean**2 + sigma**2 * time / (1 + 2 * kappa * time)
        return Scales(xp.sqrt(mean_square), sigma, resolving_steps=2 * sigma**2 / xp.maximum(mean_square, 1e-12))

    def diffusion(self, state: Array, time: Array) -> Diffusion:
        kappa, theta, sigma = (value_at(parameter, time) for parameter in (self.kappa, self.theta, self.sigma))
        return Diffusion(kappa * (theta - state), jnp.full_like(state, sigma))

    def level_range(self, times: Array) -> LevelRange:
        kappa, theta, sigma = (value_at(parameter, times) for parameter in (self.kappa, self.theta, self.sigma))
        centres = jnp.append(theta + (self.vol0 - theta) * jnp.exp(-kappa * times[-1]), self.vol0)
        deviations = sigma * jnp.sqrt(decay_integral(2 * kappa, times[-1:]))
        return LevelRange(centres.min(), centres.max(), deviations.max(), floor=-np.inf)

    def state_at(self, level: Array) -> Array:
        return level

    def advance(self, state: Array, step: TimeStep) -> VolatilityStep:
        """The exact mean and variance for `y`; its integrals are taken on the straight line to the new value."""
        kappa = value_at(self.kappa, step.time)
        drift = (value_at(self.theta, step.time) - state) * kappa * decay_integral(kappa, step.length)
        deviation = value_at(self.sigma, step.time) * jnp.sqrt(decay_integral(2 * kappa, step.length))
        root_time = jnp.sqrt(step.length)
        middle = state + drift / 2
        mean = middle + deviation * step.normal / 2
        scatter = (drift**2 + 3 * deviation**2) / 12  # of `y` about its mean over the step, squared
        shock = root_time * (middle * step.normal + deviation * (step.normal**2 - 1) / 2)
        # The index's exponent is quadratic in the normal, so its expectation is known.
        exposure = step.loading * root_time
        constant = -exposure * deviation / 2 - exposure**2 * (middle**2 + scatter) / 2
        linear = exposure * middle * (1 - exposure * deviation / 2)
        square = exposure * deviation * (1 - exposure * deviation / 4)
        return VolatilityStep(
            state=state + drift + deviation * step.normal,
            mean=mean * step.length,
            variance=(mean**2 + scatter) * step.length,
            shock=shock,
            compensator=constant + linear**2 / (2 * (1 - square)) - jnp.log1p(-square) / 2,
        )

    @classmethod
    def suggested_start(cls, smile: SmileSummary) -> dict[str, float]:
        return {
            "vol0": smile.short_vol,
            "kappa": smile.kappa,
            "theta": 0.8 * smile.long_vol,
            "sigma": 0.7 * smile.long_vol * smile.kappa**0.5,
            "rho": smile.rho,
        }

    @classmethod
    def ordinary_products(cls, kappa: float) -> list[OrdinaryProduct]:
        """By the last, the volatility's long-run deviation is 35% of its mean, as is Heston's."""
        return [
            OrdinaryProduct({"kappa": 1.0}, kappa / 2),
            OrdinaryProduct({"theta": 1.0, "vol0": -1.0}, 1.0),
            OrdinaryProduct({"kappa": 1.0, "theta": 2.0, "sigma": -2.0}, 4.0),
        ]

    def mixed(self, mixing: float) -> Self:
        return with_fields(self, sigma=with_values(self.sigma, lambda sigma: sigma * mixing))


class _Exponent(NamedTuple):
    """`A + C y + D y^2`."""

    a: Moment
    c: Array
    d: Array


def _retreat(later: _Exponent, segment: Segment, s: Array, rule: quadrature.Rule, starts_at_zero: bool) -> _Exponent:
    """Back across one segment. `D` has a closed form, `C` comes by collocation and `A` by quadrature:

    D' = p2 + 2 b1 D + 2 sigma^2 D^2,   C' = p1 + 2 b0 D + (b1 + 2 sigma^2 D) C,   A' = b0 C + sigma^2 (C^2/2 + D)
    """
    process = segment.process.by_node_and_frequency()
    sigma = as_complex(process.sigma)
    length = as_complex(process.length)
    b0 = as_complex(process.kappa * process.theta) + sigma * evaluate_terms(segment.q0, s)
    b1 = sigma * evaluate(segment.q1, s)[None] - as_complex(process.kappa)
    fractions = np.append(rule.nodes, 1.0)[:, None, None]
    start = None if starts_at_zero else later.d[None]
    p2 = evaluate(segment.p2, s)[None]
    d = riccati.step(2 * process.sigma**2, 2 * b1, p2, start, process.length * fractions, process.length)

    # `damping * C` has a constant coefficient.
    rate = d.rate[0]
    damping = d.damping
    forcing = 2 * b0 * d.value[:-1] + evaluate_terms(segment.p1, s)
    damped_c = collocation.relax(rate * length[0], length * damping[:-1] * forcing, later.c)
    c = damped_c.at_nodes * reciprocal(damping[:-1])
    from_c = rule.integrate(length * c * (b0 + sigma**2 / 2 * c))
    a = later.a._replace(
        log=later.a.log + from_c.value + sigma[0] ** 2 * d.integral[-1],
        error=later.a.error + from_c.error,
        exploded=later.a.exploded | d.exploded[-1],
    )
    return _Exponent(a, damped_c.at_end * reciprocal(damping[-1]), d.value[-1])


class _Moments(NamedTuple):
    mean: Array
    variance: Array
    mean_part: Array


def _mean_part(vol0: Array, segments: Segment) -> Array:
    """Roughly, the integral of `p2 E[y^2]`."""

    def advance(earlier: _Moments, segment: Segment) -> _Moments:
        kappa, theta, sigma, length = segment.process
        area = theta * length + (earlier.mean - theta) * decay_integral(kappa, length)
        variance = earlier.variance * jnp.exp(-2 * kappa * length) + sigma**2 * decay_integral(2 * kappa, length)
        square = area**2 / jnp.maximum(length, 1e-300) + (earlier.variance + variance) / 2 * length
        mean = theta + (earlier.mean - theta) * jnp.exp(-kappa * length)
        return _Moments(mean, variance, earlier.mean_part + segment.p2 * square[:, None])

    zero = jnp.zeros_like(segments.process.length[0])
    return loops.fold(advance, _Moments(zero + vol0, zero, jnp.zeros_like(segments.p2[0])), segments).mean_part
