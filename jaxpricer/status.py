"""What became of each price."""

import enum
from typing import Any

import numpy as np


class Status(enum.IntEnum):
    """Results hold these as integers, so that they pass through `jit`. Tables show the lower-case name."""

    OK = 0
    INACCURATE = 1
    DIVERGES = 2
    INFINITE = 3
    OUT_OF_BOUNDS = 4
    INVALID_TRADE = 5
    INVALID_MODEL = 6

    @property
    def message(self) -> str:
        """What failed, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the tolerance is met",
    Status.INACCURATE: "the error estimate is above the tolerance; loosen the tolerance, or use method 'mc'",
    Status.DIVERGES: "the H1-HW transform diverges with these rate correlations; use method 'auto'",
    Status.INFINITE: "the payoff's expectation is infinite; lower the volatility of volatility, or start earlier",
    Status.OUT_OF_BOUNDS: "the price is outside the no-arbitrage bounds; check the price, forward and discount",
    Status.INVALID_TRADE: "the trade's terms are outside their ranges, or its dates are not the model's",
    Status.INVALID_MODEL: "a parameter is outside its range, or the correlations are not positive semi-definite",
}
_WORDS = np.array([status.name.lower() for status in Status])


def words(status: Any) -> np.ndarray:
    return np.asarray(_WORDS[np.asarray(status)])
