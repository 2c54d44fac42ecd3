"""Moments of `sqrt(v)`, from the variance's Laplace transform `L(x) = E[exp(-x v)]`:

    E[sqrt v] = integral over x of (1 - L(x)) x^(-3/2) / (2 sqrt pi)

The usual fit `a + b exp(-ct)` is NaN on ordinary inputs, and JAX's `hyp1f1` is wrong for large arguments.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.models.volatility.variance.moments import Piece, moments, pieces_of
from jaxpricer.models.volatility.variance.process import Variance
from jaxpricer.numerics import loops, special
from jaxpricer.numerics.pointwise import pointwise
from jaxpricer.numerics.quadrature import along_first_axis
from jaxpricer.numerics.special import decay_integral, log1p_ratio, reciprocal
from jaxpricer.runtime.fusion import materialise

_LARGEST_LOG = 50.0  # of a complex `L`, which must stay finite even where it is of no use


class LaplaceRule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    left_weight: float
    """For the nodes to the left, where the integrand is linear in `x`."""

    @classmethod
    def trapezoid(cls, size: int, first: float, last: float, centre: float, steepness: float) -> Self:
        """In `t`, where `log x = centre + steepness sinh t`. The last node stands for those to its right too."""
        step = (last - first) / (size - 1)
        t = first + step * np.arange(-size, 2 * size)
        nodes = np.exp(centre + steepness * np.sinh(np.clip(t, -6, 5.5)))
        left, own, right = np.split(step * steepness * np.cosh(t) / np.sqrt(4 * np.pi * nodes), 3)
        own[-1] += right.sum()
        return cls(nodes[size : 2 * size], own, float(left @ nodes[:size]))


ROUGH_RULE = LaplaceRule.trapezoid(8, first=-2.0, last=2.6, centre=1.0, steepness=1.5)
"""Fitted to the hypergeometric form, which it meets to 3e-4 with complex parameters."""


class Transition(NamedTuple):
    """A square-root variance's passage through a span of time with constant parameters. It may be complex.

    From the value `v`, `L(x)` at the end is `(1 + scale x)^(-gained / scale) exp(-kept v x / (1 + scale x))`.
    """

    gained: Array
    scale: Array
    kept: Array


class RootMoments(NamedTuple):
    """Each lacks the share of the rule's nodes to the left, which is `left_weight` times that moment of `v`."""

    mean: Array
    covariance: Array
    """With `v`."""


class _Exponent(NamedTuple):
    """`-log L` is `constant + x v`. The slopes are in the `x` at the end."""

    x: Array
    x_slope: Array
    constant: Array
    constant_slope: Array


def root_moments(v0: Array, transitions: Transition, mean: Array, rule: LaplaceRule) -> RootMoments:
    """After the transitions along the first axis, in a unit in which `v` is about 1 and its `mean` is given."""

    def retreat(later: _Exponent, transition: Transition) -> _Exponent:
        gained, scale, kept = (field[None] for field in transition)
        shrink = reciprocal(1 + scale * later.x)
        return _Exponent(
            x=later.x * kept * shrink,
            x_slope=later.x_slope * kept * shrink * shrink,
            constant=later.constant + gained * later.x * log1p_ratio(scale * later.x),
            constant_slope=later.constant_slope + gained * later.x_slope * shrink,
        )

    x = jnp.broadcast_to(rule.nodes[:, None].astype(v0.dtype), (len(rule.nodes), len(v0)))
    zero = jnp.zeros_like(x)
    today = loops.fold(retreat, _Exponent(x, zero + 1, zero, zero), transitions, reverse=True)
    exponent = today.constant + today.x * v0[None]
    laplace = special.exp(-materialise(jnp.where(exponent.real < -_LARGEST_LOG, -_LARGEST_LOG, exponent)))
    tilted_mean = today.constant_slope + today.x_slope * v0[None]
    return RootMoments(
        mean=along_first_axis(rule.weights, 1 - laplace),
        covariance=along_first_axis(rule.weights, laplace * (mean[None] - tilted_mean)),
    )


def mean_root(variance: Variance, time: Array, nodes: int) -> Array:
    """`E[sqrt v]` under the pricing measure."""
    first = -(1.84 + nodes / 64)  # the span grows with the number of nodes
    rule = LaplaceRule.trapezoid(nodes, first, first + 4.83 + nodes / 40, centre=0.5, steepness=2.5)
    known = moments(variance, time)
    unit = lax.stop_gradient(known.mean + 2 * known.scale + 1e-30)
    pieces = Piece._make(field[:, None] for field in pieces_of(variance))
    spent = pieces.time_spent(time.reshape(1, -1))
    elapsed = decay_integral(pieces.kappa, spent) / unit.reshape(1, -1)
    transitions = Transition(
        gained=pieces.kappa * pieces.theta * elapsed,
        scale=pieces.sigma**2 / 2 * elapsed,
        kept=jnp.exp(-pieces.kappa * spent),
    )

    def in_unit(v0: Array, mean: Array, *transition: Array) -> Array:
        roots = root_moments(v0, Transition(*transition), mean, rule)
        return roots.mean + rule.left_weight * mean

    scaled = pointwise(in_unit)(variance.v0 / unit.ravel(), (known.mean / unit).ravel(), *transitions)
    return jnp.sqrt(unit) * scaled.reshape(time.shape)


def mean_root_error(nodes: int) -> float:
    """The relative error of `mean_root`, as measured against the hypergeometric form: e for every six nodes."""
    return 1e-8 * float(np.exp((36 - nodes) / 6))
