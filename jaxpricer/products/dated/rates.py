"""Swaptions, caps and floors on real dates."""

import numpy as np

from jaxpricer.market.conventions import SwapConventions
from jaxpricer.market.dates import When
from jaxpricer.products.dated.terms import Built, DatedTerms, ScheduledRateOptions
from jaxpricer.products.product import Conflict
from jaxpricer.products.rates import SwapOptions


def swaptions(terms: DatedTerms, conventions: SwapConventions) -> Built:
    """The swap starts when an exercise settles."""
    terms = terms.with_default("period", conventions.usual_period(is_floating=False) or 1.0)
    expiry = conventions.expiry_date(terms.today, terms.expiry)
    start = conventions.settled(expiry)
    end = conventions.end_date(start, terms.today, When.of_months(terms.months("tenor")))
    swap = conventions.swap_dates(start, end, terms.months("period"))
    options = SwapOptions(
        expiry=terms.years(expiry)[..., None],
        dates=terms.years(swap.dates)[..., None, :],
        accruals=swap.accruals[..., None, :],
        strike=terms.numbers["strike"][..., None],
        sign=np.where(terms.numbers["is_payer"], 1.0, -1.0)[..., None],
        notional=np.ones((*expiry.shape, 1)),
        fixing=np.zeros((*expiry.shape, 1)),
        floating=None if swap.floating is None else terms.years(swap.floating)[..., None, :, :],
    )
    return _built(terms, options, [terms.whole_months("tenor"), terms.whole_months("period")])


def caps(terms: DatedTerms, conventions: SwapConventions) -> Built:
    """Tenors run from the spot date. Each rate is fixed the settlement days before its period."""
    terms = terms.with_default("period", conventions.usual_period(is_floating=True) or 1.0)
    spot = conventions.settled(terms.today)
    first, last = (conventions.end_date(spot, terms.today, when) for when in (terms.start, terms.expiry))
    dates = conventions.period_dates(first, last, terms.months("period"))
    accruals = conventions.floating_accruals(dates)
    periods = terms.years(conventions.floating_periods(dates))
    is_due = (accruals > 0) & (periods[..., -1] > 0)
    periods *= is_due[..., None]
    fixed_at = np.where(is_due, terms.years(conventions.agreed(dates[..., :-1])), 0.0)
    given = terms.numbers["fixing"][..., None]
    listed = np.where(fixed_at < 0, terms.fixings.rates.at(fixed_at), np.nan)
    fixing = np.where(np.isnan(listed), given, listed)
    options = SwapOptions(
        expiry=fixed_at,
        dates=periods[..., ::2],
        accruals=(accruals * is_due)[..., None],
        strike=terms.numbers["strike"][..., None],
        sign=np.where(terms.numbers["is_cap"], 1.0, -1.0)[..., None],
        notional=is_due.astype(float),
        fixing=np.nan_to_num(fixing),
        floating=periods[..., None, :] if conventions.payment_lag else None,
    )
    fixed_count = ((fixed_at < 0) & np.isnan(listed)).sum(-1)
    conflicts = [
        terms.whole_months("period"),
        Conflict((fixed_count > 0) & np.isnan(given[..., 0]), "start", "a rate has been fixed, so fixing must give it"),
        Conflict(fixed_count > 1, "start", "two rates have been fixed and not paid; give those periods apart"),
    ]
    return _built(terms, options, conflicts)


def _built(terms: DatedTerms, options: SwapOptions, conflicts: list[Conflict]) -> Built:
    notional = terms.numbers["notional"]
    return Built(ScheduledRateOptions(notional=notional, unit_options=options), conflicts)
