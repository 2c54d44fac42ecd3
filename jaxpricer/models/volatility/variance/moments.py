"""What is known of a square-root variance's distribution, with piecewise parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of, on_pieces
from jaxpricer.core.types import Values, namespace
from jaxpricer.models.volatility.variance.process import Variance
from jaxpricer.numerics import loops
from jaxpricer.numerics.special import decay_integral, safe_sqrt

_GAMMA_ROOT_FIT = 0.29  # makes `rough_mean_root` right to about 1% for a gamma distribution


class VarianceMoments(NamedTuple):
    mean: Array
    variance: Array
    scale: Array
    """With constant parameters, `v / scale` is non-central chi-squared."""

    @property
    def rough_mean_root(self) -> Array:
        """`E[sqrt v]`, from the mean and the variance alone."""
        return self.mean * safe_sqrt(self.mean / (self.mean**2 + _GAMMA_ROOT_FIT * self.variance + 1e-100))


class Piece(NamedTuple):
    begin: Values
    length: Values
    kappa: Array
    theta: Array
    sigma: Array

    def time_spent(self, until: Array) -> Array:
        since = until - self.begin
        return jnp.where(since <= 0, 0.0, jnp.where(since <= self.length, since, self.length))


def pieces_of(variance: Variance) -> Piece:
    parameters = variance.kappa, variance.theta, variance.sigma
    knots = knots_of(parameters)
    values = [on_pieces(parameter, knots, np.arange(len(knots) + 1)) for parameter in parameters]
    xp = namespace(knots)
    return Piece(xp.append(0.0, knots), xp.diff(knots, prepend=0.0, append=1e300), *values)


def moments(variance: Variance, time: Array) -> VarianceMoments:
    pieces = pieces_of(variance)
    today = VarianceMoments(jnp.asarray(variance.v0), jnp.zeros(()), jnp.zeros(()))
    if len(pieces.begin) == 1:
        piece = Piece._make(field[0] for field in pieces)
        return _advance(today, piece, piece.time_spent(time))

    def through(earlier: VarianceMoments, piece: Piece) -> tuple[VarianceMoments, VarianceMoments]:
        return _advance(earlier, piece, piece.length), earlier

    # The last piece never ends, and nothing is wanted of its end.
    _, at_beginnings = loops.scan(through, today, pieces._replace(length=jnp.append(pieces.length[:-1], 0.0)))
    holder = jnp.searchsorted(pieces.begin[1:], time, method="compare_all")
    earlier, piece = jax.tree.map(lambda field: jnp.take(field, holder, mode="clip"), (at_beginnings, pieces))
    return _advance(earlier, piece, piece.time_spent(time))


def _advance(earlier: VarianceMoments, piece: Piece, time: Values) -> VarianceMoments:
    elapsed = decay_integral(piece.kappa, time)
    kept = jnp.maximum(1 - piece.kappa * elapsed, 0)
    gained = piece.kappa * piece.theta * elapsed
    return VarianceMoments(
        mean=earlier.mean * kept + gained,
        variance=earlier.variance * kept**2 + piece.sigma**2 * elapsed * (earlier.mean * kept + gained / 2),
        scale=earlier.scale * kept + piece.sigma**2 * elapsed / 4,
    )
