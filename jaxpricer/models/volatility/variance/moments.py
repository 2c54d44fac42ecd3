"""What is known of a square-root variance's distribution, with piecewise parameters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.piecewise import knots_of, on_pieces
from jaxpricer.core.types import Values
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
    return Piece(np.append(0.0, knots), np.diff(knots, prepend=0.0, append=1e300), *values)


def moments(variance: Variance, time: Array) -> VarianceMoments:
    def advance(earlier: VarianceMoments, piece: Piece) -> VarianceMoments:
        elapsed = decay_integral(piece.kappa, piece.time_spent(time))
        kept = jnp.maximum(1 - piece.kappa * elapsed, 0)
        gained = piece.kappa * piece.theta * elapsed
        return VarianceMoments(
            mean=earlier.mean * kept + gained,
            variance=earlier.variance * kept**2 + piece.sigma**2 * elapsed * (earlier.mean * kept + gained / 2),
            scale=earlier.scale * kept + piece.sigma**2 * elapsed / 4,
        )

    zero = jnp.zeros_like(time)
    return loops.fold(advance, VarianceMoments(zero + variance.v0, zero, zero), pieces_of(variance))
