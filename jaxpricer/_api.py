"""The one export list."""

from jaxpricer.engines.contour import Contour
from jaxpricer.engines.cosine import Cosine
from jaxpricer.engines.monte_carlo import MonteCarlo
from jaxpricer.errors import InputError, PricingError
from jaxpricer.files.model_file import load_model, save_model
from jaxpricer.models.constant import Constant
from jaxpricer.models.heston import Heston
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.jumps import Jumps
from jaxpricer.models.mercurio_moreni import Forwards, Libor, MercurioMoreni
from jaxpricer.models.names import parameters, with_parameters
from jaxpricer.models.rates import Factor, Rates
from jaxpricer.models.schobel_zhu import SchobelZhu
from jaxpricer.models.variance import Variance
from jaxpricer.node import Piecewise
from jaxpricer.products.inflation import (
    LimitedPriceIndexSwap,
    YearOnYearCap,
    YearOnYearSwap,
    ZeroCouponCap,
    ZeroCouponSwap,
)
from jaxpricer.products.options import Digital, European, ForwardStart, Performance
from jaxpricer.status import Status
from jaxpricer.verbs.density import cos_density, density
from jaxpricer.verbs.greeks import greeks
from jaxpricer.verbs.implied import black_implied_vol, black_price, implied_vol
from jaxpricer.verbs.pricing import evaluate, price
from jaxpricer.verbs.simulation import simulate
from jaxpricer.verbs.swaps import fair_rate

__all__ = [
    "Constant",
    "Contour",
    "Cosine",
    "Digital",
    "European",
    "Factor",
    "ForwardStart",
    "Forwards",
    "Heston",
    "Hybrid",
    "InputError",
    "Jumps",
    "Libor",
    "LimitedPriceIndexSwap",
    "MercurioMoreni",
    "MonteCarlo",
    "Performance",
    "Piecewise",
    "PricingError",
    "Rates",
    "SchobelZhu",
    "Status",
    "Variance",
    "YearOnYearCap",
    "YearOnYearSwap",
    "ZeroCouponCap",
    "ZeroCouponSwap",
    "black_implied_vol",
    "black_price",
    "cos_density",
    "density",
    "evaluate",
    "fair_rate",
    "greeks",
    "implied_vol",
    "load_model",
    "parameters",
    "price",
    "save_model",
    "simulate",
    "with_parameters",
]
