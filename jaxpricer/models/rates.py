"""A currency's rates: today's curve, and the Gaussian factors that move it."""

from typing import Any

from jaxpricer.errors import InputError
from jaxpricer.market.curve import Curve
from jaxpricer.node import NON_NEGATIVE, Node, Values, number


class Factor(Node):
    """`dx = -mean_reversion x dt + sigma dW`, added to the short rate. `sigma` is absolute, and may be `Piecewise`.

    One factor is the Hull-White model, and two are G2++. The mean reversion may be zero or negative.
    """

    mean_reversion: Values = number()
    sigma: Values = number(NON_NEGATIVE, piecewise=True)


class Rates(Curve):
    """A continuous `rate`, or `times` with `zero_rates`, `discount_factors` or `zc_swap_rates`; and any `factors`.

    The curve is log-linear in the discount factor, and extends its last forward rate.

    >>> len(Rates(rate=0.02, factors=[Factor(mean_reversion=0.05, sigma=0.01)]).factors)
    1
    """

    factors: Any = ()

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.factors, list | tuple) or not all(isinstance(item, Factor) for item in self.factors):
            raise InputError(f"factors is {self.factors!r}, but must be a list of Factor")
        self.__dict__["factors"] = tuple(self.factors)
