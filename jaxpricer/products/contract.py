"""What a product that depends on the path must write: its dates, what it pays on each, and who may end it."""

from __future__ import annotations

import abc
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import Values, is_traced
from jaxpricer.products.claims import Claim
from jaxpricer.products.market import NEVER, Market
from jaxpricer.products.options import European
from jaxpricer.products.product import Legs, Payoff, Product

Memory: TypeAlias = object
"""Whatever a contract keeps between its dates: arrays with an entry for each path, a tuple of them, or None."""

_INSTANT = 1e-9
_EVENTS = ("dates", "start", "on_step", "on_date", "may_be_exercised", "holder_exercises", "is_continuous")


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
    """A product that depends on the path of a hybrid model: the base of `Barrier`, `American` and the rest.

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
    pays_all_or_nothing: ClassVar[bool] = False
    """Whether it is a touch or the like, for which a grid's default tolerance is wider."""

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

    def claims(self) -> tuple[Claim, ...]:
        """The same payoff as a sum of claims, which lets a grid value it. By default there are none."""
        return ()

    @classmethod
    def has_true_claims(cls) -> bool:
        """False for a subclass that changes what happens along a path, and leaves the `claims` that it inherits."""
        return cls.keeps_events_of(next(parent for parent in cls.__mro__ if "claims" in vars(parent)))

    @classmethod
    def keeps_events_of(cls, parent: type) -> bool:
        """Whether it leaves alone all that its parent class says of dates, payments and exercise."""
        return all(getattr(cls, name) is getattr(parent, name) for name in _EVENTS)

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
        raise InputError("the dates of a contract cannot be traced; keep them out of the arguments of jit")
    last, period, first = (values[..., None] for values in np.broadcast_arrays(last, period, first))
    count = np.maximum(np.ceil((last - first - _INSTANT) / period), 1)
    numbers = np.arange(1, count.max(initial=1) + 1).reshape((1,) * (last.ndim - 1) + (-1,))
    return last - np.maximum(count - numbers, 0) * period
