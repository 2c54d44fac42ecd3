"""One trade on lognormal forwards: their joint law at its expiry, and the mean of its payoff."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of, piece_at, value_at
from jaxpricer.engines.bumps import Bumps, with_greeks
from jaxpricer.models.cross_asset import TradeView
from jaxpricer.models.volatility import Constant
from jaxpricer.numerics import black, quadrature
from jaxpricer.numerics.normal import normal_density
from jaxpricer.numerics.special import decay_integral, safe_sqrt
from jaxpricer.products import Legs, Payoff
from jaxpricer.products.rainbows import OnSeveral
from jaxpricer.runtime import kernel

_ORDERS = (32, 24)  # of the rules whose difference is the error
_PANELS = 12  # on each side of the strike
_REACH = 9.0  # deviations
_TINY = 1e-30


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Job:
    payoff: Payoff
    has_greeks: bool


class _Law(NamedTuple):
    """Of the weighted indices at an expiry, under the forward measure of the currency in which the trade pays."""

    means: Array
    covariance: Array
    """Of their logs."""


def _law(model: TradeView, expiry: Array, order: int) -> _Law:
    """A forward's volatility is its index's, plus its domestic bond's, less its foreign bond's."""
    knots = knots_of(model)
    edges = jnp.concatenate([np.zeros(1), jnp.where(expiry <= knots, expiry, knots), expiry[None]])
    rule = quadrature.gauss(order)
    times = (edges[:-1, None] + jnp.diff(edges)[:, None] * rule.nodes[None]).ravel()
    weights = (jnp.diff(edges)[:, None] * rule.weights[None]).ravel()
    unit = dict(zip(model.brownian_motions, np.eye(len(model.brownian_motions))[:, None], strict=True))

    def forward_volatility(name: str) -> Array:
        """With a row for each time, and a column for each Brownian motion."""
        index = model.indices[name]
        assert isinstance(index.volatility, Constant)
        own = value_at(index.volatility.sigma, times) * value_at(index.volatility.multiplier, times)
        found = own[:, None] * unit[name]
        for rates, sign in (index.domestic, 1), (index.foreign, -1):
            for motion, factor in zip(model.factor_names(rates), model.rates[rates].factors, strict=True):
                of_bond = value_at(factor.sigma, times) * decay_integral(factor.mean_reversion, expiry - times)
                found += sign * of_bond[:, None] * unit[motion]
        return found

    matrices = jnp.asarray(model.correlation_matrices())[piece_at(model.skew_knots(), times)]

    def covariance(first: Array, second: Array) -> Array:
        return jnp.einsum("t,ti,tij,tj", weights, first, matrices, second)

    own = [forward_volatility(name) for name in model.underlying]
    means = []
    for name, volatility in zip(model.underlying, own, strict=True):
        links = model.links()[model.indices[name].domestic]
        of_fx = sum((sign * forward_volatility(index) for index, sign in links), 0 * volatility)
        means.append(model.hybrid(name).forward(expiry) * jnp.exp(-covariance(volatility, of_fx)))
    return _Law(jnp.stack(means) * model.weights, jnp.array([[covariance(a, b) for a in own] for b in own]))


def _of_leg(payoff: Payoff, leg: Legs, law: _Law) -> Array:
    assert leg.base is not None
    mean = law.means[0] / leg.base
    if payoff is Payoff.SWAP:
        return leg.weight * leg.sign * (mean - leg.strike)
    x = jnp.log(jnp.maximum(leg.strike / mean, _TINY))
    deviation = safe_sqrt(law.covariance[0, 0])
    if payoff is Payoff.DIGITAL:
        return leg.weight * black.digital(x, deviation, leg.sign)
    return leg.weight * mean * black.price(x, deviation, leg.sign)


def _of_two(contract: OnSeveral, law: _Law, order: int) -> Array:
    """Given the first index, the payoff is a sum of calls on the second. The rule is cut where the first is struck."""
    deviation = jnp.sqrt(law.covariance[0, 0] + _TINY)
    slope = law.covariance[0, 1] / deviation
    rest = safe_sqrt(law.covariance[1, 1] - slope**2)
    reach = _REACH + lax.stop_gradient(jnp.maximum(deviation, abs(slope)))
    struck = jnp.log(jnp.maximum(abs(contract.strike / law.means[0]), _TINY)) / deviation + deviation / 2
    edges = jnp.stack([-reach, jnp.clip(struck, -reach, reach), reach])
    rule = quadrature.gauss(order)
    nodes = ((np.arange(_PANELS)[:, None] + rule.nodes[None]) / _PANELS).ravel()
    normals = (edges[:-1, None] + jnp.diff(edges)[:, None] * nodes[None]).ravel()
    weights = (jnp.diff(edges)[:, None] * np.tile(rule.weights / _PANELS, _PANELS)[None]).ravel()
    first = law.means[0] * jnp.exp(deviation * normals - deviation**2 / 2)
    second = abs(law.means[1]) * jnp.exp(slope * normals - slope**2 / 2)

    def paid(sizes: Array) -> Array:
        """For each size of the second index, with the nodes along the last axis."""
        return contract.paid_on(jnp.stack([first[None] + 0 * sizes, jnp.sign(law.means[1]) * sizes]))

    kinks = jnp.sort(abs(jnp.stack([first, contract.strike + 0 * first, contract.strike - first])), 0)
    bounds = lax.stop_gradient(jnp.concatenate([0 * kinks[:1], kinks, 2 * kinks[-1:] + 1]))
    slopes = lax.stop_gradient(jax.jvp(paid, ((bounds[1:] + bounds[:-1]) / 2,), (jnp.ones_like(bounds[1:]),))[1])
    x = jnp.log(jnp.maximum(kinks / second[None], _TINY))
    calls = black.price(x, rest + 0 * x, jnp.ones_like(x))
    given_first = paid(0 * kinks[:1])[0] + second * (slopes[0] + (jnp.diff(slopes, axis=0) * calls).sum(0))
    return weights * normal_density(normals) @ given_first


def _value(job: Job, model: TradeView, trade: Legs | OnSeveral, elapsed: Array | float) -> quadrature.Integral:
    expiry = trade.expiry - elapsed
    values = []
    for order in _ORDERS:
        law = _law(model, expiry, order)
        values.append(_of_leg(job.payoff, trade, law) if isinstance(trade, Legs) else _of_two(trade, law, order))
    discount = model.discount(expiry)
    return quadrature.Integral(discount * values[0], lax.stop_gradient(discount * abs(values[0] - values[1])))


@kernel(purpose="the lognormal formula")
def value_trades(job: Job, model: TradeView, trades: Legs | OnSeveral) -> dict[str, Array]:
    """The "price", the "error" and any Greeks, of flat trades."""

    def bumped(trade: Legs | OnSeveral, bumps: Bumps) -> quadrature.Integral:
        return _value(job, bumps.applied_to(model), trade, bumps.time)

    def of_trade(trade: Legs | OnSeveral) -> dict[str, Array]:
        if job.has_greeks:
            return with_greeks(functools.partial(bumped, trade), model, is_reversible=True)
        price, error = _value(job, model, trade, 0.0)
        return {"price": price, "error": error}

    return lax.map(of_trade, trades)
