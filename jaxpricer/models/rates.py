"""A currency's rates: today's curve, and the Gaussian factors that move it."""

from __future__ import annotations

from collections.abc import Sequence

from jaxpricer.core.fields import Search, number, part
from jaxpricer.core.node import Node
from jaxpricer.core.piecewise import Piecewise
from jaxpricer.core.ranges import NON_NEGATIVE
from jaxpricer.core.types import ArrayLike, Numbers
from jaxpricer.market.curve import Curve


class Factor(Node):
    """`dx = -mean_reversion x dt + sigma dW`, added to the short rate.

    One factor is the model of Hull and White (1990), and two are G2++. Today's curve is matched whatever they are.

    Args:
        mean_reversion: Per year. It may be zero or negative.
        sigma: The short rate's absolute volatility for a year: 0.01 is 100 bp.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Factor(mean_reversion=0.05, sigma=0.01)
        Factor(mean_reversion=0.05, sigma=0.01)
    """

    mean_reversion: Numbers = number(search=Search(-0.1, 5.0, unit=0.05))
    sigma: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=Search(0.0, 0.1, unit=2e-3))


class Rates(Curve):
    """A currency's curve today, and the factors that move it.

    Give `rate`, or else `times` with one list of pillars. The curve is log-linear in the discount factor, and extends
    its last forward rate.

    Args:
        rate: One continuously compounded rate, as a decimal.
        times: The pillars' years from today, increasing.
        zero_rates: Continuously compounded, one for each time.
        discount_factors: One for each time.
        zc_swap_rates: Annually compounded zero-coupon inflation swap rates. With the domestic curve they give the
            real one, so only `foreign` may have them.
        factors: Any number of `Factor`. Without any, the rates are deterministic.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Rates(times=[1.0, 5.0], zero_rates=[0.02, 0.03])
        Rates(times=[1.0, 5.0], zero_rates=[0.02, 0.03])
    """

    factors: Sequence[Factor] = part(Factor, default=(), is_list=True)
