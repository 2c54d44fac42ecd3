"""What conventions share: a calendar, days to settlement, and rolls and day counts."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sequence

import numpy as np

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import static
from jaxpricer.core.node import Node
from jaxpricer.core.ranges import check_count
from jaxpricer.market import calendars
from jaxpricer.market.calendars import Calendar
from jaxpricer.market.settlement import WEEKENDS, holidays_of

MONTHS_IN_A_YEAR = 12


class OnCalendar(Node):
    calendar: str = static(default=WEEKENDS)
    holidays: Sequence[datetime.date | str] | None = static(default=None)

    def check(self) -> None:
        if not isinstance(self.calendar, str):
            raise InputError(f"calendar is {self.calendar!r}, but must be a name such as 'US+TARGET'")
        for name in Calendar.of(self.calendar).names:
            holidays_of(name)
        if self.holidays is not None:
            self._store("holidays", _checked_holidays(self.holidays))

    @property
    def _days(self) -> Calendar:
        return Calendar.of(self.calendar, self.holidays or ())  # type: ignore[arg-type]

    def add_business_days(self, dates: np.ndarray, days: np.ndarray | int) -> np.ndarray:
        """With 0, the next business day unless it is one."""
        return calendars.add_business_days(dates, days, self._days)

    def _spell(self, field: str, choices: Iterable[str]) -> None:
        """In any case."""
        spellings = {choice.lower(): choice for choice in choices}
        given = getattr(self, field)
        if not isinstance(given, str) or given.lower() not in spellings:
            raise InputError(f"{field}: {unknown(field.replace('_', ' '), given, spellings.values())}")
        self._store(field, spellings[given.lower()])


def _checked_holidays(given: Sequence[datetime.date | str]) -> tuple[datetime.date, ...]:
    try:
        return tuple(sorted({datetime.date.fromisoformat(str(day)) for day in given}))
    except (TypeError, ValueError):
        raise InputError(f"holidays is {str(given)[:80]}, but must be a list of dates such as 2030-12-24") from None


class Settled(OnCalendar):
    settlement_days: int = static(default=2)

    def check(self) -> None:
        super().check()
        check_count("settlement_days", self.settlement_days, 0)

    def settled(self, dates: np.ndarray) -> np.ndarray:
        """When what is agreed on these dates starts, or is delivered."""
        return self.add_business_days(dates, self.settlement_days)

    def agreed(self, dates: np.ndarray) -> np.ndarray:
        """The reverse."""
        return self.add_business_days(dates, -self.settlement_days)


class Accruing(OnCalendar):
    roll: str = static(default="modified following")
    day_count: str = static(default="Act/360")

    def check(self) -> None:
        super().check()
        self._spell("roll", calendars.ROLLS)
        self._spell("day_count", calendars.DAY_COUNTS)

    def rolled(self, dates: np.ndarray) -> np.ndarray:
        return calendars.rolled(dates, self.roll, self._days)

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
