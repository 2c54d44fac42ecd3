"""How a market turns tenors and dates into schedules. They hold no parameter, and the numerics never see them."""

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import part
from jaxpricer.core.node import Node
from jaxpricer.market.conventions.base import schedule
from jaxpricer.market.conventions.fx import FxConventions
from jaxpricer.market.conventions.inflation import InflationConventions
from jaxpricer.market.conventions.swaps import SwapConventions

__all__ = ["Conventions", "FxConventions", "InflationConventions", "SwapConventions", "schedule"]


class Conventions(Node):
    """A model's conventions. Each part applies to trades and quotes whose expiry is a date or a tenor.

    Times that are given in years are taken as they are, as are all where a part is left out.

    Args:
        domestic: For swaptions, rate caps and floors, and the domestic curve's swaps.
        foreign: For the foreign currency's swaption quotes and swaps.
        fx: For calls, puts and digitals, FX tables and forwards.
        inflation: For zero-coupon and year-on-year trades, and the real curve's swaps.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Conventions(fx=jp.FxConventions(calendar="US+JP"))
        Conventions(fx=FxConventions(calendar='US+JP', settlement_days=2))
    """

    domestic: SwapConventions | None = part(SwapConventions, default=None)
    foreign: SwapConventions | None = part(SwapConventions, default=None)
    fx: FxConventions | None = part(FxConventions, default=None)
    inflation: InflationConventions | None = part(InflationConventions, default=None)

    def check(self) -> None:
        if self.fx is not None and self.inflation is not None:
            raise InputError("fx and inflation cannot both be given, since a model has one index")
