"""Contract terms and payoffs. No numerical method is here."""

from jaxpricer.products.options import Digital, European, Forward, ForwardStart, Performance  # isort: skip
from jaxpricer.products.averages import Asian, Cliquet, GeometricAsian, VarianceSwap, VolatilitySwap
from jaxpricer.products.barriers import Barrier, Touch
from jaxpricer.products.claims import Claim, GridMarket, Outline
from jaxpricer.products.contract import Contract, Event, Move, dates_back_from
from jaxpricer.products.exercisable import American, Bermudan, BermudanSwaption
from jaxpricer.products.inflation import (
    LimitedPriceIndexSwap,
    YearOnYearCap,
    YearOnYearSwap,
    ZeroCouponCap,
    ZeroCouponSwap,
)
from jaxpricer.products.market import Market
from jaxpricer.products.power_reverse_dual import PowerReverseDual
from jaxpricer.products.product import Conflict, Legs, Payoff, Product
from jaxpricer.products.rainbows import Basket, BestOf, Spread, WorstOf
from jaxpricer.products.rates import InterestRateSwap, RateCap, RateProduct, Swaption
from jaxpricer.products.schedule import Dated, InPeriods, PathProduct, Periodic
from jaxpricer.products.triggered import Accumulator, Autocallable, TargetRedemptionForward

__all__ = [
    "Accumulator",
    "American",
    "Asian",
    "Autocallable",
    "Barrier",
    "Basket",
    "Bermudan",
    "BermudanSwaption",
    "BestOf",
    "Claim",
    "Cliquet",
    "Conflict",
    "Contract",
    "Dated",
    "Digital",
    "European",
    "Event",
    "Forward",
    "ForwardStart",
    "GeometricAsian",
    "GridMarket",
    "InPeriods",
    "InterestRateSwap",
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
    "Spread",
    "Swaption",
    "TargetRedemptionForward",
    "Touch",
    "VarianceSwap",
    "VolatilitySwap",
    "WorstOf",
    "YearOnYearCap",
    "YearOnYearSwap",
    "ZeroCouponCap",
    "ZeroCouponSwap",
    "dates_back_from",
]
