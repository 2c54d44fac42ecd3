"""Curves, dates and tenors, and FX delta conventions."""

from jaxpricer.market import dates
from jaxpricer.market.fx_delta import DeltaConventions, FxExpiry
from jaxpricer.market.fx_smile import USUAL_INTERPOLATION, Smile, WingQuote, smile_from_quotes

__all__ = ["USUAL_INTERPOLATION", "DeltaConventions", "FxExpiry", "Smile", "WingQuote", "dates", "smile_from_quotes"]
