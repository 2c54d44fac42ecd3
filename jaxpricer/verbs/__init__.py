"""`price`, `evaluate`, `greeks` and the rest: checks and dispatch only."""

from jaxpricer.verbs.pricer import Pricer

__all__ = ["Pricer"]
