"""The PDE's axis in `y = sqrt(v)`: Chebyshev points well to each side of the mean path, drawn downwards by a sinh."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.models.transform import Clock
from jaxpricer.models.volatility.variance import Variance
from jaxpricer.models.volatility.variance.moments import moments
from jaxpricer.numerics import collocation

# The shape. `scripts/stress.py rates` holds these to account.
_ABOVE = 1.2  # times the mean path
_BELOW = 0.85
_DEVIATIONS = 3.5  # beyond those
_LEAST_BOTTOM = 0.03  # of the top; a lower one is taken to 0
_EVEN_UP_TO = 2.0  # times the mean volatility
_NARROW_RATIO = 3.5  # a top below this many times the mean volatility makes the whole grid even
_SWITCH_SHARPNESS = 20


class Axis(NamedTuple):
    """Rules on [0, 1], padded with idle nodes so that those of different sizes can share one computation."""

    nodes: Values
    matrices: Values
    """Those of `Lobatto`, for a grid that starts at 0 and then for one that starts above it."""

    @classmethod
    def of(cls, size: int, padded_size: int) -> Self:
        matrices = np.zeros((2, 3, padded_size + 1, padded_size))
        for place, starts_at_zero in enumerate((True, False)):
            rule = collocation.lobatto(size, is_flat_at_zero=starts_at_zero)
            for padded, matrix in zip(matrices[place], rule[1:], strict=True):
                padded[: len(matrix), :size] = matrix
        return cls(np.pad(rule.nodes, (0, padded_size - size), constant_values=0.5), matrices)


class Grid(NamedTuple):
    """Each row's nodes in `y`, its derivative matrices, and the weights that read off today's value."""

    y: Array
    first: Array
    second: Array
    first_over_y: Array
    today: Array

    @classmethod
    def of(cls, variance: Variance, clock: Clock, axis: Axis) -> Self:
        bottom, top, focus = _extent(variance, clock)
        span = jnp.arcsinh((top - bottom) / focus)
        height = focus * jnp.sinh(span * axis.nodes[None])
        y = bottom + height
        is_raised = bottom[..., None] > 0
        to_series, first, second = (
            jnp.where(is_raised, raised[None], from_zero[None])
            for from_zero, raised in zip(*axis.matrices, strict=True)
        )
        stretch = (span * jnp.sqrt(focus**2 + height**2))[..., None]
        first = first[:, :-1] / stretch
        second = (second[:, :-1] - (span**2 * height)[..., None] * first) / stretch**2
        is_zero = y[..., None] == 0
        first_over_y = jnp.where(is_zero, second, first / jnp.where(is_zero, 1.0, y[..., None]))
        position_today = 2 * jnp.arcsinh((jnp.sqrt(variance.v0 + 1e-12 * top**2) - bottom) / focus) / span - 1
        basis_today = jnp.cos(jnp.arccos(position_today) * np.arange(len(axis.nodes) + 1.0)[None])
        today = (basis_today[..., None] * to_series).sum(1)
        return cls(y, first, second, first_over_y, today)


def _extent(variance: Variance, clock: Clock) -> tuple[Array, Array, Array]:
    """The grid's ends, and the height up to which it is even. None has a derivative."""
    path = moments(lax.stop_gradient(variance), lax.stop_gradient(clock.times(np.linspace(0, 1, 4))))
    level = jnp.sqrt(path.mean)
    deviations = _DEVIATIONS * jnp.sqrt(path.scale)
    top = (_ABOVE * level + deviations).max((0, 1))[:, None] + 1e-5
    lowest = (_BELOW * level - deviations).min((0, 1))[:, None]
    # Where the variance keeps near its mean, an even map keeps high modes from growing as `rho` nears 1.
    usual = level[:, :-1].mean((0, 1))[:, None]  # today's may be soon forgotten
    focus = _EVEN_UP_TO * usual * (1 + (_NARROW_RATIO * usual / top) ** _SWITCH_SHARPNESS) + 0.01 * top
    return jnp.where(lowest > _LEAST_BOTTOM * top, lowest, 0.0), top, focus
