"""Parameters that are constant between knots in time."""

from __future__ import annotations

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import number, static
from jaxpricer.core.node import Node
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


class Piecewise(Pieces):
    """A parameter that is `values[i]` up to `until[i]` years, and its last value from then on.

    The knots are structure, like an array's shape: new values compile nothing, and new knots compile once.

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


def knots_of(tree: object) -> np.ndarray:
    """The times at which any parameter in the tree changes."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, Pieces))
    return np.unique([knot for leaf in leaves if isinstance(leaf, Pieces) for knot in leaf.until])


def piece_at(until: tuple[float, ...], time: Values | float) -> Values:
    """The number of the piece that holds each time."""
    return namespace(time).asarray(sum((knot < time for knot in until), np.zeros(np.shape(time), int)))


def value_at(parameter: TimeDependent, time: Values | float) -> Array:
    """A parameter's value at these times."""
    xp = namespace(parameter, time)
    if not isinstance(parameter, Piecewise):
        return xp.broadcast_to(parameter, np.shape(time))
    return xp.asarray(parameter.values)[piece_at(parameter.until, time)]


def on_pieces(parameter: TimeDependent, knots: np.ndarray, piece: Values) -> Array:
    """A parameter's value on the numbered pieces between `knots`, which include its own."""
    if not isinstance(parameter, Piecewise):
        return jnp.broadcast_to(jnp.asarray(parameter), np.shape(piece))
    return jnp.asarray(value_at(parameter, np.append(knots, np.inf)))[piece]
