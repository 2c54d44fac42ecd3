"""A control variate for simulated smiles: the same model with rates that do not move, which a grid prices."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from calibration.fitting.leverage.on_grid import FINE_LEVELS
from calibration.quotes import Quotes
from jaxpricer import Hybrid, parameters
from jaxpricer.core.piecewise import value_at
from jaxpricer.engines import Book, GridSurface, LegValues
from jaxpricer.models import with_unchecked_parameters

# On Piterbarg's model, the share of the noise's variance that the control leaves is about 2.5 times the rates' share of
# the option's. Up to here it is worth four times the paths, and it costs twice as many.
_LARGEST_RATES_SHARE = 0.1


class GridControl(NamedTuple):
    surface: GridSurface

    @classmethod
    def if_it_helps(cls, model: Hybrid, book: Book, quotes: Quotes) -> Self | None:
        """It does while the rates give little of any quote's variance, which is so for the first few years."""
        assert quotes.vol is not None
        if not model.factors or not GridSurface.serves(_without_factors(model)):
            return None
        expiry = quotes.expiry
        from_rates = np.zeros(len(expiry))
        for factor in model.factors.values():
            damping = np.sqrt(1 + 0.75 * np.maximum(factor.mean_reversion * expiry, -1))
            from_rates += (np.asarray(value_at(factor.sigma, expiry)) * expiry / damping) ** 2 / 3
        if (from_rates > _LARGEST_RATES_SHARE * quotes.vol**2).any():
            return None
        return cls(GridSurface.of(_without_factors(model), book))

    def values(self, model: Hybrid) -> LegValues:
        return self.surface.values(_without_factors(model), FINE_LEVELS)


def with_still_rates(model: Hybrid) -> Hybrid:
    """It keeps its factors, and so draws the same random numbers."""
    sigmas = tuple(f"{name}.sigma" for name in model.factors)
    return with_unchecked_parameters(
        model, {name: np.float64(0) for name in parameters(model) if name.startswith(sigmas)}
    )


def _without_factors(model: Hybrid) -> Hybrid:
    sides = {side: dataclasses.replace(getattr(model, side), factors=()) for side in ("domestic", "foreign")}
    return dataclasses.replace(model, correlation=None, **sides)
