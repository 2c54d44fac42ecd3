"""Ornstein-Uhlenbeck volatility, whose transform is exactly `exp(A + C y + D y^2)`."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.models.problem import Moment, Problem, Transform, evaluate, evaluate_terms, exact
from jaxpricer.models.volatility import Move, Volatility
from jaxpricer.node import CORRELATION, NON_NEGATIVE, Values, number
from jaxpricer.numerics import quadrature, riccati
from jaxpricer.numerics.control import chain
from jaxpricer.numerics.special import as_complex, decay_integral, reciprocal


class SchobelZhu(Volatility):
    """`dy = kappa (theta - y) dt + sigma dW` from `vol0`; the index's volatility is `scale * y`.

    `rho` is the correlation with the index. All but `vol0` may be `Piecewise`. Schöbel and Zhu (1999).

    >>> SchobelZhu(vol0=0.2, kappa=4.0, theta=0.2, sigma=0.1, rho=-0.5).kind
    'schobel_zhu'
    """

    kind: ClassVar[str] = "schobel_zhu"
    vol0: Values = number(NON_NEGATIVE)
    kappa: Values = number(NON_NEGATIVE, piecewise=True)
    theta: Values = number(NON_NEGATIVE, piecewise=True)
    sigma: Values = number(NON_NEGATIVE, piecewise=True)
    rho: Values = number(CORRELATION, piecewise=True)
    scale: Values = number(NON_NEGATIVE, piecewise=True, default=None)

    def _transform(self, problem: Problem) -> Transform:
        clock, rule = problem.clock, quadrature.gauss(problem.nodes)
        _, p1, q0 = problem.coefficients(clock.times(rule.nodes))
        numbers = [clock.on(self.kappa), clock.on(self.theta), clock.on(self.sigma), clock.length]
        fractions = np.append(rule.nodes, 1.0)[:, None, None]

        def solve(s: Array) -> Moment:
            def advance(state: tuple[Moment, Array, Array], segment: Any) -> tuple[Moment, Array, Array]:
                (total, c, d), (values, p2, q1, p1, q0) = state, segment
                kappa, theta, sigma, length = (value[None, :, None] for value in values)
                b1 = as_complex(sigma) * evaluate(q1, s)[None] - as_complex(kappa)
                start = d[None] if len(clock.end) > 1 else None
                step = riccati.step(2 * sigma**2, 2 * b1, evaluate(p2, s)[None], start, length * fractions)
                b0, sigma, h = as_complex(kappa * theta), as_complex(sigma), as_complex(length)
                b0 += sigma * evaluate_terms(q0, s)
                forcing = 2 * b0 * step.value[:-1] + evaluate_terms(p1, s)
                # `damping * C` has a constant coefficient. One rate must serve the segment, so restate `damping`.
                rate = step.rate[-1]
                damping = step.damping * _nearly_one((step.rate - rate[None]) * h * fractions.astype(complex))
                inside, last = quadrature.relax(rate * h[0], h * damping[:-1] * forcing, c)
                inside = inside * reciprocal(damping[:-1])
                area, error = rule.integrate(h * inside * (b0 + sigma**2 / 2 * inside))
                total = total._replace(
                    log=total.log + area + sigma[0] ** 2 * step.integral[-1],
                    error=total.error + error,
                    exploded=total.exploded | step.exploded[-1],
                )
                return total, last * reciprocal(damping[-1]), step.value[-1]

            zero = jnp.zeros_like(s)
            segments = numbers, problem.p2, problem.q1, p1, q0
            total, c, d = chain(advance, (exact(zero), zero, zero), segments, reverse=True)
            return total._replace(log=total.log + as_complex(self.vol0) * (c + as_complex(self.vol0) * d))

        def mean_square(state: tuple[Array, Array, Array], segment: Any) -> tuple[Array, Array, Array]:
            (mean, spread, total), ((kappa, theta, sigma, length), p2) = state, segment
            average = theta * length + (mean - theta) * decay_integral(kappa, length)
            grown = spread * jnp.exp(-2 * kappa * length) + sigma**2 * decay_integral(2 * kappa, length)
            square = average**2 / jnp.maximum(length, 1e-300) + (spread + grown) / 2 * length
            return theta + (mean - theta) * jnp.exp(-kappa * length), grown, total + p2 * square[:, None]

        zero = jnp.zeros_like(clock.end[0])
        start = lax.stop_gradient(zero + self.vol0), zero, jnp.zeros_like(problem.p2[0])
        rough = chain(mean_square, start, lax.stop_gradient((numbers, problem.p2)))[2]
        normal = problem.integrate(problem.coefficients(clock.times(problem.rule.nodes)).p0)
        return problem.transform(solve, normal, rough)

    def _bumped(self, bump: Values) -> Self:
        return self._with(vol0=self.vol0 + bump)

    def _start(self) -> Values:
        return self.vol0

    def _move(self, state: Array, normal: Array, dt: Array, loading: Array, scheme: str) -> Move:
        """The exact mean and variance for `y`; its integrals are taken on the straight line to the new value."""
        drift = (self.theta - state) * self.kappa * decay_integral(self.kappa, dt)
        spread = self.sigma * jnp.sqrt(decay_integral(2 * self.kappa, dt))
        middle, root = state + drift / 2, jnp.sqrt(dt)
        mean = middle + spread * normal / 2
        wiggle = (drift**2 + 3 * spread**2) / 12
        shock = root * (middle * normal + spread * (normal**2 - 1) / 2)
        # The exponent is quadratic in the normal, so its expectation is known.
        pull = loading * root
        linear, square = pull * middle * (1 - pull * spread / 2), pull * spread * (1 - pull * spread / 4)
        constant = -pull * spread / 2 - pull**2 * (middle**2 + wiggle) / 2
        compensator = constant + linear**2 / (2 * (1 - square)) - jnp.log1p(-square) / 2
        return Move(state + drift + spread * normal, mean * dt, (mean**2 + wiggle) * dt, shock, compensator)


def _nearly_one(exponent: Array) -> Array:
    """`exp` of the difference between two ways of splitting off a rate, which is below 0.004."""
    return 1 + exponent * (1 + exponent / 2 * (1 + exponent / 3 * (1 + exponent / 4)))
