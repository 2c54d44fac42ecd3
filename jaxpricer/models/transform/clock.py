"""Time to expiry, cut into segments on which the parameters and the payoff's exponents are constant."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import TimeDependent, on_pieces, piece_at
from jaxpricer.core.types import Values, namespace


class Dates(NamedTuple):
    """The dates for which a transform is wanted, in years, with an entry for each row."""

    start: Array | None
    """None if the payoff depends on the index at `expiry` alone."""
    expiry: Array
    tilt: Array | float
    """1 if the payoff is multiplied by the index at the start, and otherwise 0."""
    payment: Array | None = None
    """Whose forward measure is meant, if not the expiry's. Only a model that `has_gaussian_rates` is given one."""
    is_delivered: bool = False
    """Whether the underlying is the forward for the payment, as seen at the expiry."""

    @property
    def is_delayed(self) -> bool:
        return self.payment is not None and not self.is_delivered


class Clock(NamedTuple):
    """The time to each row's expiry, cut at the knots and at its start. Later segments may have no length."""

    knots: Values
    end: Array
    length: Array
    piece: Array
    """The number of the piece between knots in which each segment lies."""
    beta: Array
    """The exponent of `z1`, a linear polynomial in `s`, which is zero after the start."""

    @classmethod
    def cut(cls, dates: Dates, knots: Values) -> Self:
        xp = namespace(knots)
        marks = xp.concatenate([np.array([-np.inf]), knots, np.array([np.inf])])[:, None]
        # A date on a knot moves with the piece before it, which is where it goes as time passes.
        edges = jnp.where(dates.expiry[None] <= marks, dates.expiry[None], xp.clip(marks, 0, 1e300))
        piece = jnp.broadcast_to(np.arange(len(knots) + 1)[:, None], edges[1:].shape)
        is_before_start = jnp.zeros(piece.shape)
        if dates.start is not None:
            # The start is one more edge, inside the piece that holds it.
            place = np.arange(len(knots) + 3)[:, None]
            holder = (dates.start[None] > knots[:, None]).sum(0)[None]
            earlier = jnp.pad(edges, ((0, 1), (0, 0)))
            later = jnp.pad(edges, ((1, 0), (0, 0)))
            edges = jnp.where(place <= holder, earlier, jnp.where(place == holder + 1, dates.start[None], later))
            piece = jnp.where(place[:-1] <= holder, place[:-1], place[:-1] - 1)
            is_before_start = (holder >= place[:-1]).astype(float)
        beta = jnp.stack([dates.tilt * is_before_start, -is_before_start], -1)
        return cls(knots, edges[1:], edges[1:] - edges[:-1], piece, beta)

    @classmethod
    def of_sum(cls, times: Array, weights: Array, knots: Values) -> Self:
        """For one row. On each segment the exponent is `s` times the weights of the times that are still to come."""
        marks = jnp.concatenate([times, jnp.where(knots < times[-1], knots, times[-1])])
        order = jnp.argsort(marks, stable=True)
        end = marks[order]
        length = jnp.diff(end, prepend=0.0)
        to_come = jnp.cumsum(jnp.pad(weights, (0, len(knots)))[order][::-1])[::-1]
        piece = jnp.asarray(piece_at(knots, end - length / 2))
        beta = jnp.stack([0 * to_come, to_come - 1], -1)
        return cls(knots, end[:, None], length[:, None], piece[:, None], beta[:, None])

    @property
    def alpha(self) -> Array:
        """The exponent of `z2`, which is `s`."""
        return jnp.broadcast_to(np.array([0.0, 1.0]), self.beta.shape)

    @property
    def segments(self) -> int:
        return len(self.end)

    def on_segments(self, parameter: TimeDependent) -> Array:
        return on_pieces(parameter, self.knots, self.piece)

    def times(self, fractions: Values) -> Array:
        """The calendar times that lie these fractions of each segment before its end."""
        return self.end[:, None] - self.length[:, None] * fractions[None, :, None]
