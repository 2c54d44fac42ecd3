"""`black_price` and `black_implied_vol`."""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE, Range, as_numbers, check_double_precision
from jaxpricer.core.status import Status
from jaxpricer.core.types import ArrayLike, Values, is_traced, namespace
from jaxpricer.numerics import black
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.runtime import kernel, kernel_result


@kernel_result
class ImpliedVol(NamedTuple):
    """Black or normal volatilities of given prices.

    Attributes:
        vol: As a decimal for a year. It is 0 at the intrinsic value, and NaN outside the no-arbitrage bounds.
        status: `Status.OK`, or `Status.OUT_OF_BOUNDS`.

    Examples:
        >>> import jaxpricer as jp
        >>> vol, status = jp.black_implied_vol(120.0, forward=100.0, strike=100.0, expiry=1.0)
        >>> float(vol), jp.Status(int(status)).name
        (nan, 'OUT_OF_BOUNDS')
    """

    vol: Array
    status: Array

    @classmethod
    def of(cls, vol: Array) -> Self:
        return cls(vol, jnp.where(jnp.isfinite(vol), Status.OK.value, Status.OUT_OF_BOUNDS.value))


def black_price(
    *,
    vol: ArrayLike,
    forward: ArrayLike,
    strike: ArrayLike,
    expiry: ArrayLike,
    discount: ArrayLike = 1.0,
    is_call: ArrayLike = True,
) -> Array:
    """Black's (1976) price, `discount (forward N(d1) - strike N(d2))` for a call.

    It keeps relative accuracy far out of the money. The arguments broadcast.

    Args:
        vol: As a decimal for a year.
        forward: The underlying's forward for the expiry.
        strike: In the forward's unit.
        expiry: Years from today.
        discount: The discount factor to the payment.
        is_call: False for a put.

    Returns:
        The price, in the forward's unit.

    Examples:
        >>> import jaxpricer as jp
        >>> round(float(jp.black_price(vol=0.2, forward=100.0, strike=100.0, expiry=1.0)), 6)
        7.965567
    """
    checked_vol = as_numbers("vol", vol, NON_NEGATIVE)
    years = as_numbers("expiry", expiry, NON_NEGATIVE)
    return _price(checked_vol, Option.checked(years, forward, strike, discount, is_call))


def black_implied_vol(
    price: ArrayLike,
    *,
    forward: ArrayLike,
    strike: ArrayLike,
    expiry: ArrayLike,
    discount: ArrayLike = 1.0,
    is_call: ArrayLike = True,
) -> ImpliedVol:
    """The volatility at which `black_price` is `price`, to nearly the last digit. The arguments broadcast.

    It starts from the bound of Choi, Huh and Su (2024), and takes three of Householder's steps.

    Args:
        price: In the forward's unit.
        forward: The underlying's forward for the expiry.
        strike: In the forward's unit.
        expiry: Years from today.
        discount: The discount factor to the payment.
        is_call: False for a put.

    Returns:
        The volatilities, and a status for each.

    Examples:
        >>> import jaxpricer as jp
        >>> round(float(jp.black_implied_vol(7.965567455405804, forward=100.0, strike=100.0, expiry=1.0).vol), 14)
        0.2
    """
    years = as_numbers("expiry", expiry, POSITIVE)
    return _implied_vol(as_prices(price), Option.checked(years, forward, strike, discount, is_call))


def as_prices(price: ArrayLike) -> Values:
    """Unchecked, since one that is out of bounds gets a status."""
    return jnp.asarray(price) if is_traced(price) or isinstance(price, jax.Array) else np.asarray(price, float)


class Option(NamedTuple):
    expiry: Array
    forward: Array
    strike: Array
    discount: Array
    is_call: Array

    @classmethod
    def checked(
        cls,
        expiry: Array,
        forward: ArrayLike,
        strike: ArrayLike,
        discount: ArrayLike,
        is_call: ArrayLike,
        levels: Range = POSITIVE,
    ) -> Self:
        check_double_precision()
        return cls(
            expiry,
            as_numbers("forward", forward, levels),
            as_numbers("strike", strike, levels),
            as_numbers("discount", discount, POSITIVE),
            namespace(is_call).asarray(is_call),
        )

    def broadcast_with(self, values: Values) -> tuple[Array, Self]:
        broadcast, *terms = jnp.broadcast_arrays(values, *self)
        return broadcast, type(self)(*terms)

    @property
    def log_moneyness(self) -> Array:
        return black.log_moneyness(self.strike, self.forward)

    @property
    def sign(self) -> Array:
        return jnp.where(self.is_call, 1.0, -1.0)


@kernel()
def _price(vol: Array, option: Option) -> Array:
    vol, option = option.broadcast_with(vol)
    deviation = vol * safe_sqrt(option.expiry)
    return option.forward * option.discount * black.price(option.log_moneyness, deviation, option.sign)


@kernel()
def _implied_vol(prices: Values, option: Option) -> ImpliedVol:
    price, option = option.broadcast_with(prices)
    deviation = black.implied_deviation(price / (option.forward * option.discount), option.log_moneyness, option.sign)
    return ImpliedVol.of(deviation / safe_sqrt(option.expiry))
