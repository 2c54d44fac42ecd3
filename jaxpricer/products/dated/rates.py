"""Swaptions, caps and floors on real dates."""

import numpy as np

from jaxpricer.market import calendars
from jaxpricer.market.conventions import SwapConventions, schedule
from jaxpricer.products.dated.terms import Built, DatedTerms, ScheduledRateOptions
from jaxpricer.products.product import Conflict
from jaxpricer.products.rates import SwapOptions


def swaptions(terms: DatedTerms, conventions: SwapConventions) -> Built:
    """The swap starts when an exercise settles."""
    expiry = conventions.expiry_date(terms.today, terms.expiry)
    start = conventions.settled(expiry)
    dates = conventions.rolled(
        schedule(start, calendars.add_months(start, terms.months("tenor")), terms.months("period"))
    )
    options = SwapOptions._make(
        [
            terms.years(expiry)[..., None],
            terms.years(dates)[..., None, :],
            conventions.accruals(dates)[..., None, :],
            terms.numbers["strike"][..., None],
            np.where(terms.numbers["is_payer"], 1.0, -1.0)[..., None],
            np.ones((*expiry.shape, 1)),
            np.zeros((*expiry.shape, 1)),
        ]
    )
    return _built(terms, options, [terms.whole_months("tenor"), terms.whole_months("period")])


def caps(terms: DatedTerms, conventions: SwapConventions) -> Built:
    """Tenors run from the spot date. Each rate is fixed the settlement days before its period."""
    spot = conventions.settled(terms.today)
    first = terms.start.after(spot, terms.today)
    dates = conventions.rolled(schedule(first, terms.expiry.after(spot, terms.today), terms.months("period")))
    accruals = conventions.accruals(dates)
    times = terms.years(dates)
    is_due = (accruals > 0) & (times[..., 1:] > 0)
    fixed_at = np.where(is_due, terms.years(conventions.agreed(dates[..., :-1])), 0.0)
    fixing = terms.numbers["fixing"][..., None]
    options = SwapOptions._make(
        [
            fixed_at,
            np.stack([times[..., :-1], times[..., 1:]], -1) * is_due[..., None],
            (accruals * is_due)[..., None],
            terms.numbers["strike"][..., None],
            np.where(terms.numbers["is_cap"], 1.0, -1.0)[..., None],
            is_due.astype(float),
            np.nan_to_num(fixing),
        ]
    )
    fixed_count = (fixed_at < 0).sum(-1)
    conflicts = [
        terms.whole_months("period"),
        Conflict(
            (fixed_count > 0) & np.isnan(fixing[..., 0]), "start", "a rate has been fixed, so fixing must give it"
        ),
        Conflict(fixed_count > 1, "start", "two rates have been fixed and not paid; give those periods apart"),
    ]
    return _built(terms, options, conflicts)


def _built(terms: DatedTerms, options: SwapOptions, conflicts: list[Conflict]) -> Built:
    notional = terms.numbers["notional"]
    return Built(ScheduledRateOptions(notional=notional, trades_shape=notional.shape, unit_options=options), conflicts)
