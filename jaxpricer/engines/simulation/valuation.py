"""Legs' values as means over paths."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.status import Status
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.simulation.paths import Chunks, observe_chunk, refusing_derivatives
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.models import Model, Observation
from jaxpricer.numerics import loops
from jaxpricer.products import Legs, PathProduct, Payoff, Product
from jaxpricer.runtime import kernel

_LEGS_AT_ONCE = 256


class Control(NamedTuple):
    """A model that is simulated alongside, and its true price for each trade."""

    model: Model
    prices: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Form:
    payoff: Payoff
    tilt: int


class _Trades(NamedTuple):
    """With a row for each trade, and a column for each of its legs."""

    legs: Legs
    start: Array
    """Of each leg, which is 0 if it has begun."""
    start_place: Values
    """Among the observed times."""
    expiry_place: Values
    payment_place: Values
    path_terms: PathProduct | None


def simulate_legs(model: Model, product: Product, settings: MonteCarlo, control: Control | None) -> LegValues:
    """As the Fourier engine values legs. A trade's standard error is shared among its legs."""
    book = Book.of(product)
    book.check_model(model)
    if book.is_empty:
        return LegValues._make(np.zeros(0, np.int8 if name == "status" else float) for name in LegValues._fields)
    xp = namespace(book.legs.start, book.legs.expiry, book.legs.payment)
    start = xp.zeros_like(book.legs.expiry) if book.legs.start is None else xp.maximum(book.legs.start, 0)
    _, leaders, group = np.unique(book.date_groups, return_index=True, return_inverse=True)
    dates = [start, book.legs.expiry] if book.legs.payment is None else [start, book.legs.expiry, book.legs.payment]
    times = xp.concatenate([date[leaders] for date in dates])
    places = np.arange(len(times))
    if not is_traced(times):
        times, places = np.unique(times, return_inverse=True)
    by_date = places.reshape(len(dates), -1)[:, group]
    trades = _Trades(book.legs, start, by_date[0], by_date[1], by_date[-1], None)
    trades = jax.tree.map(lambda field: field.reshape(-1, book.periods), trades)
    if isinstance(product, PathProduct):
        flat = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, product.shape).reshape(-1), product)
        trades = trades._replace(path_terms=flat)
    found = _value(_Form(book.payoff, book.tilt), model.undated(), times, settings, trades, control)
    return found if is_traced(found) else jax.tree.map(np.asarray, found)


class _Flows(NamedTuple):
    """One trade's discounted amounts, by leg and path; or their means."""

    paid: Array
    annuity: Array
    unit: Array
    """Of a leg that pays its underlying."""


class _Moments(NamedTuple):
    """Means over paths of a trade's value under the model and under the control."""

    own: Array
    control: Array
    own_squared: Array
    cross: Array
    control_squared: Array


def _flows(form: _Form, model: Model, seen: Observation, trade: _Trades) -> _Flows:
    legs = trade.legs
    base = jnp.reshape(model.spot_or_one if legs.base is None else legs.base, (-1, 1))
    reference = jnp.where((trade.start > 0)[:, None], seen.level[trade.start_place], base)
    ratio = seen.level[trade.expiry_place] / reference
    discount = seen.discount[trade.payment_place]
    annuity = legs.weight[:, None] * discount * (reference if form.tilt else 1.0)
    expected = ratio
    if legs.spot_date is not None and legs.payment is not None:
        # It is exercised on the forward, with today's rates for the days to go, and pays what is delivered.
        to_spot = jnp.exp(-model.log_growth(legs.spot_date))[:, None]
        expected = ratio * to_spot * (model.forward(legs.payment) / model.forward(legs.expiry))[:, None]
        ratio = seen.level[trade.payment_place] / reference * to_spot
    is_exercised = jnp.heaviside(legs.sign[:, None] * (expected - legs.strike[:, None]), 0.0)
    gain = legs.sign[:, None] * (ratio - legs.strike[:, None])
    if trade.path_terms is not None:  # it is all paid with the last period, which is the first leg
        amount = jax.vmap(trade.path_terms.paid, (1, None))(ratio, legs.weight)
        paid = jnp.zeros_like(ratio).at[0].set(amount * discount[0])
    elif form.payoff is Payoff.OPTION:
        paid = annuity * gain * is_exercised
    elif form.payoff is Payoff.DIGITAL:
        paid = annuity * is_exercised
    else:
        paid = annuity * gain
    return _Flows(paid, annuity, annuity * ratio)


