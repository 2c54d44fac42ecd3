"""Contract terms and payoffs. No numerical method is here."""

from jaxpricer.products.options import Digital, European, ForwardStart, Performance  # isort: skip  (the types' order)
from jaxpricer.products.barriers import Barrier, Touch
from jaxpricer.products.claims import Claim, GridMarket, Outline
from jaxpricer.products.contract import Contract, Event, Move, dates_back_from
from jaxpricer.products.exercisable import American, Bermudan, BermudanSwaption, PowerReverseDual
from jaxpricer.products.inflation import (
    LimitedPriceIndexSwap,
    YearOnYearCap,
    YearOnYearSwap,
    ZeroCouponCap,
    ZeroCouponSwap,
)
from jaxpricer.products.market import Market
from jaxpricer.products.product import Conflict, Legs, Payoff, Product
from jaxpricer.products.rates import RateCap, RateProduct, Swaption
from jaxpricer.products.schedule import Dated, InPeriods, PathProduct, Periodic

__all__ = [
    "American",
    "Barrier",
    "Bermudan",
    "BermudanSwaption",
    "Claim",
    "Conflict",
    "Contract",
    "Dated",
    "Digital",
    "European",
    "Event",
    "ForwardStart",
    "GridMarket",
    "InPeriods",
    "Legs",
    "LimitedPriceIndexSwap",
    "Market",
    "Move",
    "Outline",
    "PathProduct",
    "Payoff",
    "Performance",
    "Periodic",
    "PowerReverseDual",
    "Product",
    "RateCap",
    "RateProduct",
    "Swaption",
    "Touch",
    "YearOnYearCap",
    "YearOnYearSwap",
    "ZeroCouponCap",
    "ZeroCouponSwap",
    "dates_back_from",
]
