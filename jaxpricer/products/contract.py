"""What a product that depends on the path must write: its dates, what it pays on each, and who may end it."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import ArrayLike, Values, is_traced
from jaxpricer.numerics import elementary, smoothing
from jaxpricer.products.options import European
from jaxpricer.products.product import Legs, Payoff, Product

Memory: TypeAlias = object
"""Whatever a contract keeps between its dates: arrays with an entry for each path, a tuple of them, or None."""

NEVER = 1e100
"""The default of a level, a rate or a time that a trade does not have."""
_INSTANT = 1e-9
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


class Move(NamedTuple):
    """One time step of the index, after any jump with which it began."""

    log_before: Array
    log_after: Array
    variance: Array
    discount: Array
    """At its middle."""

    def stays_above(self, level: Array) -> Array:
        """The chance that the Brownian bridge between its ends does."""
        return self._stays(level, 1.0)

    def stays_below(self, level: Array) -> Array:
        return self._stays(level, -1.0)

    def _stays(self, level: Array, side: float) -> Array:
        log_level = jnp.log(jnp.maximum(level, 1 / NEVER))
        before, after = (jnp.maximum(side * (end - log_level), 0) for end in (self.log_before, self.log_after))
        return 1 - jnp.exp(-2 * before * after / (self.variance + 1e-30))


class Event(NamedTuple):
    """What happens on a date, in domestic currency for a unit of notional."""

    pays: Array | float = 0.0
    memory: Memory = None
    """Arrays to be kept for the next date, in the form that `start` gave."""
    exercise: Array | float | None = None
    """What the holder gets, beside `pays`, if the trade is ended now. Only for a trade that `may_be_exercised`."""
    may_exercise: Array | bool = True
    regressors: tuple[Array, ...] = ()
    """Any of the memory on which the trade's remaining value depends."""


class Contract(Product):
    """A product that is valued along simulated paths of a hybrid model: the base of `Barrier`, `American` and the rest.

    A subclass declares its terms with `jaxpricer.core.number`, and writes `dates` and `on_date`. In all methods but
    `start`, `on_step` and `on_date`, fields are arrays; in those each is one number. Exercise is
    decided by regression, on paths of its own.

    Args:
        notional: Multiplies all that is paid. It is negative for a short position.

    Examples:
        >>> import jaxpricer as jp
        >>> isinstance(jp.American(strike=100.0, expiry=1.0), jp.Contract)
        True
    """

    payoff: ClassVar[Payoff] = Payoff.CONTRACT
    holder_exercises: ClassVar[bool] = True
    """False if the right to end it is the other party's."""
    needs_index: ClassVar[bool] = True
    """False if it depends on the domestic rates alone."""
    is_continuous: ClassVar[bool] = False
    """Whether every instant up to its last date is one. Today and at least 127 later times then stand in for those."""

    @abc.abstractmethod
    def dates(self) -> Values:
        """Years from today, rising along a last axis. Shorter trades repeat their last. They cannot be traced."""

    @abc.abstractmethod
    def on_date(self, market: Market, memory: Memory) -> Event:
        """What it pays on one of its dates, and any right to end it then."""

    def start(self, market: Market) -> Memory:
        """Its memory today: arrays with an entry for each path, or a tuple of them. By default it has none."""
        return None

    def on_step(self, move: Move, memory: Memory) -> Memory:
        """Its memory after a time step, for a level that is watched all the time. By default, the same."""
        return memory

    def watches_steps(self) -> bool:
        """Whether `on_step` does anything, which takes shorter steps."""
        return type(self).on_step is not Contract.on_step

    def continuous_barriers(self) -> tuple[Values, Values] | None:
        """The levels below and above that `on_step` watches, with 0 and infinity for none. By default it names none.

        Time steps are made short enough for them, and the bump for gamma stays on today's side of them.
        """
        return None

    def as_decided_at(self, spot: Values | float) -> Self:
        """The same trades, in which no bump of spot undoes what today's spot has decided. By default themselves."""
        return self

    def chance_running(self, memory: Memory) -> Array | float:
        """0 on paths where its own terms have ended it, which an exercise policy's fit leaves out. By default 1."""
        return 1.0

    def may_be_exercised(self) -> bool:
        """Whether any of its trades has such a right, which its events must then give. By default none has."""
        return False

    def control(self) -> European | None:
        """Options whose payoffs move with its own, one for each date, as a control variate. By default none."""
        return None

    def scale(self, spot: Values | float) -> Values | float:
        """To which a tolerance is relative, for a unit of notional. By default 1."""
        return 1.0

    def legs(self) -> Legs:
        raise InputError(f"{type(self).__name__} depends on the path, and has no legs")


def dates_back_from(last: Values, period: Values, first: Values | float = 0.0) -> np.ndarray:
    """The ends of the periods after `first`, as `Contract.dates` gives them. A short period comes first."""
    if is_traced(last, period, first):
        raise InputError("the dates of a simulated trade cannot be traced; keep them out of the arguments of jit")
    last, period, first = (values[..., None] for values in np.broadcast_arrays(last, period, first))
    count = np.maximum(np.ceil((last - first - _INSTANT) / period), 1)
    numbers = np.arange(1, count.max(initial=1) + 1).reshape((1,) * (last.ndim - 1) + (-1,))
    return last - np.maximum(count - numbers, 0) * period
