"""Transforms of the form `exp(A + D v)`: exact without `p1` and `q0`, and otherwise approximate."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.models.transform import Moment, Problem, Transform
from jaxpricer.models.transform.polynomials import Term, evaluate, evaluate_terms, multiply, scale_terms
from jaxpricer.models.volatility.segment import Process, Segment
from jaxpricer.models.volatility.variance.moments import moments
from jaxpricer.models.volatility.variance.process import Variance
from jaxpricer.numerics import loops, riccati
from jaxpricer.numerics.quadrature import Integral
from jaxpricer.numerics.special import as_complex, decay_integral, scale_by

_MOST_SHRINKAGE = 0.98
_NEGLIGIBLE_LOG = 1e-100


def uncorrelated_transform(variance: Variance, problem: Problem) -> Transform:
    """With `p1` and `q0` left out, as they are when the rates are independent of the index and the variance."""
    normal_part = problem.integrate(problem.coefficients(problem.node_times).p0)
    return problem.transform(normal_part, _affine_part(variance, problem, []), _mean_part(variance, problem))


def frozen_transform(variance: Variance, problem: Problem, level: Array, level_error: float = 0.0) -> Transform:
    """With `level`, given at the problem's nodes, in place of `sqrt(v)` beside `p1` and `q0`.

    With `E[sqrt v]` this is the H1-HW approximation of Grzelak and Oosterlee (2011).
    """
    p0, p1, q0 = problem.coefficients(problem.node_times)
    rates = problem.integrate(p0)
    cross = problem.integrate(scale_terms(p1, level))
    error = rates.error + cross.error + level_error * abs(lax.stop_gradient(cross.value))
    affine_part = _affine_part(variance, problem, scale_terms(q0, level))
    normal_part = Integral(rates.value + cross.value, error)
    return problem.transform(normal_part, affine_part, _mean_part(variance, problem), shortfall=cross.value)


def proxy_transform(variance: Variance, problem: Problem) -> Transform:
    """A rough H1-HW without `q0`, in which a negative normal variance shrinks the affine part instead.

    That makes it the transform of a distribution, so it cannot diverge.
    """
    p0, p1, _ = problem.coefficients(problem.node_times)
    level = moments(variance, problem.node_times).rough_mean_root
    normal = problem.integrate(p0 + scale_terms(p1, level)).value
    mean_part = _mean_part(variance, problem)
    affine_part = _affine_part(variance, problem, [])
    change = jnp.maximum(jnp.minimum(normal[:, 2:], 0) / (mean_part[:, 2:] + 1e-100), -_MOST_SHRINKAGE)

    def shrunk(s: Array) -> Moment:
        moment = affine_part(s)
        return moment._replace(log=scale_by(moment.log, 1 + change))

    normal_part = Integral(normal - change * mean_part, jnp.zeros_like(normal))
    return problem.transform(normal_part, shrunk, (1 + change) * mean_part)


def ceiling_transform(variance: Variance, problem: Problem) -> Transform:
    """An upper estimate of the true transform's modulus, for real and complex `s`. It has no derivatives.

    Far from `s = 0` the paths that matter have another variance than the usual, as the affine part shows. The
    covariances with the rates go as its root.
    """
    p0, p1, q0 = problem.coefficients(problem.node_times)
    level = moments(variance, problem.node_times).rough_mean_root
    through_variance = [Term(term.weight, multiply(term.polynomial, problem.q1)) for term in q0]
    rates, with_index, with_variance, mean_part = lax.stop_gradient(
        (
            problem.integrate(p0),
            problem.integrate(scale_terms(p1, level)).value,
            problem.integrate(scale_terms(through_variance, level)).value,
            _mean_part(variance, problem),
        )
    )
    affine_part = _affine_part(variance, problem, [])

    def raised(s: Array) -> Moment:
        moment = lax.stop_gradient(affine_part(s))
        log = moment.log.real
        usual = abs(evaluate(mean_part, s).real) + _NEGLIGIBLE_LOG
        cross = jnp.maximum(evaluate(with_index, s).real, 0) + abs(evaluate(with_variance, s).real)
        most = _MOST_SHRINKAGE * abs(log + evaluate(rates.value, s).real)
        return moment._replace(log=as_complex(log + jnp.minimum(cross * jnp.sqrt(abs(log) / usual), most)))

    return problem.transform(rates, raised, mean_part)


def _mean_part(variance: Variance, problem: Problem) -> Array:
    """The integral of `p2 E[v]`."""
    kappa, theta, _, length = Process.on(problem.clock, variance)
    at_beginning = moments(variance, problem.clock.end - length).mean
    area = theta * length + (at_beginning - theta) * decay_integral(kappa, length)
    return (problem.p2 * area[..., None]).sum(0)


def linear_coefficient(segment: Segment, s: Array) -> Array:
    """`sigma q1 - kappa`."""
    process = segment.process.by_node_and_frequency()
    return scale_by(evaluate(segment.q1, s)[None], process.sigma) - as_complex(process.kappa)


def solve_riccati(segment: Segment, s: Array, later: Array | None, fractions: Values) -> riccati.Step:
    """`D' = p2 + (sigma q1 - kappa) D + sigma^2 D^2 / 2`, these fractions of the segment back from `later`, or 0."""
    process = segment.process.by_node_and_frequency()
    return riccati.step(
        process.sigma**2 / 2,
        linear_coefficient(segment, s),
        evaluate(segment.p2, s)[None],
        None if later is None else later[None],
        process.length * fractions[:, None, None],
        process.length,
    )


def _affine_part(variance: Variance, problem: Problem, drift: list[Term]) -> Callable[[Array], Moment]:
    """`A + D v0`, where the variance has the extra drift `sigma * drift`."""
    segments = Segment(Process.on(problem.clock, variance), problem.p2, problem.q1, p1=[], q0=drift)
    fractions = np.append(problem.rule.nodes if drift else [], 1.0)

    def solve(s: Array) -> Moment:
        def retreat(later: tuple[Moment, Array], segment: Segment) -> tuple[Moment, Array]:
            a, later_d = later
            kappa, theta, sigma, length = segment.process.by_node_and_frequency()
            d = solve_riccati(segment, s, later_d if problem.clock.segments > 1 else None, fractions)
            log = a.log + scale_by(d.integral, kappa * theta)[-1]
            error = a.error
            if drift:
                pushed = problem.rule.integrate(scale_by(evaluate_terms(segment.q0, s) * d.value[:-1], sigma * length))
                log += pushed.value
                error += lax.stop_gradient(pushed.error)
            return Moment(log, error, a.exploded | d.exploded[-1], a.rebound), d.value[-1]

        zero = jnp.zeros_like(s)
        a, d = loops.fold(retreat, (Moment.exact(zero), zero), segments, reverse=True)
        return a._replace(log=a.log + scale_by(d, variance.v0))

    return solve
