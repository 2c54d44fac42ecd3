"""Heston's volatility: the affine solution, its approximations for correlated rates, and the way to the exact one."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.models import heston_pde
from jaxpricer.models.problem import Moment, Problem, Terms, Transform, evaluate, evaluate_terms, exact, scaled
from jaxpricer.models.variance import Variance
from jaxpricer.models.volatility import Volatility
from jaxpricer.node import CORRELATION, NON_NEGATIVE, Values, number
from jaxpricer.numerics import riccati
from jaxpricer.numerics.control import chain
from jaxpricer.numerics.special import as_complex, decay_integral, times


class Heston(Variance, Volatility):
    """`dv = kappa (theta - v) dt + sigma sqrt(v) dW` from `v0`; the index's volatility is `scale * sqrt(v)`.

    `v0` and `theta` are variances, and `rho` is the correlation with the index. All but `v0` may be `Piecewise`.
    Heston (1993).

    >>> Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7).kind
    'heston'
    """

    kind: ClassVar[str] = "heston"
    rho: Values = number(CORRELATION, piecewise=True)
    scale: Values = number(NON_NEGATIVE, piecewise=True, default=None)

    def _needs_pde(self) -> bool:
        return True

    def _transform(self, problem: Problem) -> Transform:
        approximation, when = problem.resolution.approximation, problem.clock.times(problem.rule.nodes)
        _, p1, q0 = problem.coefficients(when)
        if not p1 and not q0:
            return frozen(self, problem, None)
        if approximation == "h1hw":
            nodes = problem.resolution.nodes
            return frozen(self, problem, self._mean_root(when, nodes + 4), 1e-8 * math.exp((32 - nodes) / 6))
        proxy = _proxy(self, problem, self._spread(when).rough_root)
        if approximation == "proxy":
            return proxy
        uncorrelated = frozen(self, problem, None)
        return dataclasses.replace(proxy, correct=heston_pde.corrector(self, problem, uncorrelated, proxy))


def frozen(variance: Variance, problem: Problem, level: Array | None, level_error: float = 0.0) -> Transform:
    """The transform with `level`, given at the rule's nodes, in place of `sqrt(v)` beside `p1` and `q0`.

    With `E[sqrt v]` this is the H1-HW approximation of Grzelak and Oosterlee (2011). None leaves both terms out.
    """
    p0, p1, q0 = problem.coefficients(problem.clock.times(problem.rule.nodes))
    normal, rough = problem.integrate(p0), _rough(variance, problem)
    if level is None:
        return problem.transform(_affine(variance, problem, []), normal, rough)
    cross = problem.integrate(scaled(p1, level))
    solve = _affine(variance, problem, scaled(q0, level))
    error = normal[1] + cross[1] + level_error * abs(lax.stop_gradient(cross[0]))
    return problem.transform(solve, (normal[0] + cross[0], error), rough, shortfall=cross[0])


def _proxy(variance: Variance, problem: Problem, level: Array) -> Transform:
    """H1-HW without `q0`, where a negative normal variance shrinks the Heston part instead. It is a distribution."""
    p0, p1, _ = problem.coefficients(problem.clock.times(problem.rule.nodes))
    normal = problem.integrate(p0 + scaled(p1, level))[0]
    rough, solve = _rough(variance, problem), _affine(variance, problem, [])
    excess = jnp.maximum(jnp.minimum(normal[:, 2:], 0) / (rough[:, 2:] + 1e-100), -0.98)

    def shrunk(s: Array) -> Moment:
        moment = solve(s)
        return moment._replace(log=times(moment.log, 1 + excess))

    return problem.transform(shrunk, (normal - excess * rough, jnp.zeros_like(normal)), (1 + excess) * rough)


def _rough(variance: Variance, problem: Problem) -> Array:
    """The integral of `p2 E[v]`."""
    clock = problem.clock
    theta, begin = clock.on(variance.theta), variance._spread(clock.end - clock.length).mean
    area = theta * clock.length + (begin - theta) * decay_integral(clock.on(variance.kappa), clock.length)
    return (problem.p2 * area[..., None]).sum(0)


def _affine(variance: Variance, problem: Problem, drift: Terms) -> Callable[[Array], Moment]:
    """`A + D v0`, where the variance has the extra drift `sigma * drift`."""
    clock, rule = problem.clock, problem.rule
    numbers = clock.on(variance.kappa), clock.on(variance.theta), clock.on(variance.sigma), clock.length
    fractions = np.append(rule.nodes if drift else [], 1.0)[:, None, None]

    def solve(s: Array) -> Moment:
        def advance(state: tuple[Moment, Array], segment: Any) -> tuple[Moment, Array]:
            (total, d), (values, p2, q1, drift) = state, segment
            kappa, theta, sigma, length = (value[None, :, None] for value in values)
            b = times(evaluate(q1, s)[None], sigma) - as_complex(kappa)
            start = d[None] if len(clock.end) > 1 else None
            step = riccati.step(sigma**2 / 2, b, evaluate(p2, s)[None], start, length * fractions)
            log, error = total.log + times(step.integral, kappa * theta)[-1], total.error
            if drift:
                area, miss = rule.integrate(times(evaluate_terms(drift, s) * step.value[:-1], sigma * length))
                log, error = log + area, error + lax.stop_gradient(miss)
            return Moment(log, error, total.exploded | step.exploded[-1], total.slack), step.value[-1]

        zero = jnp.zeros_like(s)
        total, d = chain(advance, (exact(zero), zero), (numbers, problem.p2, problem.q1, drift), reverse=True)
        return total._replace(log=total.log + times(d, variance.v0))

    return solve
