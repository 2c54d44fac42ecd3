"""Market quotes, with one class for each kind, which knows its products and its residuals."""

from calibration.quotes.vanillas import VanillaQuotes  # isort: skip  (messages list its types first)
from calibration.quotes.caps import CapQuotes
from calibration.quotes.columns import DroppedQuote
from calibration.quotes.kind import QuoteKind
from calibration.quotes.quotes import MAX_QUOTES, Quotes
from calibration.quotes.rates import RateCapQuotes, SwaptionQuotes

__all__ = [
    "MAX_QUOTES",
    "CapQuotes",
    "DroppedQuote",
    "QuoteKind",
    "Quotes",
    "RateCapQuotes",
    "SwaptionQuotes",
    "VanillaQuotes",
]
