"""Legs' values as means over paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.status import Status
from jaxpricer.core.types import is_traced
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.simulation.derivatives import refusing_derivatives
from jaxpricer.engines.simulation.flows import Flows, Form, ObservedLegs, flows
from jaxpricer.engines.simulation.paths import Chunks, observe_chunk
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.models import Model
from jaxpricer.numerics import loops
from jaxpricer.products import Product
from jaxpricer.runtime import kernel

_LEGS_AT_ONCE = 256


class Control(NamedTuple):
    """A model that is simulated alongside, and its true price for each trade."""

    model: Model
    prices: Array


def simulate_legs(model: Model, product: Product, settings: MonteCarlo, control: Control | None) -> LegValues:
    """As the Fourier engine values legs. A trade's standard error is shared among its legs."""
    book = Book.of(product)
    book.check_model(model)
    if book.is_empty:
        return LegValues._make(np.zeros(0, np.int8 if name == "status" else float) for name in LegValues._fields)
    form, times, trades = ObservedLegs.of(product)
    found = _value(form, model.undated(), times, settings, trades, control)
    return found if is_traced(found) else jax.tree.map(np.asarray, found)


class _Moments(NamedTuple):
    """Means over paths of a trade's value under the model and under the control."""

    own: Array
    control: Array
    own_squared: Array
    cross: Array
    control_squared: Array


@kernel()
@refusing_derivatives
def _value(
    form: Form, model: Model, times: Array, settings: MonteCarlo, trades: ObservedLegs, control: Control | None
) -> LegValues:
    models = [model] if control is None else [model, control.model]
    periods = trades.start.shape[1]
    chunks = Chunks.of(settings)
    paths_in_sample = 2 if settings.antithetic else 1
    samples_in_chunk = chunks.size // paths_in_sample
    samples = settings.paths // paths_in_sample

    def sums_over(chunk: Array) -> tuple[Flows, _Moments]:
        observations = observe_chunk(models, times, settings, chunk)
        weights = jnp.where(chunk * samples_in_chunk + jnp.arange(samples_in_chunk) < samples, 1 / samples, 0.0)

        def by_sample(values: Array) -> Array:
            return values.reshape(*values.shape[:-1], paths_in_sample, samples_in_chunk).mean(-2)

        def of_trade(trade: ObservedLegs) -> tuple[Flows, _Moments]:
            found = [flows(form, model, seen, trade) for seen in observations]
            own = by_sample(found[0].paid.sum(0))
            other = by_sample(found[-1].paid.sum(0))
            moments = jnp.stack([own, other, own * own, own * other, other * other]) @ weights
            return Flows._make(by_sample(jnp.stack(found[0])) @ weights), _Moments._make(moments)

        return lax.map(of_trade, trades, batch_size=max(_LEGS_AT_ONCE // periods, 1))

    def add_chunk(chunk: Array, sums: tuple[Flows, _Moments]) -> tuple[Flows, _Moments]:
        return jax.tree.map(jnp.add, sums, sums_over(chunk))

    nothing = Flows(*jnp.zeros((3, *trades.start.shape))), _Moments(*jnp.zeros((5, len(trades.start))))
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


def _in_black_terms(form: Form, model: Model, trades: ObservedLegs, means: Flows) -> tuple[Array, Array, Array]:
    """Each leg's unit, log moneyness and time value. Where the reference is fixed, the curves give them exactly."""
    legs = trades.legs
    base = model.spot_or_one if legs.base is None else legs.base
    exact_annuity = legs.weight * model.discount(legs.expiry) * (base if form.tilt else 1.0)
    is_random = (trades.start > 0) | (legs.payment is not None)
    annuity = jnp.where(is_random, means.annuity, exact_annuity)
    unit = jnp.where(is_random, means.unit, exact_annuity * model.forward(legs.expiry) / base)
    x = jnp.log(jnp.where(unit == 0, 1.0, legs.strike * annuity / unit))
    return unit, x, jnp.where(unit == 0, 0.0, means.paid / unit) - jnp.maximum(-legs.sign * jnp.expm1(x), 0)
