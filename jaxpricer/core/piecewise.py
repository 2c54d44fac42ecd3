"""Parameters that are constant between knots in time."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import number, static
from jaxpricer.core.node import Node, with_fields
from jaxpricer.core.ranges import POSITIVE, as_numbers, check_increasing, check_length
from jaxpricer.core.types import ArrayLike, Numbers, Times, Values, is_traced, namespace


class Pieces(Node):
    """Anything that changes at knots in time, on which a simulation's steps must end."""

    until: Times = static()

    def check(self) -> None:
        if is_traced(self.until):
            raise InputError("until is traced, but knots must be concrete")
        knots = as_numbers("until", self.until, POSITIVE)
        if np.shape(knots) != (0,):
            check_increasing("until", knots)
        self._store("until", tuple(knots.tolist()))

    def _knots(self) -> Values:
        return np.array(self.until, float)


class TracedPieces(Pieces):
    """What stands for `Pieces` inside a kernel. Its `until` are places in `all_knots`."""

    all_knots: Array

    def _knots(self) -> Values:
        return jnp.asarray(self.all_knots)[np.array(self.until, int)]


class Piecewise(Pieces):
    """A parameter that is `values[i]` up to `until[i]` years, and its last value from then on.

    An eager call compiles nothing for new values, nor for new knots that are as many as before. To `jax.jit` the knots
    are structure, like an array's shape.

    Args:
        until: The knots, in years, increasing. A knot belongs to the piece that it ends.
        values: One more value than there are knots, in the parameter's own unit.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Constant(sigma=jp.Piecewise(until=[1.0, 5.0], values=[0.3, 0.2, 0.15]))
        Constant(sigma=Piecewise(until=[1.0, 5.0], values=[0.3, 0.2, 0.15]))
    """

    values: Numbers = number(is_list=True)

    def check(self) -> None:
        super().check()
        check_length("values", self.values, len(self.until) + 1, "one more than until")


TimeDependent: TypeAlias = ArrayLike | Piecewise


def knots_of(tree: object) -> Values:
    """The times at which any parameter in the tree changes."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, Pieces))
    pieces = [leaf for leaf in leaves if isinstance(leaf, Pieces)]
    until = np.unique([knot for each in pieces for knot in each.until])
    if len(until) and isinstance(pieces[0], TracedPieces):
        return with_fields(pieces[0], until=until)._knots()
    return until


def piece_at(knots: Values, time: Values | float) -> Values:
    """The number of the piece that holds each time."""
    xp = namespace(knots, time)
    return (xp.expand_dims(knots, tuple(range(np.ndim(time)))) < xp.asarray(time)[..., None]).sum(-1)


def value_at(parameter: TimeDependent, time: Values | float) -> Array:
    """A parameter's value at these times."""
    xp = namespace(parameter, time)
    if not isinstance(parameter, Piecewise):
        return xp.broadcast_to(parameter, np.shape(time))
    return xp.asarray(parameter.values)[piece_at(parameter._knots(), time)]


def on_pieces(parameter: TimeDependent, knots: Values, piece: Values) -> Array:
    """A parameter's value on the numbered pieces between `knots`, which include its own."""
    if not isinstance(parameter, Piecewise):
        return jnp.broadcast_to(jnp.asarray(parameter), np.shape(piece))
    if len(knots) == len(parameter.until):
        return jnp.asarray(parameter.values)[piece]
    return jnp.asarray(value_at(parameter, namespace(knots).append(knots, np.inf)))[piece]


def with_values(parameter: TimeDependent, change: Callable[[Array], Array]) -> TimeDependent:
    """The parameter with each of its values changed, on the same knots."""
    if isinstance(parameter, Piecewise):
        return with_fields(parameter, values=change(parameter.values))
    return change(parameter)  # type: ignore[arg-type]
