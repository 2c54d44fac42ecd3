"""Heston's volatility, and the PDE that makes it exact under correlated rates."""

from jaxpricer.models.volatility.heston.volatility import Heston

__all__ = ["Heston"]
