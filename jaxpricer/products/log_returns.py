"""Payoffs in the index's log returns, whose prices follow from the model's transform."""

from typing import NamedTuple, Self, TypeAlias

import numpy as np

from jaxpricer.core.types import Values, namespace


class FixingTimes(NamedTuple):
    """A contract's fixings to come, in years from today."""

    times: Values
    """Along a last axis: when the first period begins, or 0 if it has, and then its dates. The last may be repeated."""
    lags: Values
    """From each of those to its delivery and payment."""
    spot_date: Values

    @classmethod
    def from_today(cls, dates: Values) -> Self:
        times = namespace(dates).concatenate([0 * dates[..., :1], dates], -1)
        return cls(times, 0 * times, 0 * times[..., 0])


class Remainder(NamedTuple):
    """What is left of a contract."""

    fixings: FixingTimes
    has_past: Values
    date_count: Values
    """Of all its dates, past ones included."""

    @classmethod
    def whole(cls, dates: Values) -> Self:
        count = (dates < dates[..., -1:]).sum(-1) + 1
        return cls(FixingTimes.from_today(dates), np.zeros(count.shape, bool), count)


class SquaredReturns(NamedTuple):
    """With its last fixing it pays `cash`, and `weight` times the sum of the squared log returns to come."""

    fixings: FixingTimes
    weight: Values
    cash: Values
    has_past: Values
    last_log_fixing: Values
    """From which the first return runs, if it has a past."""


class GeometricMean(NamedTuple):
    """An option on `exp(known + weight * sum of the logs of the fixings to come)`, paid with the last of those."""

    fixings: FixingTimes
    weight: Values
    known: Values
    strike: Values
    sign: Values


LogPayoff: TypeAlias = SquaredReturns | GeometricMean
