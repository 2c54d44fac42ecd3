"""What the fixings make of contracts that have begun, and which of them are missing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxpricer.core.notices import notify
from jaxpricer.core.types import Values
from jaxpricer.market.dates import DAYS_IN_A_YEAR
from jaxpricer.products.contract import Contract, Memory
from jaxpricer.products.dated import past
from jaxpricer.products.dated.fixings import HALF_A_DAY, History, name_of_day
from jaxpricer.products.dated.past import Doubt
from jaxpricer.products.dated.resolved import Unpaid
from jaxpricer.products.dated.terms import DatedTerms, Faults
from jaxpricer.products.dated.timeline import Timeline
from jaxpricer.products.exercisable import Bermudan
from jaxpricer.runtime.padding import padded_size, with_last_repeated

_LONGEST_GAP = 7 / DAYS_IN_A_YEAR
_INSTANT = 1e-9


class Seasoning(NamedTuple):
    """For flat trades."""

    contract: Contract
    steps: Mapping[str, np.ndarray]
    timeline: Timeline
    terms: DatedTerms
    faults: Faults

    def read(self) -> tuple[Memory, Unpaid | None]:
        timeline = self.timeline
        is_seasoned = np.asarray(timeline.begin < 0)
        history = self._history()
        record = self._record(history)
        factors = np.zeros(len(getattr(self.terms.model, "factors", ())))
        structure = past.memory_structure(self.contract, timeline, record, factors)
        has_memory = structure.num_leaves > 0
        if has_memory and self.contract.is_continuous:
            self.faults.add(timeline.begin != 0, "start", "it remembers every instant, so it must begin today")
        if not has_memory:  # then only what is yet to be paid matters
            record = record._replace(first=timeline.past - record.is_unpaid.sum(1))
        if not (is_seasoned.any() if has_memory else record.is_unpaid.any()):
            self._refuse_rates(np.zeros(len(is_seasoned), bool))
            return None, None
        size = padded_size(len(is_seasoned), 1, 4)
        trades = self.contract, self.steps, timeline, record
        contracts, steps, timelines, records = jax.tree.map(lambda field: with_last_repeated(field, size), trades)
        length = padded_size(len(history.times), 1, 64)
        times, logs = (with_last_repeated(each, length) for each in (history.times, np.log(history.values)))
        replayed = past.replay(contracts, steps, timelines, records, times, logs, factors)  # type: ignore[arg-type]
        found = jax.tree.map(lambda field: np.asarray(field)[: len(is_seasoned)], replayed)
        self._name_what_is_missing(found, record, history, is_seasoned)
        slots = np.argsort(found.amounts == 0, 1, kind="stable")[:, : np.count_nonzero(found.amounts, 1).max()]
        payments = timeline.begin[:, None] + timeline.dates + timeline.lags[:, 1:]
        unpaid = Unpaid(*(np.take_along_axis(each, slots, 1) for each in (np.maximum(payments, 0), found.amounts)))
        return structure.unflatten(found.memory) if has_memory else None, unpaid if slots.size else None

    def _history(self) -> History:
        """The spot is today's fixing, unless that is given."""
        times, values = self.terms.fixings.levels
        is_needed = times >= self.timeline.begin.min() - HALF_A_DAY
        history = History(times[is_needed], values[is_needed])
        if history.places(np.array(0.0)) >= 0:
            return history
        return History(np.append(history.times, 0.0), np.append(history.values, self.terms.model.spot_or_one))

    def _record(self, history: History) -> past.Record:
        timeline = self.timeline
        bounds = timeline.begin[:, None] + np.pad(timeline.dates, ((0, 0), (1, 0)))
        numbers = np.arange(timeline.dates.shape[1])[None]
        is_last = numbers == timeline.date_count[:, None] - 1
        is_unpaid = is_last | (bounds[:, 1:] + timeline.lags[:, 1:] > self.terms.fixings.paid_until + _INSTANT)
        if isinstance(self.contract, Bermudan):  # an earlier date has passed without exercise, and pays nothing
            is_unpaid &= is_last
        rates = self.terms.fixings.rates.at(bounds)
        is_running = np.arange(bounds.shape[1])[None] == timeline.past[:, None]
        rates = np.where(is_running & ~np.isnan(self._given_rates)[:, None], self._given_rates[:, None], rates)
        first_seen = np.minimum(np.searchsorted(history.times, timeline.begin - HALF_A_DAY), len(history.times) - 1)
        start = history.places(timeline.begin)
        return past.Record(
            log_start=np.log(history.values[np.where(start >= 0, start, first_seen)]),
            has_start=(start >= 0) | (not self.contract.reads_first_fixing),
            places=history.places(bounds[:, 1:]),
            first=0 * timeline.past,
            rates=rates,
            is_unpaid=is_unpaid & (numbers < timeline.past[:, None]),
        )

    @property
    def _given_rates(self) -> np.ndarray:
        is_own_term = hasattr(self.contract, "fixing")
        return self.terms.numbers.get("" if is_own_term else "fixing", np.nan * self.timeline.begin)

    def _refuse_rates(self, is_used: np.ndarray) -> None:
        rule = "must be empty: it is the rate of a running floating period, which this trade does not have"
        self.faults.add(~np.isnan(self._given_rates) & ~is_used, "fixing", rule)

    def _name_what_is_missing(
        self, found: past.Replayed, record: past.Record, history: History, is_seasoned: np.ndarray
    ) -> None:
        timeline = self.timeline
        rows = np.arange(len(is_seasoned))
        bounds = timeline.begin[:, None] + np.pad(timeline.dates, ((0, 0), (1, 0)))
        depends_on = found.depends_on & is_seasoned[:, None]

        def missing(where: Values, times: np.ndarray, what: str, remedy: str = "give it with --fixings") -> None:
            for time in np.unique(times[where]):
                rule = f"the {what} of {name_of_day(self.terms.model, time)} is missing; {remedy}"
                self.faults.add(where & (times == time), "start", rule)

        missing(depends_on[:, Doubt.LOW_START] | depends_on[:, Doubt.HIGH_START], timeline.begin, "fixing")
        is_needed = ~found.is_settled | (record.is_unpaid.any(1) & ~found.has_ended)
        stalled_at = bounds[rows, np.minimum(found.done + 1, bounds.shape[1] - 1)]
        missing((found.done < timeline.past) & is_needed, stalled_at, "fixing")
        is_watched = is_seasoned & self.contract._is_watched() & ~found.is_settled
        gaps = np.diff(history.times, prepend=-np.inf)
        longest = np.array([np.minimum(gaps, history.times - begin).max() for begin in timeline.begin])
        has_none = np.searchsorted(history.times, timeline.begin - HALF_A_DAY) >= len(history.times) - 1
        missing(is_watched & has_none, timeline.begin, "fixing", "give those since then with --fixings")
        if (is_watched & ~has_none & (longest > _LONGEST_GAP)).any():
            notify("the fixings have gaps of over a week, in which a barrier is taken not to have been hit")
        is_unknown = np.isnan(record.rates) & (np.arange(bounds.shape[1])[None] <= timeline.past[:, None])
        latest = np.where(is_unknown, bounds, -np.inf).max(1)
        missing(
            depends_on[:, Doubt.MISSING_RATE], latest, "floating rate", "give it as fixing, or as a rate in --fixings"
        )
        rule = "what it remembers needs past rates or volatilities, which fixings do not give"
        self.faults.add(depends_on[:, Doubt.MARKET], "start", rule)
        self._refuse_rates(depends_on[:, Doubt.ANY_RATE] | (is_seasoned & found.has_ended))
