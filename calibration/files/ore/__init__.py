"""The market files of the Open Source Risk Engine, as the tables that other files give."""

from calibration.files.options import QuoteOptions
from calibration.files.ore import index_options, rate_options
from calibration.files.ore.curves import curve_quotes
from calibration.files.ore.market import MarketFile, read_market
from jaxpricer.files.tables import Table

__all__ = ["curve_quotes", "option_quotes", "read_market"]


def option_quotes(market: MarketFile) -> tuple[Table, QuoteOptions]:
    """Of the underlying that is asked for, or the only one; and the options as ORE's defaults complete them."""
    on_rates = {name.lower() for name in rate_options.by_name(market)}
    options = market.options
    if (
        options.side
        or (options.underlying or "").lower() in on_rates
        or (on_rates and not index_options.by_name(market))
    ):
        return rate_options.rate_options(market)
    return index_options.index_options(market, list(rate_options.by_name(market)))
