"""`bachelier_price` and `bachelier_implied_vol`."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.ranges import FINITE, NON_NEGATIVE, POSITIVE, as_numbers
from jaxpricer.core.types import ArrayLike, Values
from jaxpricer.numerics import bachelier
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.runtime import kernel
from jaxpricer.verbs.black import ImpliedVol, Option, as_prices

_ROUNDING = 4e-16


def bachelier_price(
    *,
    vol: ArrayLike,
    forward: ArrayLike,
    strike: ArrayLike,
    expiry: ArrayLike,
    discount: ArrayLike = 1.0,
    is_call: ArrayLike = True,
) -> Array:
    """Bachelier's (1900) price, `discount s (d N(d) + n(d))` for a call.

    Here `s = vol sqrt(expiry)` and `d = (forward - strike) / s`. It keeps relative accuracy far out of the money. The
    arguments broadcast.

    Args:
        vol: The normal volatility, in the forward's unit for a year: for a rate, 0.01 is 100 bp.
        forward: It may be negative, as may the strike.
        strike: In the forward's unit.
        expiry: Years from today.
        discount: The discount factor to the payment; for a swaption, the annuity.
        is_call: False for a put, or a receiver swaption.

    Returns:
        The price, in the forward's unit.

    Examples:
        >>> import jaxpricer as jp
        >>> round(float(jp.bachelier_price(vol=0.01, forward=-0.002, strike=-0.002, expiry=4.0)), 8)
        0.00797885
    """
    checked_vol = as_numbers("vol", vol, NON_NEGATIVE)
    years = as_numbers("expiry", expiry, NON_NEGATIVE)
    return _price(checked_vol, Option.checked(years, forward, strike, discount, is_call, levels=FINITE))


def bachelier_implied_vol(
    price: ArrayLike,
    *,
    forward: ArrayLike,
    strike: ArrayLike,
    expiry: ArrayLike,
    discount: ArrayLike = 1.0,
    is_call: ArrayLike = True,
) -> ImpliedVol:
    """The normal volatility at which `bachelier_price` is `price`, to nearly the last digit. The arguments broadcast.

    Args:
        price: In the forward's unit.
        forward: It may be negative, as may the strike.
        strike: In the forward's unit.
        expiry: Years from today.
        discount: The discount factor to the payment; for a swaption, the annuity.
        is_call: False for a put, or a receiver swaption.

    Returns:
        The volatilities, in the forward's unit for a year, and a status for each.

    Examples:
        >>> import jaxpricer as jp
        >>> round(float(jp.bachelier_implied_vol(0.00797885, forward=0.0, strike=0.0, expiry=4.0).vol), 7)
        0.01
    """
    years = as_numbers("expiry", expiry, POSITIVE)
    return _implied_vol(as_prices(price), Option.checked(years, forward, strike, discount, is_call, levels=FINITE))


@kernel()
def _price(vol: Array, option: Option) -> Array:
    vol, option = option.broadcast_with(vol)
    x = option.strike - option.forward
    time_value = bachelier.time_value(x, vol * safe_sqrt(option.expiry))
    return option.discount * (time_value + bachelier.intrinsic(x, option.sign))


@kernel()
def _implied_vol(prices: Values, option: Option) -> ImpliedVol:
    price, option = option.broadcast_with(prices)
    x = option.strike - option.forward
    intrinsic = bachelier.intrinsic(x, option.sign)
    time_value = price / option.discount - intrinsic
    time_value = jnp.where(abs(time_value) <= _ROUNDING * intrinsic, 0.0, time_value)
    return ImpliedVol.of(bachelier.implied_deviation(time_value, x) / safe_sqrt(option.expiry))
