"""Every correlation of the market model, from the few that are given.

What the variance leaves unexplained of the forward indices is completed as a Markov chain.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.models.mercurio_moreni.parameters import MarketParameters
from jaxpricer.numerics.special import safe_sqrt


class Triangle(NamedTuple):
    """A given correlation, with those of its two ends to the variance."""

    given: Array
    first: Array
    second: Array

    @property
    def unexplained(self) -> Array:
        return (1 - self.first * self.first) * (1 - self.second * self.second)

    @property
    def determinant(self) -> Array:
        return self.unexplained - (self.given - self.first * self.second) ** 2

    @property
    def partial(self) -> Array:
        """What is left of the given correlation once the variance's part is taken out."""
        return (self.given - self.first * self.second) / jnp.sqrt(self.unexplained + 1e-30)


def triangles(model: MarketParameters) -> list[Triangle]:
    """Each forward index with the next; and then, with `libor`, with the rate that starts at its date."""
    earlier = model.forwards.rho_vol[..., :-1]
    found = [Triangle(model.forwards.rho_previous, earlier, model.forwards.rho_vol[..., 1:])]
    if model.libor is not None:
        found.append(Triangle(model.libor.rho_index, earlier, model.libor.rho_vol[..., 1:]))
    return found


def residual_correlations(model: MarketParameters) -> Array:
    """Among what the variance leaves of the forward indices."""
    order = np.arange(len(model.forwards.times))
    is_later = order[None] > order[:, None]
    links = jnp.pad(triangles(model)[0].partial, (1, 0))
    upper = jnp.cumprod(jnp.where(is_later, links[None], 1.0), 1)
    return jnp.where(is_later, upper, upper.T)


def index_correlations(model: MarketParameters) -> Array:
    return _with_indices(model, model.forwards.rho_vol, residual_correlations(model))


def rate_index_correlations(model: MarketParameters) -> Array:
    """With a row for each rate."""
    assert model.libor is not None
    links = triangles(model)[1].partial
    residual = jnp.pad(links[:, None] * residual_correlations(model)[:-1], ((1, 0), (0, 0)))
    return _with_indices(model, model.libor.rho_vol, residual)


def _with_indices(model: MarketParameters, rho_vol: Array, residual: Array) -> Array:
    own = model.forwards.rho_vol
    return jnp.outer(rho_vol, own) + jnp.outer(safe_sqrt(1 - rho_vol**2), safe_sqrt(1 - own**2)) * residual
