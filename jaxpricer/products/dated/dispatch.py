"""`on_dates`, and the one step from any trade's terms to its dates."""

from __future__ import annotations

import datetime
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import Field, Role, fields_of
from jaxpricer.core.node import Node, converted
from jaxpricer.core.ranges import as_numbers
from jaxpricer.core.types import ArrayLike, is_traced
from jaxpricer.market.dates import When
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products.contract import Contract
from jaxpricer.products.dated import contracts, fx, inflation, rates, swaps
from jaxpricer.products.dated.fixings import Fixings
from jaxpricer.products.dated.terms import Built, DatedTerms, InYears, ListedDates
from jaxpricer.products.exercisable import BermudanSwaption
from jaxpricer.products.inflation import (
    LimitedPriceIndexSwap,
    YearOnYearCap,
    YearOnYearSwap,
    ZeroCouponCap,
    ZeroCouponSwap,
)
from jaxpricer.products.options import Digital, European, Forward
from jaxpricer.products.product import Conflict, Expanded, Product
from jaxpricer.products.rates import RATE, InterestRateSwap, RateCap, Swaption

DateLike: TypeAlias = str | datetime.date | Sequence[str | datetime.date]
_VALUATION_DATE = "_valuation_date"
RATE_FIXING = Field("fixing", default=None, allowed=RATE)
"""A term of every contract, beside its own: the rate of its running floating period."""


class _Family(NamedTuple):
    part: str | None
    """Of the model's conventions."""
    build: Callable[..., Built]
    has_schedule: bool = False
    """Whether it takes a start, listed dates and terms that step, with or without conventions."""


def _not_on_dates(terms: DatedTerms, _: Node) -> Built:
    rule = "this product is not priced on dates; give its times in years"
    return Built(European(strike=0.0, expiry=0.0), [Conflict(np.ones(terms.expiry.days.shape, bool), "expiry", rule)])


_FAMILIES: dict[type[Product], _Family] = {
    Swaption: _Family("domestic", rates.swaptions),
    RateCap: _Family("domestic", rates.caps),
    InterestRateSwap: _Family("domestic", swaps.swaps, has_schedule=True),
    BermudanSwaption: _Family("domestic", swaps.bermudan_swaptions, has_schedule=True),
    European: _Family("fx", functools.partial(fx.options, fx.DeliveredEuropean)),
    Digital: _Family("fx", functools.partial(fx.options, fx.DeliveredDigital)),
    Forward: _Family("fx", fx.forwards),
    ZeroCouponCap: _Family("inflation", inflation.zero_coupon),
    ZeroCouponSwap: _Family("inflation", inflation.zero_coupon),
    YearOnYearCap: _Family("inflation", inflation.year_on_year),
    YearOnYearSwap: _Family("inflation", inflation.year_on_year),
    LimitedPriceIndexSwap: _Family("inflation", _not_on_dates),
}


def _family(kind: type[Product]) -> _Family | None:
    if kind in _FAMILIES or not (isinstance(kind, type) and issubclass(kind, Contract)):
        return _FAMILIES.get(kind)
    return _Family("fx" if kind.needs_index else None, functools.partial(contracts.contracts, kind), has_schedule=True)


def conventions_for(model: Model, kind: type[Product]) -> Node | None:
    """None if the model has none for such trades."""
    family = _family(kind)
    return None if family is None or family.part is None else getattr(model.conventions, family.part, None)


def has_schedule(kind: type[Product]) -> bool:
    family = _family(kind)
    return family is not None and family.has_schedule


def stepping_terms(kind: type[Product]) -> tuple[str, ...]:
    if not has_schedule(kind):
        return ()
    if kind.stepping_terms is not None:
        return kind.stepping_terms
    numbers = [field for field in fields_of(kind) if field.allowed is not None and field.role is not Role.TIME]
    return tuple(field.name for field in numbers if field.name != "notional")


def dated_product(kind: type[Product], terms: DatedTerms, conventions: Node | None) -> Built:
    """Only a kind that `has_schedule` may lack conventions, and its terms must be flat."""
    family = _family(kind)
    assert family is not None
    return family.build(terms, conventions)


