"""An index with stochastic volatility, jumps, and Gaussian domestic and foreign rates."""

from jaxpricer.models.hybrid.model import Hybrid

__all__ = ["Hybrid"]
