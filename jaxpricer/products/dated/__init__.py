"""Trades on real dates: conventions and fixings turn their terms into times, so that the engines see only years."""

from jaxpricer.products.dated.dispatch import conventions_for, dated_product, on_dates
from jaxpricer.products.dated.fixings import Fixings
from jaxpricer.products.dated.terms import Built, DatedTerms

__all__ = ["Built", "DatedTerms", "Fixings", "conventions_for", "dated_product", "on_dates"]