def on_dates(
    model: Model,
    kind: type[Product],
    *,
    expiry: DateLike | ArrayLike,
    dates: DateLike | ArrayLike | None = None,
    steps: Mapping[str, ArrayLike] | None = None,
    fixings: Mapping[float | str | datetime.date, float] | None = None,
    **terms: ArrayLike | DateLike,
) -> Product:
    """Trades given by dates and tenors, under the model's conventions: as a trades file would give them.

    Args:
        model: It needs the part of its `conventions` for this kind, unless that is a `Contract` or a swap.
        kind: Any `Contract`; `European`, `Digital`, `Forward`, `Swaption`, `RateCap` or `InterestRateSwap`; or a
            zero-coupon or year-on-year cap or swap.
        expiry: Dates, or text such as "2030-06-17" or "5Y". A contract or a swap may have years instead.
        dates: For a contract or a swap, the ends of irregular periods, given as the expiry is, for all its trades.
        steps: For those, terms that have a value for each period, as in `{"strike": [1.10, 1.12, 1.14]}`.
        fixings: The index's past, or the floating rate's, by date or by years from today.
        **terms: The kind's other fields, which broadcast. `start` is as `expiry`, and every contract takes it, as it
            does a running floating period's `fixing`. A `tenor` or a `period` is in years, or text such as "6M".
            Inflation trades take `base` from their conventions' fixings, unless it is given.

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
    if isinstance(model, CrossAsset):
        raise InputError("on_dates takes a model of one index; give it the model's hybrid(name), then use on_assets")
    family = _family(kind)
    if family is None:
        known = [*(cls.__name__ for cls in _FAMILIES), "any Contract"]
        raise unknown("kind of product on dates", getattr(kind, "__name__", kind), known)
    if is_traced(expiry, dates, steps, terms, model.spot):
        raise InputError("on_dates cannot be traced; build the trades first, and then price them under jit")
    conventions = conventions_for(model, kind)
    if conventions is None and not family.has_schedule:
        raise InputError(f"a {kind.__name__} on dates needs the model's conventions.{family.part}")
    lists = _lists(kind, dates, steps or {})
    times = [
        _read_times(model, name, given, family)
        for name, given in (("start", terms.pop("start", "0D")), ("expiry", expiry))
    ]
    if "start" not in _fields(kind) and not family.has_schedule and times[0].years.any():
        raise unknown("term", "start", _fields(kind))
    numbers = _numbers(model, kind, {name: values[0] for name, values in lists.items()} | terms, dates is not None)
    try:
        shape = np.broadcast_shapes(*(each.years.shape for each in times), *map(np.shape, numbers.values()))
    except ValueError:
        raise InputError("the terms' shapes do not broadcast") from None

    def spread(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, shape).reshape(-1) if family.has_schedule else np.broadcast_to(values, shape)

    starts, ends = (When._make(map(spread, each.when)) for each in times)
    if not family.has_schedule and (ends.years < np.maximum(starts.years, 0)).any():
        raise InputError("expiry must not be before the valuation date, or before the start")
    count = math.prod(shape)
    is_dated = np.asarray(expiry).dtype.kind not in "fiu"
    given = DatedTerms(
        model,
        ends,
        starts,
        {name: spread(values) for name, values in numbers.items()},
        given_years=InYears._make(spread(each.years) for each in times),
        is_dated=is_dated,
        dates=None if dates is None else [_read_times(model, "dates", np.ravel(np.array(dates)), family)] * count,
        steps={name: [values] * count for name, values in lists.items()},
        fixings=Fixings.read(model, fixings),
    )
    product = dated_product(kind, given, conventions if is_dated else None).checked()
    if family.has_schedule:
        assert isinstance(product, Expanded)
        product = product.reshaped(shape)
    if is_dated:
        vars(product)[_VALUATION_DATE] = model.valuation_date
    return product


def check_valuation_date(model: Model, product: Product) -> None:
    """A trade from `on_dates` holds years from the day on which it was built."""
    built_on = vars(product).get(_VALUATION_DATE)
    if built_on is not None and model.valuation_date not in (None, built_on):
        raise InputError(
            f"the trades were put on their dates for {built_on}, but the model's valuation_date is "
            f"{model.valuation_date}; call on_dates again with this model"
        )


def _fields(kind: type[Product]) -> dict[str, Field]:
    own = {field.name: field for field in fields_of(kind)}
    return {"fixing": RATE_FIXING} | own if issubclass(kind, Contract) else own


def _lists(kind: type[Product], dates: object, steps: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    if dates is not None and (not has_schedule(kind) or not np.size(dates)):  # type: ignore[arg-type]
        raise InputError(f"dates must list the periods' ends of a contract or a swap, which a {kind.__name__} lacks")
    for name in steps.keys() - set(stepping_terms(kind)):
        raise unknown(f"term of a {kind.__name__} that may step", name, stepping_terms(kind))
    lists = {name: np.ravel(as_numbers(name, values)) for name, values in steps.items()}
    return {name: values if len(values) else np.full(1, np.nan) for name, values in lists.items()}


def _read_times(model: Model, name: str, given: object, family: _Family) -> ListedDates:
    if family.has_schedule and np.asarray(given).dtype.kind in "fiu":
        years = np.asarray(as_numbers(name, given), float)
        return ListedDates(years, When.of_years(years))
    when = When.read(name, given, model.valuation_date)
    return ListedDates(when.years, when)


def _numbers(model: Model, kind: type[Product], terms: Mapping[str, object], has_dates: bool) -> dict[str, np.ndarray]:
    """As `DatedTerms` has them. The ranges of a contract's dates are checked when they count from its start."""
    fields = {name: field for name, field in _fields(kind).items() if not field.is_static}
    for name in terms.keys() - fields.keys():
        raise unknown("term", name, fields)
    is_contract = kind not in _FAMILIES
    numbers = {}
    for name in fields.keys() - {"expiry", "start"}:
        field = fields[name]
        is_open = name == "period" and (has_dates or not is_contract)
        if field.is_required and name not in terms and not is_open:
            raise InputError(f"{name} is missing")
        value = terms.get(name, None if is_open else field.default)
        if field.role is Role.TIME and np.asarray(value).dtype.kind in "UO" and value is not None:
            value = When.read(name, value, model.valuation_date).years
        if value is not None:
            value = as_numbers(name, value) if name in getattr(kind, "date_terms", ()) else converted(field, value)
        numbers[name] = np.asarray(np.nan if value is None else value)
    return numbers
