"""A model on another day."""

from __future__ import annotations

import dataclasses
import datetime
from typing import TypeVar

import jax
import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.node import with_fields
from jaxpricer.core.piecewise import Pieces, Piecewise
from jaxpricer.core.ranges import as_numbers
from jaxpricer.core.types import is_traced
from jaxpricer.market.dates import DAYS_IN_A_YEAR, UnsettledDate, parse_date
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.models.dividends import ROUNDING, Dividends
from jaxpricer.models.leverage import Leverage
from jaxpricer.models.model import Model, SomeModel, dividends_of
from jaxpricer.models.rates import Rates

Part = TypeVar("Part")


def roll(model: SomeModel, date: datetime.date | str | None = None, *, spot: float | None = None) -> SomeModel:
    """The model on another day, as the start of that day's fit.

    Knots, dividends, a leverage's slices and the curves' pillars stay on their dates, and those that have passed are
    dropped. Forward rates and a leverage's levels stay as they are, and inflation swap rates keep their tenors.

    Args:
        model: It must have a `valuation_date`, if a date is given.
        date: The new valuation date, such as "2026-03-17". By default it stays.
        spot: The index on that day. By default it stays, even where a dividend has been paid.

    Returns:
        A model of the same class.

    Examples:
        >>> import datetime
        >>> import jaxpricer as jp
        >>> sigma = jp.Piecewise(until=[0.1, 1.2], values=[0.3, 0.2, 0.1])
        >>> today = datetime.date(2026, 1, 1)
        >>> rates = jp.Rates(rate=0.0)
        >>> model = jp.Hybrid(spot=9.0, volatility=jp.Constant(sigma=sigma), domestic=rates, valuation_date=today)
        >>> jp.roll(model, "2026-03-15", spot=9.5).volatility
        Constant(sigma=Piecewise(until=[1.0], values=[0.2, 0.1]))
    """
    if not isinstance(model, Model) or is_traced(model):
        raise InputError("roll takes a model with concrete numbers, such as that from load_model")
    require_one_index(model, "roll")
    changes: dict[str, object] = {}
    if date is not None:
        try:
            day = parse_date(date, None) if isinstance(date, str) else date
        except UnsettledDate:
            day = None
        if type(day) is not datetime.date:
            raise InputError(f"the date to roll to is {date!r}, but must be one such as 2026-03-17")
        if model.valuation_date is None:
            raise InputError("the model has no valuation_date from which to roll; give it the day of its fit")
        model = later_by(model, (day - model.valuation_date).days / DAYS_IN_A_YEAR)
        changes["valuation_date"] = day
    if spot is not None:
        if not model.has_index:
            raise InputError("the model has rates alone, so it has no spot to move")
        changes["spot"] = as_numbers("spot", spot)
    return dataclasses.replace(model, **changes)  # type: ignore[arg-type]


def later_by(model: SomeModel, elapsed: float) -> SomeModel:
    """All but its valuation date. Unchecked."""
    if elapsed == 0:
        return model
    if not model.has_theta:
        raise InputError(f"{type(model).__name__} has parameters for each of its own dates, and cannot be rolled")

    def has_dates(part: object) -> bool:
        return isinstance(part, Pieces)

    model = jax.tree.map(lambda part: _pieces_after(part, elapsed), model, is_leaf=has_dates)
    curves = {side: _rates_after(getattr(model, side), elapsed) for side in ("domestic", "foreign")}
    if (dividends := dividends_of(model)) is not None:
        return with_fields(model, dividends=_dividends_after(dividends, elapsed), **curves)
    return with_fields(model, **curves)


def _pieces_after(part: Part, elapsed: float) -> Part | Pieces | np.ndarray:
    if not isinstance(part, Pieces):
        return part
    until = np.array(part.until) - elapsed
    passed = int((until <= ROUNDING).sum())
    if isinstance(part, Leverage):
        return Leverage(until=until[passed:], levels=part.levels[passed:], values=part.values[passed:])
    if not isinstance(part, Piecewise):
        raise InputError(f"a {type(part).__name__} cannot be rolled")
    if passed == len(until):
        return np.asarray(part.values)[-1]
    return Piecewise(until=until[passed:], values=part.values[passed:])


def _rates_after(rates: Rates, elapsed: float) -> Rates:
    if rates.times is None or rates.zc_swap_rates is not None:
        return rates
    times = np.asarray(rates.times)
    times = times[times > elapsed + ROUNDING] if times[-1] > elapsed + ROUNDING else np.array([elapsed + 1])
    logs = rates.log_discount(times) - rates.log_discount(np.array(elapsed))
    if rates.discount_factors is not None:
        return rates.with_curve(times - elapsed, discount_factors=np.exp(logs))
    return rates.with_curve(times - elapsed, zero_rates=-logs / (times - elapsed))


def _dividends_after(dividends: Dividends, elapsed: float) -> Dividends | None:
    is_to_come = np.asarray(dividends.times) > elapsed + ROUNDING
    if not is_to_come.any():
        return None
    return jax.tree.map(lambda field: np.asarray(field)[is_to_come], dividends.after(elapsed))
