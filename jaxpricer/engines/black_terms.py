"""Legs on the index's level, in the terms of Black's formula, and the scales of their tolerances."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer.core.types import Values, namespace, without_gradient
from jaxpricer.engines.accuracy import if_ok, meets, status_of
from jaxpricer.engines.book import LegValues
from jaxpricer.models import Model
from jaxpricer.products import Legs, Payoff


class Jacobian(NamedTuple):
    """The derivatives of each option's time value."""

    in_logs: Values
    """In the logs of the leverage's values, along a last axis."""
    in_log_moneyness: Values


def with_base(legs: Legs, model: Model) -> Legs:
    """A base that defaults to spot is a term of the trade, so it stays when spot moves."""
    if legs.base is not None:
        return legs
    spot = without_gradient(model.spot_or_one)
    return legs._replace(base=spot * namespace(spot).ones(legs.expiry.shape))


def tolerance_scales(payoff: Payoff, tilt: int, legs: Legs, spot: Values | float) -> Values:
    """To which each leg's tolerance is relative: the larger of its underlying today and its strike."""
    xp = namespace(legs, spot)
    base = spot if legs.base is None else legs.base
    size = abs(legs.weight) * (base if tilt else 1.0)
    if payoff is Payoff.DIGITAL:
        return size
    ratio = spot / base if legs.start is None else xp.where(legs.start > 0, 1.0, spot / base)
    return size * xp.maximum(ratio, legs.strike)


def to_delivery(model: Model, legs: Legs) -> Array | float:
    """The log of the forward that is delivered, over that of the index at the expiry."""
    if legs.spot_date is None or legs.payment is None:
        return 0.0
    return model.log_carry(legs.payment) - model.log_carry(legs.expiry) - model.log_carry(legs.spot_date)


def unit_and_log_moneyness(model: Model, legs: Legs) -> tuple[Array, Array]:
    """As `LegValues` has them, for legs with a base and one date."""
    xp = namespace(model, legs)
    paid = legs.expiry if legs.payment is None else legs.payment
    forward = xp.exp(model.log_growth(legs.expiry) + to_delivery(model, legs)) * model.spot_or_one / legs.base
    unit = legs.weight * xp.exp(model.domestic.log_discount(paid)) * forward
    return unit, xp.log(xp.maximum(legs.strike, 1e-300) / forward)


def intrinsic_values(legs: Legs, log_moneyness: Array) -> Array:
    """In units."""
    xp = namespace(legs, log_moneyness)
    return xp.maximum(-legs.sign * xp.expm1(log_moneyness), 0)


def leg_values(model: Model, legs: Legs, time_value: Array, error: Values, limit: Values | float = np.inf) -> LegValues:
    """From each leg's time value in units. The status fails where its error is beyond the limit."""
    unit, x = unit_and_log_moneyness(model, legs)
    time_value = namespace(time_value).maximum(time_value, 0)
    value = unit * (time_value + intrinsic_values(legs, x))
    status = status_of(meets(value, error, limit), model.is_valid())
    return LegValues._make([if_ok(value, status), error, status, unit, x, time_value])
