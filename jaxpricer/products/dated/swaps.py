"""Interest-rate swaps and Bermudan swaptions, on regular or listed periods, with or without conventions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.node import unchecked
from jaxpricer.core.types import Values
from jaxpricer.market.conventions import SwapConventions
from jaxpricer.market.dates import When
from jaxpricer.products.contract import dates_back_from
from jaxpricer.products.dated.fixings import HALF_A_DAY, name_of_day
from jaxpricer.products.dated.schedules import ScheduleError, stacked, with_start
from jaxpricer.products.dated.terms import Built, DatedTerms, Faults, ScheduledSwap
from jaxpricer.products.exercisable import Entered, RightToEnterASwap, SwapPeriods
from jaxpricer.products.market import Market
from jaxpricer.products.product import Expanded
from jaxpricer.products.rates import RATE, SwapOptions
from jaxpricer.products.schedule import MAX_PERIODS
from jaxpricer.runtime.padding import padded_size

_INSTANT = 1e-9


class _Leg(NamedTuple):
    """One swap's periods, in years from today."""

    fixings: np.ndarray
    """When each period's rate is fixed, or an exercise into it is due."""
    starts: np.ndarray
    ends: np.ndarray
    payments: np.ndarray
    accruals: np.ndarray


def _legs(
    terms: DatedTerms, conventions: SwapConventions | None, faults: Faults, is_option: bool
) -> Iterator[tuple[_Leg, _Leg]]:
    """Each trade's fixed and floating ones."""
    for row, listed in enumerate(terms.listed_dates()):
        own = terms.take(np.array([row]))
        first, last = (float(each[0]) for each in own.in_years)
        if is_option:
            first, last = last, last + float(own.numbers["tenor"][0])
        period = float(own.numbers["period"][0])
        try:
            if last <= first:
                raise ScheduleError("tenor" if is_option else "start", "must leave the swap some length")
            if not period > (last - first) / MAX_PERIODS:
                raise ScheduleError("period", f"must give at most {MAX_PERIODS} periods")
            if conventions is not None:
                yield _on_dates(own, conventions, is_option)
                continue
            ends = dates_back_from(np.array(last), np.array(period), first)
            bounds = np.append(first, ends) if listed is None else with_start(first, listed.years, last)
            leg = _Leg(bounds[:-1], bounds[:-1], bounds[1:], bounds[1:], np.diff(bounds))
            yield leg, leg
        except ScheduleError as error:
            faults.add(np.arange(faults.count) == row, error.field, error.rule)


def _on_dates(terms: DatedTerms, conventions: SwapConventions, is_option: bool) -> tuple[_Leg, _Leg]:
    """For one trade. A swap's tenors run from the spot date, and a swaption's swap starts when its exercise settles."""
    today = terms.today
    for name in ("period", "tenor") if is_option else ("period",):
        if terms.whole_months(name).where.any():
            raise ScheduleError(name, terms.whole_months(name).rule)
    anchor = conventions.settled(today)
    first, last = (conventions.end_date(anchor, today, when) for when in (terms.start, terms.expiry))
    if is_option:
        first = conventions.settled(conventions.expiry_date(today, terms.expiry))
        last = conventions.end_date(first, today, When.of_months(terms.months("tenor")))
    if last <= first:
        raise ScheduleError("expiry", "must be after the swap's start")
    (listed,) = terms.listed_dates()
    if listed is None:
        fixed, floating = (dates[0] for dates in conventions.leg_dates(first, last, terms.months("period")))
    else:
        ends = conventions.rolled(conventions.end_date(anchor, today, listed.when))
        start, end = (float(terms.years(conventions.rolled(day))[0]) for day in (first, last))
        fixed = floating = When.of_years(with_start(start, terms.years(ends), end)).after(today, today)

    def leg(dates: np.ndarray, accruals: np.ndarray) -> _Leg:
        days = conventions.agreed(dates[:-1]), dates[:-1], dates[1:], conventions.paid(dates[1:])
        return _Leg._make(field[accruals > 0] for field in (*map(terms.years, days), accruals))

    return leg(fixed, conventions.accruals(fixed)), leg(floating, conventions.floating_accruals(floating))


def _with_usual_period(terms: DatedTerms, conventions: SwapConventions | None) -> DatedTerms:
    return terms.with_default("period", (conventions and conventions.usual_period(is_floating=False)) or 1.0)


def _strikes(terms: DatedTerms, counts: np.ndarray, faults: Faults) -> list[np.ndarray]:
    strikes = terms.by_period("strike", counts, faults)
    faults.add(np.array([not RATE.holds(own).all() for own in strikes]), "strike", f"must be {RATE}")
    return strikes


