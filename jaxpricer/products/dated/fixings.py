"""What the index, and the floating rate, have been fixed at."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.notices import notify
from jaxpricer.core.ranges import as_numbers
from jaxpricer.market.dates import DAYS_IN_A_YEAR, When
from jaxpricer.models import Model

HALF_A_DAY = 0.5 / DAYS_IN_A_YEAR
_LARGEST_RATE = 0.25
_LONGEST_RATIO = 50.0  # of a fixing to the spot


class History(NamedTuple):
    times: np.ndarray
    """Years from today, rising to 0 at most."""
    values: np.ndarray

    @classmethod
    def of(cls, by_time: Mapping[float, float]) -> Self:
        times, values = np.array(sorted(by_time.items()), float).reshape(-1, 2).T
        is_past = times <= HALF_A_DAY
        if not is_past.all():
            notify(f"{np.count_nonzero(~is_past)} of the fixings are after the valuation date, and are left out")
        return cls(np.minimum(times[is_past], 0), values[is_past])

    def places(self, times: np.ndarray) -> np.ndarray:
        """Of the fixing on the day of each time, or -1."""
        if not len(self.times):
            return np.full(np.shape(times), -1)
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)
        return np.where(abs(self.times[nearest] - times) <= HALF_A_DAY * (1 + 1e-6), nearest, -1)

    def at(self, times: np.ndarray) -> np.ndarray:
        """NaN where there is none."""
        return np.append(self.values, np.nan)[self.places(times)]


NO_HISTORY = History(np.zeros(0), np.zeros(0))


class Fixings(NamedTuple):
    levels: History = NO_HISTORY
    rates: History = NO_HISTORY
    """Of the domestic floating rate, for the period that is fixed then."""
    paid_until: float = 0.0
    """Years from today. What a contract has paid since then is counted as still due."""
    by_name: Mapping[str, History] = {}
    """For a model of several assets, those of each index and each currency."""

    @classmethod
    def of_one_series(cls, model: Model, history: History) -> Self:
        """It is the index's, unless the model has none, or its values can only be rates."""
        middle = np.median(abs(history.values)) if len(history.values) else np.nan
        if not model.has_index or middle < min(_LARGEST_RATE, float(model.spot_or_one) / 5):
            return cls(rates=history).checked(model)
        return cls(levels=history).checked(model)

    @classmethod
    def read(cls, model: Model, given: Mapping[float | str | datetime.date, float] | None) -> Self:
        """From values by their dates, or by their years from today."""
        if given is None:
            return cls()
        if not isinstance(given, Mapping):
            raise InputError(f"fixings is {str(given)[:60]}, but must give each fixing by its date or its time")
        by_time = {}
        for when, value in given.items():
            is_date = isinstance(when, str | datetime.date)
            time = When.read("fixings", when, model.valuation_date).years if is_date else as_numbers("fixings", when)
            by_time[float(time)] = float(as_numbers(f"the fixing of {when}", value))
        return cls.of_one_series(model, History.of(by_time))

    def checked(self, model: Model) -> Self:
        ratios = self.levels.values / model.spot_or_one
        for time in self.levels.times[~((ratios > 1 / _LONGEST_RATIO**2) & (ratios < _LONGEST_RATIO))][:1]:
            fixing = float(self.levels.at(time))
            raise InputError(f"the fixing of {name_of_day(model, time)} is {fixing:g}, which is far from the spot")
        for time in self.rates.times[abs(self.rates.values) > 2 * _LARGEST_RATE][:1]:
            rate = float(self.rates.at(time))
            raise InputError(f"the rate of {name_of_day(model, time)} is {rate:g}; for percent, put (%) in the header")
        return self


NO_FIXINGS = Fixings()


def name_of_day(model: Model, time: float) -> str:
    if model.valuation_date is None:
        return f"the time {time:.6g}"
    day = model.valuation_date + datetime.timedelta(round(DAYS_IN_A_YEAR * time))
    is_whole = abs(DAYS_IN_A_YEAR * time - round(DAYS_IN_A_YEAR * time)) < 1e-6
    return f"{day}" if is_whole else f"the time {time:.6g} ({day})"
