"""Contract terms and payoffs. No numerical method is here."""

from jaxpricer.products.options import Digital, European, ForwardStart, Performance  # isort: skip  (the types' order)
from jaxpricer.products.inflation import (
    LimitedPriceIndexSwap,
    YearOnYearCap,
    YearOnYearSwap,
    ZeroCouponCap,
    ZeroCouponSwap,
)
from jaxpricer.products.product import Conflict, Legs, Payoff, Product
from jaxpricer.products.rates import RateCap, RateProduct, Swaption
from jaxpricer.products.schedule import Dated, InPeriods, PathProduct, Periodic

__all__ = [
    "Conflict",
    "Dated",
    "Digital",
    "European",
    "ForwardStart",
    "InPeriods",
    "Legs",
    "LimitedPriceIndexSwap",
    "PathProduct",
    "Payoff",
    "Performance",
    "Periodic",
    "Product",
    "RateCap",
    "RateProduct",
    "Swaption",
    "YearOnYearCap",
    "YearOnYearSwap",
    "ZeroCouponCap",
    "ZeroCouponSwap",
]
