"""The hybrid model's parameters, which its transform and its simulated step both read."""

from __future__ import annotations

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import part
from jaxpricer.core.piecewise import Piecewise
from jaxpricer.core.types import is_traced, namespace
from jaxpricer.models.dividends import Dividends
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.jumps import Jumps
from jaxpricer.models.leverage import Leverage
from jaxpricer.models.model import dividends_of
from jaxpricer.models.volatility import Volatility


class HybridParameters(FactorModel):
    """The fields of `Hybrid`, and the correlation matrix that they imply."""

    volatility: Volatility = part(Volatility)
    jumps: Jumps | None = part(Jumps, default=None)
    leverage: Leverage | None = part(Leverage, default=None)
    dividends: Dividends | None = part(Dividends, default=None)

    def check(self) -> None:
        super().check()
        dividends = dividends_of(self)
        is_stack = any(np.ndim(each) for each in jax.tree.leaves([self.spot, self.domestic.rate, self.foreign.rate]))
        if dividends is None or is_traced(self) or is_stack or dividends.times.ndim > 1:
            return
        owed = np.sum(dividends.present_values(self.log_carry), -1)
        if np.any(owed >= self.spot):
            raise InputError(
                f"dividends.cash is worth {np.max(owed):.6g} today, but must be less than the spot, {self.spot:.6g}; "
                "check its unit, or give the far ones as proportional"
            )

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
