"""Products with a start, with regular periods, and with a payoff on the path of those periods."""

from __future__ import annotations

import abc
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import Role, number, static
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE
from jaxpricer.core.types import ArrayLike, Numbers, OptionalNumbers, Values, is_traced, namespace
from jaxpricer.products.product import Conflict, Legs, Payoff, Product

MAX_PERIODS = 5000
_INSTANT = 1e-9  # years: less is rounding


class Dated(Product):
    """A product on the index's growth since `start`. One that has begun needs `base`, the fixing; 0 fixes at spot."""

    expiry: Numbers = number(NON_NEGATIVE, role=Role.TIME)
    start: Numbers = number(default=0.0, role=Role.TIME)
    base: OptionalNumbers = number(POSITIVE, default=None)

    def conflicts(self) -> Iterator[Conflict]:
        yield Conflict(self.start > self.expiry, "start", "must not be after the expiry")
        if self.base is None:
            yield Conflict(self.start < 0, "start", "it is in the past, so base must give the index's fixing")


class Periods(NamedTuple):
    """Along a new last axis, the last first."""

    begin: Array
    end: Array
    is_due: Values


class InPeriods(Product):
    """Periods roll back from the end, so a short one comes first. Those already paid are left out."""

    period: Numbers = number(POSITIVE, default=1.0, role=Role.TIME)
    max_periods: int | None = static(default=None)

    @abc.abstractmethod
    def years_to_pay(self) -> Array:
        """The length of the periods, less any part that has passed."""

    def check(self) -> None:
        super().check()
        if self.max_periods is None:
            if is_traced(count := self.count_periods()):
                raise InputError("the dates are traced, so max_periods must give the largest number of periods")
            self._store("max_periods", int(np.max(count, initial=1)))

    def conflicts(self) -> Iterator[Conflict]:
        yield from super().conflicts()
        most = self.max_periods or MAX_PERIODS
        yield Conflict(self.count_periods() > most, "period", f"must give at most {most} periods")

    def count_periods(self) -> Array:
        """How many are yet to be paid."""
        years = self.years_to_pay()
        xp = namespace(years, self.period)
        return xp.maximum(xp.ceil((years - _INSTANT) / self.period), 1.0)

    def periods(self, first: Array, last: Array) -> Periods:
        """From the time `first` to the time `last`."""
        xp = namespace(first, last, self.period)
        first = first[..., None]
        period = self.period[..., None]
        back = np.expand_dims(np.arange(float(self.max_periods or 1)), tuple(range(first.ndim - 1)))
        end = last[..., None] - back * period
        begin = last[..., None] - (back + 1) * period
        if xp is np:  # so that equal periods of different trades are found equal
            end = end.round(13)
            begin = begin.round(13)
        begin = xp.where(begin < first + _INSTANT, first, xp.where(abs(begin) < _INSTANT, 0.0, begin))
        return Periods(begin, end, is_due=back < self.count_periods()[..., None])


class Periodic(InPeriods, Dated):
    """A product on the index's growth over each period from `start` to `expiry`."""

    def years_to_pay(self) -> Array:
        return self.expiry - namespace(self.start).maximum(self.start, 0.0)

    def period_legs(self, *, strike: ArrayLike, is_call: ArrayLike, weight: ArrayLike) -> Legs:
        """A leg for each period, the last first, weighted by `weight` times its length in years."""
        begin, end, is_due = periods = self.periods(self.start, self.expiry)
        xp = namespace(periods)
        legs = Legs.single(expiry=self.expiry, strike=strike, is_call=is_call, weight=weight, base=self.base)
        return legs._replace(
            start=xp.where(is_due, begin, 0.0),
            expiry=xp.where(is_due, end, 0.0),
            weight=legs.weight * xp.where(is_due, end - begin, 0.0),
        )


class PathProduct(Periodic):
    """Pays at its expiry a function of the index's growth over each period. Only simulation prices it."""

    payoff: ClassVar[Payoff] = Payoff.PATH

    @abc.abstractmethod
    def path_payoff(self, ratios: Array, lengths: Array) -> Array:
        """The amount paid for a unit of notional, for one trade on one path. Each field is one number here.

        Args:
            ratios: `I(end) / I(begin)` for each period, the earliest first. A trade with fewer periods than others
                of its array is padded in front with ratios of 1.
            lengths: The periods' lengths in years, which are 0 for that padding.
        """

    def legs(self) -> Legs:
        return self.period_legs(strike=1.0, is_call=True, weight=1.0)

    def paid(self, leg_ratios: Array, leg_lengths: Array) -> Array:
        """`path_payoff` times the notional, from arrays in the legs' order."""
        ratios = namespace(leg_ratios, leg_lengths).where(leg_lengths > 0, leg_ratios, 1.0)
        return self.notional * self.path_payoff(ratios[..., ::-1], leg_lengths[..., ::-1])
