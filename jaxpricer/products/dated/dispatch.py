"""`on_dates`, and which conventions each kind of product takes."""

from __future__ import annotations

import datetime
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import Role, fields_of
from jaxpricer.core.node import Node
from jaxpricer.core.ranges import as_flags, as_numbers
from jaxpricer.core.types import ArrayLike
from jaxpricer.market.dates import When
from jaxpricer.models import Model
from jaxpricer.products.dated import fx, inflation, rates
from jaxpricer.products.dated.terms import Built, DatedTerms
from jaxpricer.products.exercisable import BermudanSwaption
from jaxpricer.products.inflation import (
    LimitedPriceIndexSwap,
    YearOnYearCap,
    YearOnYearSwap,
    ZeroCouponCap,
    ZeroCouponSwap,
)
from jaxpricer.products.options import Digital, European
from jaxpricer.products.product import Conflict, Product
from jaxpricer.products.rates import RateCap, Swaption

DateLike: TypeAlias = str | datetime.date | Sequence[str | datetime.date]


class _Family(NamedTuple):
    part: str
    """Of the model's conventions."""
    build: Callable[..., Built]


def _not_on_dates(terms: DatedTerms, _: Node) -> Built:
    rule = "this product is not priced on dates; give its times in years"
    return Built(European(strike=0.0, expiry=0.0), [Conflict(np.ones(terms.expiry.days.shape, bool), "expiry", rule)])


_FAMILIES: dict[type[Product], _Family] = {
    Swaption: _Family("domestic", rates.swaptions),
    RateCap: _Family("domestic", rates.caps),
    BermudanSwaption: _Family("domestic", _not_on_dates),
    European: _Family("fx", functools.partial(fx.options, fx.DeliveredEuropean)),
    Digital: _Family("fx", functools.partial(fx.options, fx.DeliveredDigital)),
    ZeroCouponCap: _Family("inflation", inflation.zero_coupon),
    ZeroCouponSwap: _Family("inflation", inflation.zero_coupon),
    YearOnYearCap: _Family("inflation", inflation.year_on_year),
    YearOnYearSwap: _Family("inflation", inflation.year_on_year),
    LimitedPriceIndexSwap: _Family("inflation", _not_on_dates),
}


def conventions_for(model: Model, kind: type[Product]) -> Node | None:
    """None if the model has none for such trades."""
    if model.conventions is None or kind not in _FAMILIES:
        return None
    return getattr(model.conventions, _FAMILIES[kind].part)


def dated_product(kind: type[Product], terms: DatedTerms, conventions: Node) -> Built:
    """For trades that have not expired, and whose start is not after their expiry."""
    return _FAMILIES[kind].build(terms, conventions)


def on_dates(model: Model, kind: type[Product], *, expiry: DateLike, **terms: ArrayLike | DateLike) -> Product:
    """Trades given by dates and tenors, under the model's conventions: as a trades file would give them.

    Args:
        model: It needs a `valuation_date`, and the part of its `conventions` for this kind.
        kind: `Swaption`, `RateCap`, `European`, `Digital`, or a zero-coupon or year-on-year cap or swap.
        expiry: Dates, or text such as "2030-06-17" or "5Y".
        **terms: The kind's other fields, which broadcast. `start` is as `expiry`. A `tenor` or a `period` is in years,
            or text such as "6M". Inflation trades take `base` from the fixings, unless it is given.

    Returns:
        A product to price on that model, or on one with other parameters and the same valuation date.

    Examples:
        >>> import datetime
        >>> import jaxpricer as jp
        >>> model = jp.GaussianRates(
        ...     domestic=jp.Rates(rate=0.04, factors=[jp.Factor(mean_reversion=0.03, sigma=0.01)]),
        ...     valuation_date=datetime.date(2025, 2, 10),
        ...     conventions=jp.Conventions(domestic=jp.SwapConventions(calendar="TARGET")),
        ... )
        >>> jp.on_dates(model, jp.Swaption, strike=0.04, expiry=["1Y", "2027-06-15"], tenor="5Y").shape
        (2,)
    """
    if kind not in _FAMILIES:
        raise unknown("kind of product on dates", getattr(kind, "__name__", kind), [cls.__name__ for cls in _FAMILIES])
    conventions = conventions_for(model, kind)
    if conventions is None or model.valuation_date is None:
        raise InputError(f"a {kind.__name__} on dates needs the model's conventions.{_FAMILIES[kind].part}")
    fields = {field.name: field for field in fields_of(kind) if not field.is_static}
    for name in terms.keys() - fields.keys():
        raise unknown("term", name, fields)
    today = model.valuation_date
    whens = When.read("expiry", expiry, today), When.read("start", terms.get("start", "0D"), today)
    numbers = {}
    for name in fields.keys() - {"expiry", "start"}:
        field = fields[name]
        value = terms.get(name, field.default)
        if field.is_required and name not in terms:
            raise InputError(f"{name} is missing")
        if field.role is Role.TIME and np.asarray(value).dtype.kind == "U":
            value = When.read(name, value, today).years
        if value is None:
            numbers[name] = np.asarray(np.nan)
        else:
            checked = as_flags(name, value) if field.allowed is None else as_numbers(name, value, field.allowed)
            numbers[name] = np.asarray(checked)
    try:
        shape = np.broadcast_shapes(*(when.days.shape for when in whens), *map(np.shape, numbers.values()))
    except ValueError:
        raise InputError("the terms' shapes do not broadcast") from None
    ends, starts = (When._make(np.broadcast_to(field, shape) for field in when) for when in whens)
    if (ends.years < np.maximum(starts.years, 0)).any():
        raise InputError("expiry must not be before the valuation date, or before the start")
    given = DatedTerms(model, ends, starts, {name: np.broadcast_to(values, shape) for name, values in numbers.items()})
    return dated_product(kind, given, conventions).checked()