def swaps(terms: DatedTerms, conventions: SwapConventions | None) -> Built:
    """For flat terms. Each coupon of either leg is a swap of one period, which must be entered."""
    terms = _with_usual_period(terms, conventions)
    faults = Faults(len(terms.in_years.expiry))
    legs = list(_legs(terms, conventions, faults, is_option=False))
    if faults.conflicts:
        return faults.built()
    counts = np.array([len(fixed.starts) for fixed, _ in legs])
    strikes, notionals = _strikes(terms, counts, faults), terms.by_period("notional", counts, faults)
    rows = []
    for row, (fixed, floating) in enumerate(legs):
        is_row = np.arange(len(legs)) == row
        faults.add(is_row & (fixed.payments[-1] <= _INSTANT), "expiry", "it has expired and been paid")
        rates = _floating_rates(terms, row, floating, faults)
        within = np.minimum(np.searchsorted(fixed.ends, floating.starts + HALF_A_DAY), len(fixed.ends) - 1)
        none = np.zeros(len(fixed.starts))
        for_fixed = none, strikes[row], notionals[row]
        for_floating = rates, np.zeros(len(rates)), notionals[row][within]
        rows.append(np.concatenate([np.array([*fixed[1:], *for_fixed]), np.array([*floating[1:], *for_floating])], 1))
    width = max(own.shape[1] for own in rows)
    start, end, payment, accrual, rate, strike, notional = np.stack(
        [np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own in rows], 1
    )
    is_due = payment > _INSTANT
    periods = np.stack([start, end, payment], -1) * is_due[..., None]
    options = SwapOptions(
        expiry=np.where(np.isnan(rate), 0.0, -1.0),
        dates=periods[..., ::2],
        accruals=(accrual * is_due)[..., None],
        strike=strike,
        sign=np.zeros(strike.shape),
        notional=notional * is_due * np.where(terms.numbers["is_payer"], 1.0, -1.0)[:, None],
        fixing=np.nan_to_num(rate),
        floating=periods[..., None, :] if conventions is not None and conventions.payment_lag else None,
    )
    return faults.built(ScheduledSwap(notional=np.ones(len(legs)), unit_options=options))


def _floating_rates(terms: DatedTerms, row: int, leg: _Leg, faults: Faults) -> np.ndarray:
    """NaN for those that are yet to be fixed. A trade's own `fixing` is that of the first period that is unpaid."""
    is_row = np.arange(faults.count) == row
    is_fixed = (leg.fixings <= _INSTANT) & (leg.payments > _INSTANT)
    rates = np.where(is_fixed, terms.fixings.rates.at(leg.fixings), np.nan)
    if not np.isnan(given := terms.numbers["fixing"][row]):
        faults.add(is_row & ~is_fixed.any(), "fixing", "must be empty, since no rate of this swap has been fixed")
        rates[is_fixed.argmax()] = given
    for time in leg.fixings[is_fixed & np.isnan(rates) & (leg.fixings < -_INSTANT)][:1]:
        day = name_of_day(terms.model, time)
        faults.add(
            is_row, "start", f"the floating rate of {day} is missing; give it as fixing, or as a rate in --fixings"
        )
    return rates


class ScheduledBermudanSwaption(Expanded, RightToEnterASwap):
    """Each array has a last axis for exercises or periods, which is padded with its last entry."""

    exercises: Values
    """And then the swap's end."""
    starts: Values
    """Of the swap that each exercise enters."""
    fixed: Values
    """Along two last axes, each period's start, payment and coupon."""
    floating: Values
    """The same for the start, end and payment."""
    sign: Values

    def dates(self) -> Values:
        return self.exercises

    def _gain(self, market: Market) -> Array:
        number = jnp.minimum(market.number, len(self.starts) - 1)
        first = jnp.asarray(self.starts)[number] - HALF_A_DAY
        shift = market.time - jnp.asarray(self.exercises)[number]
        return SwapPeriods(self.fixed, self.floating).value(market, first, shift) * self.sign

    def _entered(self) -> Entered:
        return Entered(SwapPeriods(self.fixed, self.floating), self.starts, float(self.sign))


def bermudan_swaptions(terms: DatedTerms, conventions: SwapConventions | None) -> Built:
    """For flat terms. Exercises before today, or before the trade's own start, have passed."""
    terms = _with_usual_period(terms, conventions)
    faults = Faults(len(terms.in_years.expiry))
    faults.add(~np.isnan(terms.numbers["fixing"]), "fixing", "must be empty, since no rate is fixed before an exercise")
    legs = list(_legs(terms, conventions, faults, is_option=True))
    if faults.conflicts:
        return faults.built()
    strikes = _strikes(terms, np.array([len(fixed.starts) for fixed, _ in legs]), faults)
    are_open = [
        fixed.fixings > max(start, 0) - HALF_A_DAY for (fixed, _), start in zip(legs, terms.in_years.start, strict=True)
    ]
    faults.add(~np.array([is_open.any() for is_open in are_open]), "expiry", "its last exercise has passed")
    is_aligned = [np.isin(fixed.starts, floating.starts).all() for fixed, floating in legs]
    faults.add(~np.array(is_aligned), "period", "must be a whole number of the floating leg's periods")
    if faults.conflicts:
        return faults.built()

    def padded(tables: list[np.ndarray]) -> np.ndarray:
        """With periods that have no length, at time 0."""
        width = padded_size(max(len(table) for table in tables), 2, 12)
        return np.stack([np.pad(table, ((0, width - len(table)), (0, 0))) for table in tables])

    fixed_legs = [fixed for fixed, _ in legs]
    coupons = padded(
        [
            np.stack([leg.starts, leg.payments, leg.accruals * own], 1)
            for leg, own in zip(fixed_legs, strikes, strict=True)
        ]
    )
    opened = list(zip(fixed_legs, are_open, strict=True))
    width = coupons.shape[1] + 1
    swaptions = unchecked(
        ScheduledBermudanSwaption,
        notional=terms.numbers["notional"],
        exercises=stacked([np.append(np.maximum(leg.fixings[own], 0), leg.ends[-1]) for leg, own in opened], width),
        starts=stacked([np.append(leg.starts[own], leg.ends[-1]) for leg, own in opened], width),
        fixed=coupons,
        floating=padded([np.stack(floating[1:4], 1) for _, floating in legs]),
        sign=np.where(terms.numbers["is_payer"], 1.0, -1.0),
    )
    return faults.built(swaptions)
