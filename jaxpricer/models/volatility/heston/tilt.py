"""What is left of the problem once the uncorrelated transform, `exp(A + D v)`, is divided out."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.types import Values
from jaxpricer.models.transform import Problem, Transform
from jaxpricer.models.transform.polynomials import evaluate_terms
from jaxpricer.models.transform.sampling import Sampler, sampled_transform
from jaxpricer.models.volatility.segment import Segment
from jaxpricer.models.volatility.variance import Variance, affine
from jaxpricer.numerics import riccati
from jaxpricer.numerics.special import scale_by
from jaxpricer.runtime.fusion import materialise


def corrected_transform(variance: Variance, problem: Problem, ratio: Sampler) -> Transform:
    """The uncorrelated transform, times a ratio."""
    ceiling = affine.ceiling_transform(variance, problem)
    return sampled_transform(ceiling, affine.uncorrelated_transform(variance, problem), ratio)


class Tilt(NamedTuple):
    """The ratio is `E[exp(integral of source y)]`, where `v` has the drift `kappa theta + drift y + drift_slope v`."""

    drift: Array
    drift_slope: Array
    source: Array


def tilt_on(segment: Segment, s: Array, later_d: Array | None, fractions: Values) -> tuple[riccati.Step, Tilt]:
    """These fractions of a segment before its end, where its terms must be given; and `D` there."""
    d = affine.solve_riccati(segment, s, later_d, fractions)
    value = materialise(d.value)
    sigma = segment.process.by_node_and_frequency().sigma
    drift = jnp.broadcast_to(scale_by(evaluate_terms(segment.q0, s), sigma), value.shape)
    drift_slope = affine.linear_coefficient(segment, s) + scale_by(value, sigma**2)
    return d._replace(value=value), Tilt(drift, drift_slope, source=drift * value + evaluate_terms(segment.p1, s))
