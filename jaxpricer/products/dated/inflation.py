"""Inflation trades on real dates, with a lag, published fixings and seasons.

Each observed index is a known multiple of the model's at one time. For one that is interpolated between two months,
the multiple gives it its right forward on today's curves.
"""

from typing import NamedTuple

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.market.conventions import InflationConventions, schedule
from jaxpricer.products.dated.terms import Built, DatedTerms, ScheduledOptions, ScheduledSwaps
from jaxpricer.products.product import Conflict, Legs

_SAME_LEVEL = 1e-9
_VAST = 1e30  # a base that leaves nothing of the index, so that a leg pays a known amount


class _Index(NamedTuple):
    time: np.ndarray
    """The model's, which is 0 if it has been published."""
    multiple: np.ndarray
    """Of the model's index at that time. NaN if a fixing is missing."""
    months: np.ndarray


def zero_coupon(terms: DatedTerms, conventions: InflationConventions) -> Built:
    dates = np.stack([when.after(terms.today, terms.today) for when in (terms.start, terms.expiry)], -1)
    growth = (1 + terms.numbers["strike"][..., None]) ** conventions.accruals(dates)
    return _built(terms, conventions, dates, growth, np.ones(growth.shape))


def year_on_year(terms: DatedTerms, conventions: InflationConventions) -> Built:
    terms = terms.with_default("period", 1.0)
    first, last = (when.after(terms.today, terms.today) for when in (terms.start, terms.expiry))
    dates = schedule(first, last, terms.months("period"))
    product, conflicts = _built(
        terms, conventions, dates, 1 + terms.numbers["strike"][..., None], conventions.accruals(dates)
    )
    return Built(product, [terms.whole_months("period"), *conflicts])


def _built(
    terms: DatedTerms, conventions: InflationConventions, dates: np.ndarray, strike: np.ndarray, weight: np.ndarray
) -> Built:
    """A leg on the index's growth between each two neighbours of the unadjusted dates."""
    month, spot = conventions.latest
    if terms.model.spot is None or abs(terms.model.spot / spot - 1) > _SAME_LEVEL:
        raise InputError(f"the model's spot is {terms.model.spot}, but must be the latest fixing: {spot} for {month}")
    payment = terms.years(conventions.rolled(dates[..., 1:]))
    is_due = (payment >= 0) & (dates[..., 1:] > dates[..., :-1])
    begin = _observe(terms, conventions, dates[..., :-1])
    end = _observe(terms, conventions, dates[..., 1:])
    typed = terms.numbers["base"][..., None] / spot
    takes_typed = is_due & (is_due.cumsum(-1) == 1) & ~np.isnan(typed)
    begin = begin._replace(time=begin.time * ~takes_typed, multiple=np.where(takes_typed, typed, begin.multiple))

    factor = np.where(is_due, end.multiple / begin.multiple, 1.0)
    sign = np.where(terms.numbers.get("is_cap", True), 1.0, -1.0)[..., None]
    is_option = "is_cap" in terms.numbers
    gain = sign * (factor - strike)
    is_known = is_due & (end.time == 0)
    legs = Legs._make(
        [
            begin.time * is_due,
            end.time * is_due,
            np.where(is_known, 1.0, strike / factor),
            np.where(is_known, -1.0, sign),
            np.where(is_known, np.maximum(gain, 0) if is_option else gain, factor) * weight * is_due,
            np.where(is_known, _VAST, spot),
            payment * is_due,
            None,
        ]
    )
    notional = terms.numbers["notional"]
    kind = ScheduledOptions if is_option else ScheduledSwaps
    conflicts = [_missing(conventions, begin, is_due, "start"), _missing(conventions, end, is_due, "expiry")]
    return Built(kind(notional=notional, unit_legs=legs), conflicts)


def _observe(terms: DatedTerms, conventions: InflationConventions, dates: np.ndarray) -> _Index:
    time, growth = conventions.growth(dates, terms.model.log_growth)
    return _Index(time, np.asarray(growth) / np.exp(terms.model.log_growth(time)), conventions.observed(dates)[0])


def _missing(conventions: InflationConventions, index: _Index, is_due: np.ndarray, field: str) -> Conflict:
    lacks = np.isnan(index.multiple) & is_due
    needed = index.months[lacks]
    months = np.unique(needed[np.isnan(conventions.published(needed)) & (needed < conventions.latest[0])])
    return Conflict(lacks.any(-1), field, f"the model's fixings lack {', '.join(map(str, months[:6]))}")
