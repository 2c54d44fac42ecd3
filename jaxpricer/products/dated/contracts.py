"""From any contract's terms to its dates, and to what its past has fixed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxpricer.core.fields import Role, fields_of
from jaxpricer.core.node import is_built_in, unchecked, with_fields
from jaxpricer.market.conventions import FxConventions
from jaxpricer.market.dates import DAYS_IN_A_YEAR
from jaxpricer.products.contract import Contract, dates_back_from
from jaxpricer.products.dated.fixings import HALF_A_DAY
from jaxpricer.products.dated.resolved import ResolvedContract
from jaxpricer.products.dated.schedules import Calendar, Schedule, ScheduleError, stacked, with_start
from jaxpricer.products.dated.seasoning import Seasoning
from jaxpricer.products.dated.terms import Built, DatedTerms, Faults
from jaxpricer.products.dated.timeline import Timeline
from jaxpricer.products.market import NEVER
from jaxpricer.products.product import Conflict
from jaxpricer.products.schedule import MAX_PERIODS
from jaxpricer.runtime.padding import padded_size

PERIODS = ("period", "monitoring")
LENGTHS = (*PERIODS, "tenor", "frequency", "interval", "step")
_NEAR_A_DATE = 7 / DAYS_IN_A_YEAR
_FEWEST_DATES = 16
_INSTANT = 1e-9


def contracts(kind: type[Contract], terms: DatedTerms, conventions: FxConventions | None) -> Built:
    """For flat terms."""
    faults = Faults(len(terms.in_years.expiry))
    begin, expiry = terms.in_years
    _check_times(kind, terms, faults)
    faults.add(expiry <= begin, "start", "must be before the expiry")
    optional = {field.name for field in fields_of(kind) if field.default is None}
    fields = {
        name: np.array(values)
        for name, values in terms.numbers.items()
        if name in _names(kind) and not (name in optional and np.isnan(values).all())
    }
    if "expiry" in _names(kind):
        fields["expiry"] = expiry
    for name in _names(kind) & set(PERIODS):
        spacing = np.array([np.nan if own is None else 1 / len(own.years) for own in terms.listed_dates()])
        fields[name] = np.where(np.isnan(spacing), fields[name], spacing * (expiry - begin))
    written = _written_at(kind, fields, begin)
    _check_terms(written, {}, faults)
    if faults.conflicts:
        return faults.built()
    schedules = list(_schedules(written, terms, conventions, faults))
    if faults.conflicts:
        return faults.built()
    timeline = _timeline(schedules, terms, conventions, is_built_in(written))
    is_paid = np.array([own.payments[-1] < terms.fixings.paid_until - HALF_A_DAY for own in schedules])
    faults.add(is_paid, "expiry", "it has expired and been paid")
    if kind.is_continuous:
        faults.add(np.asarray(timeline.is_over), "expiry", "must be after today")
        faults.add(
            np.asarray(timeline.date_count > 1), "dates", "must be empty, since every instant is one of its dates"
        )
    contract = _written_at(kind, _on_their_dates(kind, fields, timeline, conventions is not None), timeline.begin)
    notional, steps = _steps(kind, terms, timeline, faults)
    _check_terms(contract, steps, faults)
    if faults.conflicts:
        return faults.built()
    memory, unpaid = Seasoning(contract, steps, timeline, terms, faults).read()
    resolved = unchecked(
        ResolvedContract.class_for(kind),
        notional=notional,
        contract=contract,
        timeline=timeline,
        steps=steps,
        past=memory,
        unpaid=unpaid,
        any_starts_later=bool((timeline.begin > 0).any()),
        any_is_over=bool(timeline.is_over.any()),
    )
    return faults.built(resolved)


def _names(kind: type[Contract]) -> set[str]:
    return {field.name for field in fields_of(kind)}


def _check_times(kind: type[Contract], terms: DatedTerms, faults: Faults) -> None:
    """A time that is a date must be counted from the start, and a length must not."""
    if kind.date_terms is Contract.date_terms:
        for field in fields_of(kind):
            if field.role is Role.TIME and field.name not in (*kind.date_terms, *LENGTHS):
                rule = f"to start on another day, {kind.__name__}.date_terms must say whether {field.name} is a date"
                faults.add(terms.in_years.start != 0, "start", rule)


def _written_at(kind: type[Contract], fields: Mapping[str, np.ndarray], begin: np.ndarray) -> Contract:
    shifted = {
        name: np.where(values >= NEVER, values, np.maximum(values - begin, 0))
        for name, values in fields.items()
        if name in kind.date_terms
    }
    return unchecked(kind, **{**fields, **shifted})


def _check_terms(contract: Contract, steps: Mapping[str, np.ndarray], faults: Faults) -> None:
    by_date = jax.tree.map(lambda field: field[:, None], contract)
    by_date = with_fields(by_date, **{name: values for name, values in steps.items() if name != "notional"})
    with np.errstate(all="ignore"):
        conflicts = [
            Conflict(~field.allowed.holds(getattr(by_date, field.name)), field.name, f"must be {field.allowed}")
            for field in fields_of(contract)
            if field.allowed is not None and getattr(contract, field.name) is not None
        ]
        for where, field, rule in [*conflicts, *by_date.conflicts()]:
            faults.add(np.asarray(np.atleast_2d(where).any(-1)), field, rule)


def _schedules(written: Contract, terms: DatedTerms, fx: FxConventions | None, faults: Faults) -> Iterator[Schedule]:
    """An expiry that is a date puts the schedule on the days of the year, even without conventions."""
    begin, expiry = terms.in_years
    own_dates = np.broadcast_to(written.dates(), (len(begin), np.shape(written.dates())[-1]))
    periods = next((getattr(written, name) for name in PERIODS if name in _names(type(written))), 0 * begin)
    known: dict[tuple[object, ...], Schedule] = {}
    for row, listed in enumerate(terms.listed_dates()):
        dates = np.unique(own_dates[row])
        whens = [field[row] for field in (*terms.start, *terms.expiry)]
        key = (*whens, begin[row], periods[row], dates.tobytes(), listed and listed.years.tobytes())
        try:
            if key not in known and (fx is not None or terms.is_on_a_date[row]):
                regular = dates_back_from(dates[-1], periods[row]) if periods[row] > 0 else np.zeros(0)
                period = periods[row] if regular.shape == dates.shape and np.allclose(regular, dates) else None
                known[key] = Calendar(terms, fx).schedule(row, period, dates / dates[-1], listed)
            elif key not in known and listed is not None:
                known[key] = Schedule.plain(with_start(begin[row], listed.years, expiry[row]))
            elif key not in known:
                known[key] = Schedule.plain(begin[row] + np.append(0.0, dates))
            if len(known[key].accruals) > MAX_PERIODS:
                raise ScheduleError("expiry", f"must give at most {MAX_PERIODS} dates")
            yield known[key]
        except ScheduleError as error:
            faults.add(np.arange(len(begin)) == row, error.field, error.rule)


def _timeline(schedules: list[Schedule], terms: DatedTerms, fx: FxConventions | None, may_pad: bool) -> Timeline:
    """A user's contract may count its dates."""
    width = max(len(own.accruals) for own in schedules)
    if may_pad and width > 1:
        width = padded_size(width, 1, _FEWEST_DATES)
    bounds = stacked([own.bounds for own in schedules], width + 1)
    bounds = np.where(abs(bounds) < _INSTANT, 0.0, bounds)
    counts = np.array([len(own.accruals) for own in schedules])
    past_dates = np.minimum((bounds[:, 1:] <= 0).sum(1), counts) * (bounds[:, 0] < 0)
    to_come = np.take_along_axis(bounds, np.minimum(1 + past_dates[:, None] + np.arange(width)[None], width), 1)
    return Timeline(
        begin=bounds[:, 0],
        dates=bounds[:, 1:] - bounds[:, :1],
        lags=stacked([own.payments - own.bounds for own in schedules], width + 1),
        accruals=stacked([own.accruals for own in schedules], width),
        past=past_dates,
        to_come=np.maximum(to_come, 0),
        spot_date=None if fx is None else np.full(len(schedules), terms.years(fx.settled(terms.today))),
    )


