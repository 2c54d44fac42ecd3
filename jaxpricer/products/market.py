"""The market as a payoff sees it."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.types import ArrayLike
from jaxpricer.numerics import elementary, smoothing

NEVER = 1e100
"""The default of a level, a rate or a time that a trade does not have."""
_SMOOTHING = 0.1  # of the deviation of the index's log between two dates
_AMOUNT_SMOOTHING = 0.05  # of the amount's own deviation


@dataclasses.dataclass(frozen=True)
class Market:
    """All that is known on one of a contract's dates. Arrays have an entry for each path, along their last axis."""

    dates: Array
    """The contract's own, in years from today. The last may be repeated."""
    number: Array
    """Of this date among them, from 0. Today it is -1."""
    time: Array
    log_index: Array
    volatility: Array
    factors: Array
    """A row for each rate factor, the domestic ones first."""
    discount: Array
    """The reciprocal of the domestic bank account."""
    bond: Callable[[Array], Array]
    """The domestic zero-coupon bond for a maturity in years from today; or a row for each of several."""
    foreign_bond: Callable[[Array], Array]
    projection_spread: Array | float
    deviation: Array
    """Of the index's log since the date before, over all paths."""

    @property
    def index(self) -> Array:
        return jnp.exp(self.log_index)

    @property
    def is_last(self) -> Array:
        return self.dates[self.number] == self.dates[-1]

    @property
    def next_date(self) -> Array:
        return self.dates[jnp.minimum(self.number + 1, len(self.dates) - 1)]

    def is_above(self, level: ArrayLike) -> Array:
        """1 where the index is at or above a level, and else 0. Unlike a comparison, it gives the right Greeks."""
        distance = self.log_index - elementary.log(jnp.maximum(jnp.asarray(level), 1 / NEVER))
        return smoothing.step(distance, _SMOOTHING * self.deviation)

    def reaches(self, amount: Array, level: ArrayLike) -> Array:
        """As `is_above`, for any amount that has an entry for each path, such as a gain so far."""
        return smoothing.step(amount - jnp.asarray(level), _AMOUNT_SMOOTHING * lax.stop_gradient(amount).std())

    def floating_coupon(self, maturity: Array) -> Array:
        """What is paid at the maturity on 1 that is lent now at the floating rate."""
        return jnp.exp(self.projection_spread * (maturity - self.time)) / self.bond(maturity) - 1
