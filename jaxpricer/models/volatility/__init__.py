"""The kinds of volatility, each with its transform and its simulated step."""

from jaxpricer.models.volatility.base import SmileSummary, TimeStep, Volatility, VolatilityStep
from jaxpricer.models.volatility.constant import Constant
from jaxpricer.models.volatility.heston import Heston
from jaxpricer.models.volatility.schobel_zhu import SchobelZhu
from jaxpricer.models.volatility.variance import Variance

__all__ = ["Constant", "Heston", "SchobelZhu", "SmileSummary", "TimeStep", "Variance", "Volatility", "VolatilityStep"]