def _on_their_dates(
    kind: type[Contract], fields: Mapping[str, np.ndarray], timeline: Timeline, is_rolled: bool
) -> dict[str, np.ndarray]:
    """Under conventions a term such as a first call date means the schedule's date that was rolled from it."""
    dates = timeline.begin[:, None] + timeline.dates
    moved = {"expiry": dates[:, -1]} if "expiry" in fields else {}
    for name in (fields.keys() & set(kind.date_terms)) - {"expiry"} if is_rolled else ():
        nearest = np.take_along_axis(dates, abs(dates - fields[name][:, None]).argmin(1)[:, None], 1)[:, 0]
        moved[name] = np.where(abs(nearest - fields[name]) <= _NEAR_A_DATE, nearest, fields[name])
    return {**fields, **moved}


def _steps(
    kind: type[Contract], terms: DatedTerms, timeline: Timeline, faults: Faults
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The notional, and for each date the terms that step."""
    steps = {
        name: stacked(terms.by_period(name, np.asarray(timeline.date_count), faults), timeline.dates.shape[1])
        for name in sorted(terms.steps)
    }
    if "notional" not in steps:
        return terms.numbers["notional"], steps
    notional = abs(steps["notional"]).max(1)
    return notional, steps | {"notional": steps["notional"] / np.where(notional > 0, notional, 1.0)[:, None]}
