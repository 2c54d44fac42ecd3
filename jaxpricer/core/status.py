"""What became of each price."""

import enum

import numpy as np

from jaxpricer.core.types import Values


class Status(enum.IntEnum):
    """What became of a price. Results hold the integers, which pass through `jit`; tables show the lower-case name.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Status(0).name, jp.Status.OK.message
        ('OK', 'the tolerance is met')
    """

    OK = 0
    INACCURATE = 1
    DIVERGES = 2
    INFINITE = 3
    OUT_OF_BOUNDS = 4
    INVALID_TRADE = 5
    INVALID_MODEL = 6
    NOT_SMOOTH = 7

    @property
    def message(self) -> str:
        """What failed, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the tolerance is met",
    Status.INACCURATE: (
        "the error estimate is above the tolerance, or there is none; loosen the tolerance, or use method 'mc' with "
        "enough steps"
    ),
    Status.DIVERGES: "the H1-HW transform diverges with these rate correlations; use method 'auto'",
    Status.INFINITE: "the payoff's expectation is infinite; lower the volatility of volatility, or start earlier",
    Status.OUT_OF_BOUNDS: "the price is outside the no-arbitrage bounds; check the price, forward and discount",
    Status.INVALID_TRADE: "the trade's terms are outside their ranges, or its dates are not the model's",
    Status.INVALID_MODEL: "a parameter is outside its range, or the correlations are not positive semi-definite",
    Status.NOT_SMOOTH: (
        "the derivatives along the paths disagree with a bump, so they miss a jump in the payoff; in a Contract, use "
        "market.is_above or market.reaches in place of a comparison"
    ),
}
_WORDS = np.array([status.name.lower() for status in Status])


def status_words(status: Values) -> np.ndarray:
    """The statuses as tables show them."""
    return np.asarray(_WORDS[np.asarray(status)])
