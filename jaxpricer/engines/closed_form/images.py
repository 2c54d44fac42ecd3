"""Barriers that are watched all the time under Black and Scholes, by the method of images (Kunitomo and Ikeda 1992)."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.engines.bumps import Bumps, with_greeks
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.volatility import Constant
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.normal import ROOT_TWO_PI, mills_ratio
from jaxpricer.numerics.quadrature import Integral
from jaxpricer.products.barriers import Holdings
from jaxpricer.products.contract import NEVER
from jaxpricer.runtime import kernel

_IMAGES = np.arange(-12.0, 13.0)
_NARROWEST = 1 / 3  # of a deviation: no path stays in a narrower corridor, and the images reach across this one
_FARTHEST = 12.0  # deviations, at which a barrier is as good as none
_LEAST_VOL = 1e-6
_ROUNDING = 1e-11  # of the largest amount in the formula
_AT_ONCE = 4
# The time of a hit is integrated over panels, which shrink towards today for a barrier that is near. More lie about the
# time at which the drift alone would reach one, where all the hits are if the volatility is low.
_PANEL_NODES = 12
_SHRINKING_PANELS = np.append(0.0, 4.0 ** np.arange(-11, 1))
_DEVIATIONS_FROM_THE_DRIFT = np.array([-8.0, -3.0, 0.0, 3.0, 8.0])


class Barriers(NamedTuple):
    """Flat trades."""

    holdings: Holdings
    lower: Array
    upper: Array
    expiry: Array
    lag: Values
    """From the expiry to the delivery."""
    spot_date: Values


@kernel(purpose="barriers in closed form")
def prices(model: Hybrid, trades: Barriers) -> dict[str, Array]:
    """The "price" and "error", for a unit of notional."""

    def of_trade(trade: Barriers) -> dict[str, Array]:
        price, error = _price(model, trade)
        return {"price": price, "error": error}

    return lax.map(of_trade, trades, batch_size=_AT_ONCE)


@kernel(purpose="barriers in closed form")
def prices_and_greeks(model: Hybrid, trades: Barriers) -> dict[str, Array]:
    """The same, with a column for each Greek."""

    def of_trade(trade: Barriers) -> dict[str, Array]:
        def value(bumps: Bumps) -> Integral:
            return _price(bumps.applied_to(model), trade._replace(expiry=trade.expiry - bumps.time))

        return with_greeks(value, model, is_reversible=True)

    return lax.map(of_trade, trades, batch_size=_AT_ONCE)


def _price(model: Hybrid, trade: Barriers) -> Integral:
    assert isinstance(model.volatility, Constant)
    given_vol = jnp.asarray(model.volatility.sigma) * jnp.asarray(model.volatility.multiplier)
    vol = jnp.maximum(given_vol, _LEAST_VOL)
    rate = jnp.asarray(model.domestic.rate)
    carry = rate - jnp.asarray(model.foreign.rate)
    drift = carry - vol**2 / 2
    holdings = _as_if_paid_at_expiry(trade, rate, carry)
    levels = trade.lower, trade.upper, holdings.strike
    lower, upper, strike = (jnp.log(jnp.maximum(level, 1 / NEVER) / model.spot) for level in levels)
    paid_from = jnp.where(holdings.sign > 0, strike, -np.inf)
    paid_to = jnp.where(holdings.sign > 0, np.inf, strike)
    forward = model.spot * jnp.exp(carry * trade.expiry)
    discount = jnp.exp(-rate * trade.expiry)

    def option(lower: Array | float, upper: Array | float) -> Array:
        in_shares = _chance(drift + vol**2, vol, trade.expiry, lower, upper, paid_from, paid_to)
        in_cash = _chance(drift, vol, trade.expiry, lower, upper, paid_from, paid_to)
        return holdings.sign * (forward * in_shares - holdings.strike * in_cash)

    def untouched_cash(time: Array) -> Array:
        return jnp.exp(-rate * time) * _chance(drift, vol, time, lower, upper, -np.inf, np.inf)

    # The rebate is integrated by parts, so that it holds for two barriers and for any rate.
    untouched = untouched_cash(trade.expiry)
    barrier_ahead = jnp.where(drift > 0, upper, lower)
    annuity = _integral(untouched_cash, _panel_edges(drift, vol, trade.expiry, barrier_ahead))
    at_the_hit = 1 - untouched - rate * annuity.value
    options = holdings.option * option(-np.inf, np.inf) + holdings.untouched_option * option(lower, upper)
    value = discount * (options + holdings.cash) + holdings.untouched_cash * untouched
    value += holdings.cash_at_the_hit * at_the_hit

    cash = abs(holdings.cash) + abs(holdings.untouched_cash) + holdings.cash_at_the_hit
    option_size = jnp.where(holdings.untouched_option == 0, 0.0, discount * jnp.maximum(forward, holdings.strike))
    relative_error = _ROUNDING + (vol - given_vol) * jnp.sqrt(trade.expiry)
    error = relative_error * (option_size + cash) + abs(holdings.cash_at_the_hit * rate) * annuity.error
    return Integral(value, lax.stop_gradient(error))


def _as_if_paid_at_expiry(trade: Barriers, rate: Array, carry: Array) -> Holdings:
    """What is delivered is a fixed multiple of the index."""
    held = trade.holdings
    delay = jnp.exp(-rate * trade.lag)
    growth = jnp.exp(carry * (trade.lag - trade.spot_date))
    return held._replace(
        option=delay * growth * held.option,
        untouched_option=delay * growth * held.untouched_option,
        cash=delay * held.cash,
        untouched_cash=delay * held.untouched_cash,
        strike=held.strike / growth,
    )


def _panel_edges(drift: Array, vol: Array, expiry: Array, barrier_ahead: Array) -> Array:
    speed = jnp.maximum(abs(drift), 1e-12)
    arrival = abs(barrier_ahead) / speed
    about_arrival = arrival + _DEVIATIONS_FROM_THE_DRIFT * vol * jnp.sqrt(arrival) / speed
    shares = jnp.clip(lax.stop_gradient(about_arrival / expiry), _SHRINKING_PANELS[1], 1)
    return expiry * jnp.sort(jnp.concatenate([_SHRINKING_PANELS, shares]))


def _integral(function: Callable[[Array], Array], edges: Array) -> Integral:
    rule = quadrature.gauss(_PANEL_NODES)
    widths = jnp.diff(edges)
    times = edges[None, :-1] + rule.nodes[:, None] * widths[None]
    panels = rule.integrate(jax.vmap(function)(times.ravel()).reshape(times.shape))
    return Integral(panels.value @ widths, panels.error @ widths)


def _chance(
    drift: Array,
    vol: Array,
    time: Array,
    lower: Array | float,
    upper: Array | float,
    low: Array | float,
    high: Array | float,
) -> Array:
    """That a Brownian motion from 0 stays between `lower` and `upper`, and ends between `low` and `high`."""
    deviation = vol * jnp.sqrt(time)
    reach = _FARTHEST * deviation + abs(drift) * time
    is_open = (lower < 0) & (upper > 0) & (upper - lower > _NARROWEST * deviation)
    lower = jnp.where(is_open, jnp.maximum(lower, -reach), -reach)
    upper = jnp.where(is_open, jnp.minimum(upper, reach), reach)
    shifts = 2 * (upper - lower) * _IMAGES
    sources = jnp.stack([shifts, 2 * lower + shifts])
    first, last = ((jnp.clip(end, lower, upper) - sources - drift * time) / deviation for end in (low, high))
    side = jnp.where(first + last > 0, -1.0, 1.0)  # so that each mass is taken from its own tail
    log_weight = drift * sources / vol**2
    masses = side * (_weighted_below(side * last, log_weight) - _weighted_below(side * first, log_weight))
    return jnp.where(is_open, (masses[0] - masses[1]).sum(), 0.0)


def _weighted_below(z: Array, log_weight: Array) -> Array:
    """A weight times the normal distribution. A far image's weight would overflow if it stood alone."""
    is_tail = z < 0
    tail = jnp.exp(log_weight - z * z / 2) * mills_ratio(jnp.where(is_tail, -z, z)) / ROOT_TWO_PI
    return jnp.where(is_tail, tail, jnp.exp(jnp.where(is_tail, 0.0, log_weight)) - tail)
