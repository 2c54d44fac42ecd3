"""The conventions of a price index."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import static
from jaxpricer.core.ranges import POSITIVE, as_numbers, check_count, check_length
from jaxpricer.core.types import Values, namespace
from jaxpricer.market import calendars
from jaxpricer.market.conventions.base import MONTHS_IN_A_YEAR, Accruing
from jaxpricer.market.dates import DAYS_IN_A_YEAR


class InflationConventions(Accruing):
    """Those of a price index. The model's `spot` must be the latest of the fixings, and its time runs from that month.

    The index for a date is that of the month `lag_months` before, times the month's seasonal factor over the latest
    fixing's. Periods accrue between unadjusted dates, and are paid on the rolled ones.

    Args:
        calendar: As for `SwapConventions`.
        holidays: As for `SwapConventions`.
        roll: As for `SwapConventions`.
        day_count: As for `SwapConventions`.
        lag_months: The observation lag.
        interpolation: "flat", or "linear" to the next month's index over the days of the date's own month.
        fixings: The published ones by month, as in `{"2024-11": 315.493}`. A model file may name a table of them.
        seasonality: Twelve factors on the index, from January. None is no seasonality.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.InflationConventions(fixings={"2024-11": 101.5, "2024-10": 101.0}).fixings
        (('2024-10', 101.0), ('2024-11', 101.5))
    """

    day_count: str = static(default="30/360")
    lag_months: int = static(default=3)
    interpolation: str = static(default="flat")
    fixings: Mapping[str, float] | Sequence[tuple[str, float]] = static()
    seasonality: Sequence[float] | None = static(default=None)

    def check(self) -> None:
        super().check()
        check_count("lag_months", self.lag_months, 0)
        self._spell("interpolation", ("flat", "linear"))
        self._store("fixings", _checked_fixings(self.fixings))
        if self.seasonality is not None:
            factors = as_numbers("seasonality", self.seasonality, POSITIVE)
            check_length("seasonality", factors, MONTHS_IN_A_YEAR, "one for each month")
            self._store("seasonality", tuple(factors.tolist()))

    @property
    def latest(self) -> tuple[np.ndarray, float]:
        """The month of the latest fixing, and its value."""
        month, value = max(dict(self.fixings).items())
        return np.array(month, "datetime64[M]"), value

    def observed(self, dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The two months whose indices make each date's, and their weights, along a new last axis."""
        own = calendars.month_of(dates)
        days = calendars.days_between(calendars.first_day(own), calendars.first_day(own + 1))
        share = calendars.days_between(calendars.first_day(own), dates) / days
        if self.interpolation == "flat":
            share = np.zeros(dates.shape)
        months = own - self.lag_months
        return np.stack([months, months + (share > 0)], -1), np.stack([1 - share, share], -1)

    def growth(self, dates: np.ndarray, log_growth: Callable[[Values], Values]) -> tuple[np.ndarray, Values]:
        """The model's time at which each date's index is observed, and its forward over the latest fixing.

        The time is 0 for an index that has been published, and the forward is NaN if its fixing is missing.
        """
        latest, spot = self.latest
        months, weights = self.observed(dates)
        days = calendars.days_between(calendars.first_day(latest), calendars.first_day(months))
        times = np.maximum(days, 0) / DAYS_IN_A_YEAR
        logs = log_growth(times)
        xp = namespace(logs)
        growth = xp.where(times > 0, xp.exp(logs) * self.seasonal(months), self.published(months) / spot)
        return (weights * times).sum(-1), (weights * growth).sum(-1)

    def published(self, months: np.ndarray) -> np.ndarray:
        """NaN where there is none."""
        distinct, places = np.unique(months, return_inverse=True)
        fixings = dict(self.fixings)
        return np.array([fixings.get(str(month), np.nan) for month in distinct])[places].reshape(months.shape)

    def seasonal(self, months: np.ndarray) -> np.ndarray:
        """Each month's factor over that of the latest fixing."""
        factors = np.array(self.seasonality or np.ones(MONTHS_IN_A_YEAR))
        return factors[months.astype(int) % MONTHS_IN_A_YEAR] / factors[self.latest[0].astype(int) % MONTHS_IN_A_YEAR]


def _checked_fixings(given: object) -> tuple[tuple[str, float], ...]:
    try:
        pairs = [(month, value) for month, value in (given.items() if isinstance(given, Mapping) else given)]  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or any(np.ndim(value) for _, value in pairs):
        raise InputError(f'fixings is {given!r}, but must give the index by month, as in "2024-11" = 315.493')
    for month, _ in pairs:
        if not isinstance(month, str) or not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", month):
            raise InputError(f"fixings has the month {month!r}, but each must be as in '2024-11'")
    fixings = sorted((month, float(as_numbers(f"fixings.{month}", value, POSITIVE))) for month, value in pairs)
    for (month, _), (following, _) in itertools.pairwise(fixings):
        if month == following:
            raise InputError(f"fixings has the month {month} twice")
    return tuple(fixings)
