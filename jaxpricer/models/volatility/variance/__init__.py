"""The square-root variance that Heston's and Mercurio and Moreni's models share."""

from jaxpricer.models.volatility.variance.process import Variance

__all__ = ["Variance"]
