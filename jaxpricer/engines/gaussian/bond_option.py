"""The time value of an option on a sum of zero-coupon bonds.

Under the expiry's forward measure the factors are normal, and each bond is lognormal in them. Along the direction in
which the sum moves most, the option is Jamshidian's (1989) sum of options on the bonds. Across that direction the sum
hardly moves, so a few of Gauss and Hermite's points do.
"""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import hermite_e

from jaxpricer.numerics import loops
from jaxpricer.numerics.normal import normal_density, upper_tail

_NO_VARIANCE = 1e-30
_NOTHING_LEFT = 1e-13  # of a direction's variance before the others took their share
_NEWTON_STEPS = 4
_FARTHEST = 37.0  # deviations; the density underflows soon after
_PROBES = np.array([-7.0, 7.0])  # beyond which a second root of the sum would not matter
_ROUNDING = 1e-15


class TimeValue(NamedTuple):
    value: Array
    error: Array


def time_value(flows: Array, exposures: Array, covariance: Array, orders: tuple[int, ...]) -> TimeValue:
    """`E[(sum of flows exp(-exposures x - their variance / 2))+]`, less the sum of the flows if that is positive.

    Args:
        flows: Today's value of each bond that is held.
        exposures: A row for each bond, and a column for each factor.
        covariance: Of the factors `x`.
        orders: Of the rule in each direction across the first. Directions beyond these are left out.
    """
    flows = flows * jnp.where(flows.sum() > 0, -1.0, 1.0)  # whichever of the call and the put is out of the money
    orders = orders[: len(covariance) - 1]
    loadings, left_out = _directions(flows, exposures, covariance, 1 + len(orders))
    along = loadings[0]
    across = loadings[1:]
    rule = _tensor_rule(orders)
    at_nodes = flows[None] * jnp.exp(rule.nodes @ across - (loadings**2).sum(0)[None] / 2)

    boundary, root_error = _exercise_boundary(at_nodes, along)
    values = (at_nodes * jnp.exp(along**2 / 2)[None] * upper_tail(boundary[:, None] - along[None])).sum(1)
    deviation = lax.stop_gradient(abs(flows @ along))
    is_certain = deviation**2 < _NO_VARIANCE
    # The rule is exact to twice the degree of the last modes, so its error goes as their square.
    unresolved = ((rule.last_modes @ values) ** 2).sum() + (abs(flows) @ jnp.sqrt(left_out)) ** 2 / 4
    error = unresolved / jnp.where(is_certain, 1.0, deviation) + abs(flows).sum() * (rule.weights @ root_error)
    value = jnp.where(is_certain, 0.0, rule.weights @ values)
    return TimeValue(value, lax.stop_gradient(jnp.where(is_certain, 0.0, error + _ROUNDING * value)))


def _directions(flows: Array, exposures: Array, covariance: Array, count: int) -> tuple[Array, Array]:
    """The loadings of the bonds' logs on independent normals, and each log's variance that those leave out.

    It is Cholesky's method with pivots. The choice of directions does not change the integral, so has no derivative.
    """
    whole = covariance
    weights = lax.stop_gradient(flows @ exposures)
    loadings = []
    for _ in range(count):
        shared = covariance @ weights
        variance = weights @ shared
        is_spent = variance < _NO_VARIANCE + _NOTHING_LEFT * (weights @ whole @ weights)
        shared = jnp.where(is_spent, 0.0, shared * lax.rsqrt(jnp.where(is_spent, 1.0, variance)))
        loadings.append(exposures @ shared)
        covariance = covariance - jnp.outer(shared, shared)
        left = lax.stop_gradient(jnp.maximum(((exposures @ covariance) * exposures).sum(1), 0))
        weights = lax.stop_gradient(exposures[(abs(flows) * left).argmax()])
    return jnp.stack(loadings), left * (count < len(covariance))


def _exercise_boundary(flows: Array, loadings: Array) -> tuple[Array, Array]:
    """For each row, the `z` above which the sum of `flows exp(loadings z)` is positive, and an error for that."""

    def log_ratio(flows: Array, loadings: Array, z: Array) -> tuple[Array, Array]:
        """Of what is received to what is paid, which is nearly linear in `z`; and its slope."""
        terms = flows * jnp.exp(loadings[None] * z[:, None])
        received = jnp.maximum(terms, 0)
        paid = received - terms
        gain = received.sum(1) + _NO_VARIANCE
        loss = paid.sum(1) + _NO_VARIANCE
        return jnp.log(gain / loss), (received @ loadings) / gain - (paid @ loadings) / loss

    def improve(flows: Array, loadings: Array, z: Array) -> Array:
        miss, slope = log_ratio(flows, loadings, z)
        return jnp.clip(z - miss / jnp.maximum(slope, _NO_VARIANCE), -_FARTHEST, _FARTHEST)

    fixed = lax.stop_gradient((flows, loadings))
    rough = loops.count_up(0, _NEWTON_STEPS, lambda _, z: improve(*fixed, z), jnp.zeros(len(flows)))
    miss, slope = log_ratio(*fixed, rough)
    at_probes = fixed[0] @ jnp.exp(fixed[1][:, None] * _PROBES[None])
    has_other_root = (at_probes * (_PROBES[None] - rough[:, None]) < -_ROUNDING).any(1)
    error = jnp.where(has_other_root, 1.0, normal_density(rough) * miss**2 / jnp.maximum(slope, _NO_VARIANCE))
    # The value is stationary in the boundary, so one step that has derivatives makes the second ones right.
    return improve(flows, loadings, rough), error


class _Rule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    last_modes: np.ndarray
    """Takes values to the coefficients of the two highest orthonormal polynomials in each direction."""


@functools.cache
def _tensor_rule(orders: tuple[int, ...]) -> _Rule:
    nodes = np.zeros((1, 0))
    weights = np.ones(1)
    for order in orders:
        points, masses = hermite_e.hermegauss(order)
        nodes = np.column_stack([np.repeat(nodes, order, 0), np.tile(points, len(nodes))])
        weights = np.outer(weights, masses / masses.sum()).ravel()
    last_modes = [
        weights * hermite_e.HermiteE.basis(degree)(points) / math.sqrt(math.factorial(degree))
        for order, points in zip(orders, nodes.T, strict=True)
        for degree in (order - 2, order - 1)
    ]
    return _Rule(nodes, weights, np.reshape(last_modes, (-1, len(weights))))
