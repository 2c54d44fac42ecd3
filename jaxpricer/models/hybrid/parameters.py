"""The hybrid model's parameters, which its transform and its simulated step both read."""

from __future__ import annotations

from jax import Array

from jaxpricer.core.fields import part
from jaxpricer.core.piecewise import Piecewise
from jaxpricer.core.types import namespace
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.jumps import Jumps
from jaxpricer.models.leverage import Leverage
from jaxpricer.models.volatility import Volatility


class HybridParameters(FactorModel):
    """The fields of `Hybrid`, and the correlation matrix that they imply."""

    volatility: Volatility = part(Volatility)
    jumps: Jumps | None = part(Jumps, default=None)
    leverage: Leverage | None = part(Leverage, default=None)

    @property
    def brownian_motions(self) -> list[str]:
        return ["index", "vol", *self.factors]

    @property
    def has_correlated_rates(self) -> bool:
        """Whether a rate is correlated with the index or its volatility: by structure, whatever the value."""
        return self.correlation.mentions("index") or self.correlation.mentions("vol")

    def correlation_matrices(self) -> Array:
        """The matrix on each piece of `rho`, for each of a stack of models."""
        rho = self.volatility.index_correlation
        by_piece = namespace(rho).moveaxis(rho.values, -1, 0) if isinstance(rho, Piecewise) else rho
        size = len(self.brownian_motions)
        return self.correlation.matrix(self.brownian_motions, by_piece).reshape(-1, size, size)
