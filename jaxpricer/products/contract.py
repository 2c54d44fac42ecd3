"""What a product that depends on the path must write: its dates, what it pays on each, and who may end it."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import Role, number
from jaxpricer.core.ranges import POSITIVE
from jaxpricer.core.types import Numbers, Values, is_traced, namespace
from jaxpricer.products.claims import Claim
from jaxpricer.products.log_returns import GeometricMean, LogPayoff, Remainder
from jaxpricer.products.market import NEVER, Market
from jaxpricer.products.options import European
from jaxpricer.products.product import Conflict, Legs, Payoff, Product
from jaxpricer.products.schedule import MAX_PERIODS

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
    decided by regression, on paths of its own. `on_dates` and trades files give it conventions, a later start or a
    past, with nothing more to write.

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
    has_implied_vol: ClassVar[bool] = False
    """Whether its value rises with a constant volatility, and its claims give that on a grid."""
    date_terms: ClassVar[tuple[str, ...]] = ("expiry", "maturity")
    """Its times that are dates, and not lengths. A trade that starts on another day has them counted from then."""
    stepping_terms: ClassVar[tuple[str, ...] | None] = None
    reads_first_fixing: ClassVar[bool] = True
    """False if any early fixing will do for `start`, when it is seasoned."""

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
        return cls._has_true("claims")

    @classmethod
    def _has_true(cls, method: str) -> bool:
        """The same for any method that restates its events."""
        return cls.keeps_events_of(next(parent for parent in cls.__mro__ if method in vars(parent)))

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

    def _as_log_payoff(self) -> LogPayoff | None:
        """The same payoff in the index's log returns, if it has such a form."""
        if type(self)._log_payoff is Contract._log_payoff or not self._has_true("_log_payoff"):
            return None
        return self._log_payoff(Remainder.whole(self.dates()), None)

    def _mean_control(self) -> GeometricMean | None:
        """An option on the geometric mean of its fixings to come, if that is a better control than its `control`."""
        if type(self)._mean_like is Contract._mean_like:
            return None
        return self._mean_like(Remainder.whole(self.dates()), None)

    def _is_watched(self) -> np.ndarray:
        """For each trade, whether `on_step` watches anything."""
        barriers = self.continuous_barriers()
        if barriers is None or is_traced(barriers):
            return np.array(self.watches_steps())
        return np.asarray((barriers[0] > 0) | (barriers[1] < NEVER))

    # What the built-in contracts add, for a seasoned trade. Its `past` is its memory, with no axis for the paths.

    def _log_payoff(self, remainder: Remainder, past: Memory) -> LogPayoff | None:
        return None

    def _mean_like(self, remainder: Remainder, past: Memory) -> GeometricMean | None:
        return None

    def _claims_after(self, past: Memory, has_past: Values) -> tuple[Claim, ...]:
        return self.claims() if past is None else ()

    def _settled(self, memory: Memory) -> Memory:
        """Without what has been paid already."""
        return memory

    def _is_settled(self, memory: Memory) -> Array | bool:
        """Whether no later fixing could change its memory in any way that matters."""
        return self.chance_running(memory) == 0

    # What they add for an exposure, which needs their value along each path.

    def _untouched(self, memory: Memory) -> Array | float:
        """As `chance_running`, but a barrier that has been hit counts too."""
        return self.chance_running(memory)

    def _pays_after_a_hit(self) -> bool:
        """Whether any of its trades is still worth something where `_untouched` is 0."""
        return False

    def _paid_early(self, memory: Memory) -> Array | float:
        """Today's value of what it has paid between its dates, which the event of its last date includes."""
        return 0.0

    def _states(self, memory: Memory) -> list[Array]:
        """What its remaining value depends on, in its memory."""
        return [leaf for leaf in jax.tree.leaves(memory) if jnp.ndim(leaf) == 1]

    def _largest_payment(self, spot: Values | float) -> Values | float:
        """About what a path pays on which it pays anything."""
        if type(self).scale is Contract.scale and self.needs_index:
            return namespace(spot).maximum(1.0, spot)
        return self.scale(spot)


class PeriodicContract(Contract):
    """A contract with a fixing at the end of each period."""

    stepping_terms: ClassVar[tuple[str, ...] | None] = ()

    expiry: Numbers = number(POSITIVE, role=Role.TIME)
    period: Numbers = number(POSITIVE, role=Role.TIME)

    def conflicts(self) -> Iterator[Conflict]:
        yield few_periods(self.expiry, self.period)

    def dates(self) -> Values:
        return dates_back_from(self.expiry, self.period)


def few_periods(years: Array, period: Array) -> Conflict:
    return Conflict(years > MAX_PERIODS * period, "period", f"must give at most {MAX_PERIODS} periods")


def options_at_expiry(dates: Values, strike: Values, is_call: Values) -> European:
    """As `Contract.control` gives them."""
    is_expiry = dates == dates[..., -1:]
    return European(
        strike=strike[..., None], expiry=dates[..., -1:], is_call=is_call[..., None], notional=is_expiry * 1.0
    )


def dates_back_from(last: Values, period: Values, first: Values | float = 0.0) -> np.ndarray:
    """The ends of the periods after `first`, as `Contract.dates` gives them. A short period comes first."""
    if is_traced(last, period, first):
        raise InputError("the dates of a contract cannot be traced; keep them out of the arguments of jit")
    last, period, first = (values[..., None] for values in np.broadcast_arrays(last, period, first))
    count = np.maximum(np.ceil((last - first - _INSTANT) / period), 1)
    numbers = np.arange(1, count.max(initial=1) + 1).reshape((1,) * (last.ndim - 1) + (-1,))
    return last - np.maximum(count - numbers, 0) * period
