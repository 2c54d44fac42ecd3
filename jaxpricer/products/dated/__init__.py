"""Trades on real dates: conventions turn their terms into times, so that the engines see only years."""

from jaxpricer.products.dated.dispatch import conventions_for, dated_product, on_dates
from jaxpricer.products.dated.terms import Built, DatedTerms

__all__ = ["Built", "DatedTerms", "conventions_for", "dated_product", "on_dates"]
