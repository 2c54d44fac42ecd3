"""The market as a payoff sees it."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.types import ArrayLike, Values
from jaxpricer.numerics import elementary, smoothing

NEVER = 1e100
"""The default of a level, a rate or a time that a trade does not have."""
_SMOOTHING = 0.1  # of the deviation of the index's log between two dates
_AMOUNT_SMOOTHING = 0.05  # of the amount's own deviation


@dataclasses.dataclass(frozen=True)
class Market:
    """All that is known on one of a contract's dates. Arrays have an entry for each path, along their last axis."""

    dates: Array
    """The contract's own. The last may be repeated. These and all its times are years from its start."""
    number: Array
    """Of this date among them, from 0. At its start it is -1."""
    time: Array
    log_index: Array
    volatility: Array
    factors: Array
    """A row for each rate factor, the domestic ones first."""
    discount: Array
    """The reciprocal of the domestic bank account."""
    bond: Callable[[Array], Array]
    """The domestic zero-coupon bond for a maturity; or a row for each of several."""
    foreign_bond: Callable[[Array], Array]
    projection_spread: Array | float
    deviation: Array
    """Of the index's log since the date before, over all paths."""
    lags: Array | None = None
    """From the start, and then from each date, to its payment. By default there are none."""
    accruals: Array | None = None
    """Of the period that ends on each date, where a day count gives them."""
    log_carry: Callable[[Values], Array] | None = None
    """The log of what today's curves grow the index by, up to a time from today."""
    several: Array | None = dataclasses.field(default=None, kw_only=True)
    """`indices`, for a trade on more than one. Its `index` is then the least of them."""

    @property
    def indices(self) -> Array:
        """A row for each of the trade's indices, times its weight, in the order in which the trade names them."""
        return self.index[None] if self.several is None else self.several

    @property
    def index(self) -> Array:
        return jnp.exp(self.log_index)

    @property
    def is_last(self) -> Array:
        return self.dates[self.number] == self.dates[-1]

    @property
    def next_date(self) -> Array:
        return self.dates[jnp.minimum(self.number + 1, len(self.dates) - 1)]

    @property
    def accrual(self) -> Array:
        """The length in years of the period that ends now."""
        if self.accruals is not None:
            return self.accruals[self.number]
        return self.time - jnp.where(self.number > 0, self.dates[self.number - 1], 0.0)

    @property
    def payment(self) -> Array:
        """When what is fixed now is paid. The engine discounts an event's amounts from then."""
        return self.time if self.lags is None else self.time + self.lags[self.number + 1]

    @property
    def next_floating_coupon(self) -> Array:
        """What the next date pays on 1 that is lent at the floating rate, from this date's payment to that one's."""
        if self.lags is None:
            return self.floating_coupon(self.next_date)
        end = self.next_date + self.lags[jnp.minimum(self.number + 2, len(self.lags) - 1)]
        return jnp.exp(self.projection_spread * (end - self.payment)) * self.bond(self.payment) / self.bond(end) - 1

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
