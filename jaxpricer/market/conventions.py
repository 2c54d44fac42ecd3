"""How a market turns tenors and dates into schedules. They hold no parameter, and the numerics never see them."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import part, static
from jaxpricer.core.node import Node
from jaxpricer.core.ranges import POSITIVE, as_numbers, check_count, check_length
from jaxpricer.market import calendars
from jaxpricer.market.dates import When

_MONTHS_IN_A_YEAR = 12


class _OnCalendar(Node):
    calendar: str = static(default=calendars.WEEKENDS)

    def check(self) -> None:
        if not isinstance(self.calendar, str):
            raise InputError(f"calendar is {self.calendar!r}, but must be a name such as 'US+TARGET'")
        calendars.business_days(self.calendar)

    def _spell(self, field: str, choices: Iterable[str]) -> None:
        """In any case."""
        spellings = {choice.lower(): choice for choice in choices}
        given = getattr(self, field)
        if not isinstance(given, str) or given.lower() not in spellings:
            raise InputError(f"{field}: {unknown(field.replace('_', ' '), given, spellings.values())}")
        self._store(field, spellings[given.lower()])


class _Settled(_OnCalendar):
    settlement_days: int = static(default=2)

    def check(self) -> None:
        super().check()
        check_count("settlement_days", self.settlement_days, 0)

    def settled(self, dates: np.ndarray) -> np.ndarray:
        """When what is agreed on these dates starts, or is delivered."""
        return calendars.add_business_days(dates, self.settlement_days, self.calendar)

    def agreed(self, dates: np.ndarray) -> np.ndarray:
        """The reverse."""
        return calendars.add_business_days(dates, -self.settlement_days, self.calendar)


class _Accruing(_OnCalendar):
    roll: str = static(default="modified following")
    day_count: str = static(default="Act/360")

    def check(self) -> None:
        super().check()
        self._spell("roll", calendars.ROLLS)
        self._spell("day_count", calendars.DAY_COUNTS)

    def rolled(self, dates: np.ndarray) -> np.ndarray:
        return calendars.rolled(dates, self.roll, self.calendar)

    def accruals(self, dates: np.ndarray) -> np.ndarray:
        """Between neighbours along the last axis."""
        return calendars.DAY_COUNTS[self.day_count](dates[..., :-1], dates[..., 1:])


def schedule(first: np.ndarray, last: np.ndarray, months: np.ndarray) -> np.ndarray:
    """Unadjusted dates along a new last axis, back from `last`. Shorter schedules repeat `first` in front."""
    span = (calendars.month_of(last) - calendars.month_of(first)).astype(int) + 1
    back = np.arange(np.max(-(-span // months), initial=1), -1, -1)
    dates = np.maximum(calendars.add_months(last[..., None], -months[..., None] * back), first[..., None])
    is_spare = (dates[..., 1:-1] == first[..., None]).all(tuple(range(dates.ndim - 1)))
    return dates[..., np.count_nonzero(is_spare) :]


class SwapConventions(_Settled, _Accruing):
    """Those of a currency's swaps, swaptions, caps and floors. Both legs of a swap share one schedule.

    Args:
        calendar: "TARGET", "weekends", or a country or market of the `holidays` package, such as "US" or "JP". Several
            are joined by "+".
        roll: "following", "modified following", "preceding", "modified preceding" or "unadjusted".
        day_count: "Act/360", "Act/365F", "Act/Act" (ISDA), "30/360" (bond basis) or "30E/360".
        settlement_days: The business days from a trade, an exercise or a fixing to the period's start.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.SwapConventions(calendar="TARGET", day_count="act/act").day_count
        'Act/Act'
    """

    def expiry_date(self, today: np.ndarray, when: When) -> np.ndarray:
        """Of a swaption: a tenor runs from today and is rolled, and a date stays as it is."""
        given = when.after(today, today)
        return np.where(when.is_tenor, self.rolled(given), given)


class FxDates(NamedTuple):
    expiry: np.ndarray
    delivery: np.ndarray


class FxConventions(_Settled):
    """Those of a currency pair. Spot, and an option that is exercised, are delivered some business days later.

    A tenor of months or years gives the delivery, counted from the spot date, and the expiry lies before that. A tenor
    of days or weeks gives the expiry. After Clark (2011).

    Args:
        calendar: As for `SwapConventions`, such as "US+JP".
        settlement_days: The business days to delivery.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.FxConventions(calendar="US+TARGET").settlement_days
        2
    """

    def value_date(self, today: np.ndarray, when: When) -> np.ndarray:
        """Of a forward. From a month's last business day, months lead to the last of another."""
        spot = self.settled(today)
        dates = when.after(spot, today)
        next_day = calendars.add_business_days(spot, 1, self.calendar)
        to_month_end = (calendars.month_of(next_day) != calendars.month_of(spot)) & (when.months > 0)
        dates = np.where(to_month_end, calendars.first_day(calendars.month_of(dates) + 1) - 1, dates)
        by_months = calendars.rolled(dates, "modified following", self.calendar)
        return np.where(when.months > 0, by_months, calendars.rolled(dates, "following", self.calendar))

    def option_dates(self, today: np.ndarray, when: When) -> FxDates:
        """An expiry that is given as a date stays as it is."""
        given = when.after(today, today)
        by_days = np.where(when.is_tenor, calendars.rolled(given, "following", self.calendar), given)
        expiry = np.where(when.months > 0, self.agreed(self.value_date(today, when)), by_days)
        return FxDates(expiry, self.settled(expiry))