@kernel()
@refusing_derivatives
def _value(
    form: _Form, model: Model, times: Array, settings: MonteCarlo, trades: _Trades, control: Control | None
) -> LegValues:
    models = [model] if control is None else [model, control.model]
    periods = trades.start.shape[1]
    chunks = Chunks.of(settings)
    paths_in_sample = 2 if settings.antithetic else 1
    samples_in_chunk = chunks.size // paths_in_sample
    samples = settings.paths // paths_in_sample

    def sums_over(chunk: Array) -> tuple[_Flows, _Moments]:
        observations = observe_chunk(models, times, settings, chunk)
        weights = jnp.where(chunk * samples_in_chunk + jnp.arange(samples_in_chunk) < samples, 1 / samples, 0.0)

        def by_sample(values: Array) -> Array:
            return values.reshape(*values.shape[:-1], paths_in_sample, samples_in_chunk).mean(-2)

        def of_trade(trade: _Trades) -> tuple[_Flows, _Moments]:
            flows = [_flows(form, model, seen, trade) for seen in observations]
            own = by_sample(flows[0].paid.sum(0))
            other = by_sample(flows[-1].paid.sum(0))
            moments = jnp.stack([own, other, own * own, own * other, other * other]) @ weights
            return _Flows._make(by_sample(jnp.stack(flows[0])) @ weights), _Moments._make(moments)

        return lax.map(of_trade, trades, batch_size=max(_LEGS_AT_ONCE // periods, 1))

    def add_chunk(chunk: Array, sums: tuple[_Flows, _Moments]) -> tuple[_Flows, _Moments]:
        return jax.tree.map(jnp.add, sums, sums_over(chunk))

    nothing = _Flows(*jnp.zeros((3, *trades.start.shape))), _Moments(*jnp.zeros((5, len(trades.start))))
    means, moments = loops.count_up(0, chunks.number, add_chunk, nothing)
    value = means.paid
    variance = moments.own_squared - moments.own**2
    if control is not None:
        covariance = moments.cross - moments.own * moments.control
        control_variance = moments.control_squared - moments.control**2
        slope = jnp.where(control_variance > 0, covariance / control_variance, 0.0)
        value += (slope * (control.prices - moments.control) / periods)[:, None]
        variance -= slope * covariance
    error = jnp.sqrt(jnp.maximum(variance, 0) / (samples - 1))[:, None] / periods

    is_covered = model.covers(times)
    status = jnp.where(jnp.isfinite(value + error), Status.OK.value, Status.INACCURATE.value)
    status = jnp.where(
        is_covered[trades.start_place] & is_covered[trades.expiry_place], status, Status.INVALID_TRADE.value
    )
    status = jnp.where(model.is_valid(), status, Status.INVALID_MODEL.value).astype(jnp.int8)
    found = LegValues(
        jnp.where(status == Status.OK.value, value, jnp.nan),
        error,
        status,
        *_in_black_terms(form, model, trades, means._replace(paid=value)),
    )
    return jax.tree.map(lambda field: jnp.broadcast_to(field, value.shape).reshape(-1), found)


def _in_black_terms(form: _Form, model: Model, trades: _Trades, means: _Flows) -> tuple[Array, Array, Array]:
    """Each leg's unit, log moneyness and time value. Where the reference is fixed, the curves give them exactly."""
    legs = trades.legs
    base = model.spot_or_one if legs.base is None else legs.base
    exact_annuity = legs.weight * model.discount(legs.expiry) * (base if form.tilt else 1.0)
    is_random = (trades.start > 0) | (legs.payment is not None)
    annuity = jnp.where(is_random, means.annuity, exact_annuity)
    unit = jnp.where(is_random, means.unit, exact_annuity * model.forward(legs.expiry) / base)
    x = jnp.log(jnp.where(unit == 0, 1.0, legs.strike * annuity / unit))
    return unit, x, jnp.where(unit == 0, 0.0, means.paid / unit) - jnp.maximum(-legs.sign * jnp.expm1(x), 0)
