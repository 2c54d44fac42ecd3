"""A value and its derivatives in today's state, interpolated from the solution on the nodes."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.core.types import Values, namespace
from jaxpricer.engines.grid.domain import Domain
from jaxpricer.engines.grid.equation import Equation

_ROUNDING = 1e-13


class Reading(NamedTuple):
    value: Array
    below: Array
    above: Array
    """These two are the values a little to each side of today's state."""
    deviation: Array
    boundary_nearness: Array
    """One over the cells to a boundary of exercise, if that lies between those two sides; and otherwise 0."""
    delta: Array
    gamma: Array
    vanna: Array
    volga: Array
    """These two are 0 where the volatility is not a state."""

    @classmethod
    def of(cls, stacked: Values) -> Self:
        return cls._make(stacked[..., number] for number in range(READINGS))

    def stacked(self) -> Array:
        return namespace(self).stack(self, -1)


READINGS = len(Reading._fields)


def read(equation: Equation, domain: Domain, expiry: Array, values: Array, floor: Array | None) -> Reading:
    """`floor` is the value of exercise today, if there is such a right."""
    model = equation.model
    layout = equation.layout
    outline = equation.outline
    today = equation.today()
    values *= jnp.where(outline.is_european, jnp.exp(model.domestic.log_discount(expiry)), 1.0)
    places = today[0] + domain.probe * jnp.array([0.0, -1.0, 1.0])

    def along_first_axis(values: Array, floor: Array) -> Array:
        """Of shape (places, derivatives)."""
        return jax.vmap(functools.partial(_interpolated, equation, values, floor))(places)

    if floor is None:
        found = jnp.tensordot(jax.vmap(functools.partial(_weights, equation))(places), values, 1)
    else:
        columns = jax.tree.map(lambda each: each.reshape(len(each), -1), (values, floor))
        found = jax.vmap(along_first_axis, 1, 2)(*columns).reshape(len(places), 3, *values.shape[1:])
    for number in reversed(range(1 + layout.has_volatility, len(today))):
        found = found @ equation.weights(number, today[number])
    if layout.has_volatility:

        def raised(bump: Array) -> Array:
            return equation.weights(1, equation._replace(model=model.with_volatility_raised(bump)).today()[1])

        found = found @ _with_two_derivatives(raised, jnp.zeros(())).T
    else:
        found = jnp.pad(found[..., None], ((0, 0), (0, 0), (0, 2)))
    spot = model.spot_or_one
    if layout.has_index:
        is_over = outline.ends_at_barriers & ((spot <= outline.lower) | (spot >= outline.upper))
        found = jnp.where(is_over, jnp.pad(jnp.full((3, 1, 1), outline.rebate), ((0, 0), (0, 2), (0, 2))), found)
    else:
        found = jnp.pad(found[:, :1], ((0, 0), (0, 2), (0, 0)))
    here, below, above = found
    return Reading(
        value=here[0, 0],
        below=below[0, 0],
        above=above[0, 0],
        deviation=domain.deviation,
        boundary_nearness=jnp.zeros(()) if floor is None else _boundary_nearness(equation, domain, values, floor),
        delta=here[1, 0] / spot,
        gamma=(here[2, 0] - here[1, 0]) / spot**2,
        vanna=here[1, 1] / spot,
        volga=here[0, 2],
    )


def _is_exercised(values: Array, floor: Array) -> Array:
    return (values - floor <= _ROUNDING * floor) & (floor > 0)


def _boundary_nearness(equation: Equation, domain: Domain, values: Array, floor: Array) -> Array:
    today = equation.today()
    share = _is_exercised(values, floor) * 1.0
    for number in reversed(range(1, len(today))):
        share = share @ equation.weights(number, today[number])
    is_near = abs(equation.axes[0].nodes - today[0]) <= domain.probe
    cells = abs(jnp.arange(len(share)) - (equation.axes[0].nodes <= today[0]).sum() + 0.5)
    to_exercise, to_holding = (jnp.where(is_near & side, cells, jnp.inf).min() for side in (share > 0.5, share <= 0.5))
    return 1 / jnp.maximum(to_exercise, to_holding)


def _weights(equation: Equation, place: Array) -> Array:
    return _with_two_derivatives(functools.partial(equation.weights, 0), place)


def _interpolated(equation: Equation, values: Array, floor: Array, place: Array) -> Array:
    """Gamma jumps at the boundary of exercise, so the excess over the floor is taken only from nodes past that."""
    axis = equation.axes[0]
    size = equation.stencil_size(0)
    excess = values - floor
    number = jnp.arange(len(values))
    is_exercised = _is_exercised(values, floor) & (number <= axis.intervals)
    next_node = (axis.nodes <= place).sum()
    last_below = jnp.where(is_exercised & (number < next_node), number, -1).max()
    first_above = jnp.where(is_exercised & (number >= next_node), number, axis.intervals + 1).min()
    first = jnp.minimum(jnp.maximum(axis.window(place, size), last_below + 1), first_above - size)
    first = jnp.clip(first, 0, axis.intervals + 1 - size)
    found = _with_two_derivatives(lambda place: axis.weights(place, first, size), place) @ excess
    # Within the cell that holds the boundary, the excess has its least value there.
    is_past_lower = (last_below < next_node - 1) | (found[1] > 0)
    is_past_upper = (first_above > next_node) | (found[1] < 0)
    return _weights(equation, place) @ floor + jnp.where(is_past_lower & is_past_upper, found, 0.0)


def _with_two_derivatives(function: Callable[[Array], Array], x: Array) -> Array:
    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
    return jnp.stack([value, slope, curvature])