class InflationConventions(_Accruing):
    """Those of a price index. The model's `spot` must be the latest of the fixings, and its time runs from that month.

    The index for a date is that of the month `lag_months` before, times the month's seasonal factor over the latest
    fixing's. Periods accrue between unadjusted dates, and are paid on the rolled ones.

    Args:
        calendar: As for `SwapConventions`.
        roll: As for `SwapConventions`.
        day_count: As for `SwapConventions`.
        lag_months: The observation lag.
        interpolation: "flat", or "linear" to the next month's index over the days of the date's own month.
        fixings: The published ones by month, as in `{"2024-11": 315.493}`.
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
            check_length("seasonality", factors, _MONTHS_IN_A_YEAR, "one for each month")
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

    def published(self, months: np.ndarray) -> np.ndarray:
        """NaN where there is none."""
        distinct, places = np.unique(months, return_inverse=True)
        fixings = dict(self.fixings)
        return np.array([fixings.get(str(month), np.nan) for month in distinct])[places].reshape(months.shape)

    def seasonal(self, months: np.ndarray) -> np.ndarray:
        """Each month's factor over that of the latest fixing."""
        factors = np.array(self.seasonality or np.ones(_MONTHS_IN_A_YEAR))
        return factors[months.astype(int) % _MONTHS_IN_A_YEAR] / factors[self.latest[0].astype(int) % _MONTHS_IN_A_YEAR]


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


class Conventions(Node):
    """A model's conventions. Each part applies to trades and quotes whose expiry is a date or a tenor.

    Times that are given in years are taken as they are, as are all where a part is left out.

    Args:
        domestic: For swaptions, rate caps and floors, and the domestic curve's swaps.
        foreign: For the foreign currency's swaption quotes and swaps.
        fx: For calls, puts and digitals, FX tables and forwards.
        inflation: For zero-coupon and year-on-year trades, and the real curve's swaps.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Conventions(fx=jp.FxConventions(calendar="US+JP"))
        Conventions(fx=FxConventions(calendar='US+JP', settlement_days=2))
    """

    domestic: SwapConventions | None = part(SwapConventions, default=None)
    foreign: SwapConventions | None = part(SwapConventions, default=None)
    fx: FxConventions | None = part(FxConventions, default=None)
    inflation: InflationConventions | None = part(InflationConventions, default=None)

    def check(self) -> None:
        if self.fx is not None and self.inflation is not None:
            raise InputError("fx and inflation cannot both be given, since a model has one index")
