"""Barriers that are watched all the time under Black and Scholes, by the method of images (Kunitomo and Ikeda 1992)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.node import with_fields
from jaxpricer.core.piecewise import knots_of
from jaxpricer.engines.bumps import Bumps, SecondOrder, greek_columns
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.volatility import Constant
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.normal import ROOT_TWO_PI, mills_ratio
from jaxpricer.products.barriers import Watched
from jaxpricer.products.contract import NEVER
from jaxpricer.runtime import kernel

_IMAGES = np.arange(-12.0, 13.0)
_NARROWEST = 1 / 3  # of a deviation: no path stays in a narrower corridor, and the images reach across this one
_FARTHEST = 12.0  # deviations, at which a barrier is as good as none
_LEAST_VOL = 1e-4
_NODES = 96
_AT_ONCE = 4
_CLUSTERING = 4  # the power that draws the nodes towards today, when a near barrier is soon hit


def has_closed_form(model: Model) -> bool:
    """By its structure: one constant volatility, flat curves, and nothing else."""
    if type(model) is not Hybrid or type(model.volatility) is not Constant or model.is_levered:
        return False
    is_flat = model.domestic.rate is not None and model.foreign.rate is not None
    return is_flat and not model.factors and model.jumps is None and not len(knots_of(model))


@kernel()
def prices(model: Hybrid, trades: Watched) -> Array:
    """For flat trades, and a unit of notional."""
    return lax.map(lambda trade: _price(model, trade), trades, batch_size=_AT_ONCE)


@kernel()
def prices_and_greeks(model: Hybrid, trades: Watched) -> dict[str, Array]:
    def of_trade(trade: Watched) -> dict[str, Array]:
        def value(flat: Array) -> Array:
            bumps = Bumps.of(flat)
            return _price(bumps.applied_to(model), with_fields(trade, expiry=trade.expiry - bumps.time))

        directions = np.stack([Bumps.flat(model, spot=1.0), Bumps.flat(model, vol=1.0)])
        (price, slopes), bend = jax.linearize(jax.value_and_grad(value), jnp.asarray(Bumps.flat(model)))
        (gamma, vanna), (_, volga) = jax.vmap(bend)(directions)[1] @ directions.T
        return {"price": price, **greek_columns(model, Bumps.of(slopes), SecondOrder(gamma, vanna, volga))}

    return lax.map(of_trade, trades, batch_size=_AT_ONCE)


def _price(model: Hybrid, trade: Watched) -> Array:
    assert isinstance(model.volatility, Constant)
    vol = jnp.maximum(jnp.asarray(model.volatility.sigma) * jnp.asarray(model.volatility.multiplier), _LEAST_VOL)
    rate = jnp.asarray(model.domestic.rate)
    carry = rate - jnp.asarray(model.foreign.rate)
    parts = trade.parts()
    lower, upper, strike = (
        jnp.log(jnp.maximum(level, 1 / NEVER) / model.spot) for level in (trade.lower, trade.upper, parts.strike)
    )
    paid_from = jnp.where(parts.sign > 0, strike, -np.inf)
    paid_to = jnp.where(parts.sign > 0, np.inf, strike)

    def option(lower: Array | float, upper: Array | float) -> Array:
        in_shares, in_cash = (
            _chance(carry + side * vol**2 / 2, vol, trade.expiry, lower, upper, paid_from, paid_to) for side in (1, -1)
        )
        return parts.sign * (model.spot * jnp.exp(carry * trade.expiry) * in_shares - parts.strike * in_cash)

    def untouched_cash(time: Array) -> Array:
        return jnp.exp(-rate * time) * _chance(carry - vol**2 / 2, vol, time, lower, upper, -np.inf, np.inf)

    # By parts, so that it holds for two barriers and for any rate.
    rule = quadrature.gauss(_NODES)
    weights = rule.weights * _CLUSTERING * rule.nodes ** (_CLUSTERING - 1)
    untouched = jax.vmap(untouched_cash)(trade.expiry * np.append(rule.nodes**_CLUSTERING, 1.0))
    at_the_hit = 1 - untouched[-1] - rate * trade.expiry * (weights @ untouched[:-1])
    at_expiry = parts.option * option(-np.inf, np.inf) + parts.untouched_option * option(lower, upper) + parts.cash
    value = jnp.exp(-rate * trade.expiry) * at_expiry
    return value + parts.untouched_cash * untouched[-1] + parts.cash_at_the_hit * at_the_hit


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
