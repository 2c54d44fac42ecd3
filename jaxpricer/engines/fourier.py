"""From a tile of legs to their values, by any Fourier engine."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.compiled import Work, compiled
from jaxpricer.engines.settings import Answer, Fourier, Request
from jaxpricer.models.model import Model
from jaxpricer.models.names import check_single
from jaxpricer.models.problem import Dates, Transform
from jaxpricer.node import Values, in_range
from jaxpricer.numerics import black, kernels
from jaxpricer.numerics.control import settle
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.products.product import Form, Legs
from jaxpricer.status import Status

SMALL_TILE = 320
_NO_VARIANCE = 1e-24


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Job:
    """The structure of a computation on tiles."""

    form: Form
    settings: Fourier
    smooth: bool = False
    reversible: bool = False


class Valued(NamedTuple):
    """Legs' values, which are NaN unless the status is OK."""

    value: Array
    error: Array
    status: Array
    unit: Array
    """The value of a leg that pays its forward."""
    x: Array
    """The log of the strike over that forward."""
    time_value: Array
    """That of the option that is out of the money, in `unit`s."""


class Market(NamedTuple):
    """All that a row needs of the curves: the logs of the discount factor and of the two forwards."""

    discount: Array
    forward: Array
    start_forward: Array

    @classmethod
    def read(cls, model: Model, legs: Legs) -> "Market":
        check_single(model)
        start = jnp.zeros_like(legs.expiry) if legs.start is None else model._log_growth(legs.start)
        return cls(model.domestic._log_discount(legs.expiry), model._log_growth(legs.expiry), start)


def _work(job: Job, model: Model, legs: Legs, _: Values) -> Work:
    if legs.expiry.size > 10 or legs.strike.size > SMALL_TILE:
        return Work.ORDINARY
    return Work.INTRICATE if model._solves_pde(job.settings.approximation) else Work.SMALL


@functools.partial(compiled, work=_work)
def value_tile(job: Job, model: Model, legs: Legs, tolerance: Values) -> Valued:
    """The dates have an entry for each row, and the other terms a row of entries."""
    return value_on(job, model, legs, tolerance, Market.read(model, legs))


def value_on(job: Job, model: Model, legs: Legs, tolerance: Values, market: Market, noise: Values = None) -> Valued:
    """As `value_tile`, with the curves already read, and any `noise` for `Transform.with_noise`."""
    form, valid = job.form, in_range(model) & model._is_consistent()
    covered = model._covers(legs.expiry)
    reference = lax.stop_gradient(jnp.asarray(model._spot)) if legs.base is None else legs.base
    start, growth = legs.start, market.forward[:, None]
    if start is not None:
        pending = start > 0
        start = jnp.where(pending, start, 0.0)
        covered &= model._covers(start)
        reference = jnp.where(pending[:, None], model._spot * jnp.exp(market.start_forward)[:, None], reference)
    forward = model._spot / reference * jnp.exp(growth)
    annuity = legs.weight * jnp.exp(market.discount)[:, None] * (reference if form.tilt else 1.0)
    moneyness = legs.strike / forward
    # A strike of zero is one that is never reached.
    x = settle(kernels.log(jnp.where(legs.strike > 0, moneyness, 1e-100)))

    transform = model._transform(Dates(start, legs.expiry, form.tilt), job.settings)
    transform = transform if noise is None else transform.with_noise(*noise)
    flat = lax.stop_gradient(transform.variance) < _NO_VARIANCE
    aim = tolerance * (0.005 if job.smooth else 0.5)
    aim = jnp.minimum(aim, 5e-10) if model._solves_pde(job.settings.approximation) else aim
    deviation = lax.stop_gradient(jnp.sqrt(jnp.where(flat, 1.0, transform.variance)))
    request = Request(x, form.payoff == "digital", deviation, ~flat & valid, aim, job.smooth, job.reversible)
    answer = _answer(job, transform, request)

    ends, is_digital = answer.ends.log.real, form.payoff == "digital"
    mass, mean, x = jnp.exp(ends[:, :1]), jnp.exp(ends[:, 1:]), x - (ends[:, 1:] - ends[:, :1])
    size, whole = (annuity, mass) if is_digital else (annuity * forward, mean)
    settled = flat[:, None] | (form.payoff == "swap")
    value, time_value, error, scale = _both_sides(form, answer, legs.sign, x, mass * moneyness, whole, settled)

    row_status = jnp.full((len(flat), 1), Status.OK.value)
    for fails, because in (
        (answer.ends.exploded.any(1, keepdims=True), Status.INFINITE),
        (~covered[:, None], Status.INVALID_TRADE),
        (~valid, Status.INVALID_MODEL),
    ):
        row_status = jnp.where(fails, because.value, row_status)
    usable = row_status == Status.OK.value
    # Multiplying by NaN spoils the derivatives too, where selecting it would leave them looking right.
    spoil = settle(jnp.where(usable & (error <= tolerance * scale) & jnp.isfinite(value * size), 1.0, jnp.nan))
    failure = jnp.where(usable, jnp.where(answer.diverged, Status.DIVERGES.value, Status.INACCURATE.value), row_status)
    status = jnp.where(spoil == 1, Status.OK.value, failure).astype(jnp.int8)
    error *= abs(lax.stop_gradient(size))
    return Valued(size * spoil * value, error, status, size * whole, x, time_value * spoil * (1 / whole))


def _both_sides(
    form: Form, answer: Answer, sign: Array, x: Array, strike: Array, whole: Array, settled: Array
) -> tuple[Array, ...]:
    """The value, the time value, the error and the tolerance's scale, from whichever side the engine gave.

    `whole` is the value of the index, or of 1 for a digital; and `strike` is that of the strike.
    """
    is_call = sign > 0
    above = (x > 0) | ((x == 0) & is_call)
    is_out, gave_out = is_call == above, answer.is_call == above
    if form.payoff == "digital":
        time_value, scale = jnp.where(gave_out, answer.value, whole - answer.value), whole
        intrinsic, direction = jnp.where(is_out, 0.0, whole), jnp.where(is_out, 1.0, -1.0)
    else:
        scale, parity = jnp.maximum(whole, strike), whole - strike
        time_value = answer.value + jnp.where(gave_out, 0.0, jnp.where(above, parity, -parity))
        intrinsic, direction = jnp.where(is_out & (form.payoff != "swap"), 0.0, sign * parity), jnp.ones(())
    time_value = settle(jnp.where(settled, 0.0, time_value - lax.stop_gradient(jnp.minimum(time_value, 0))))
    # The forward's own error reaches a value in full only through parity.
    exposure = jnp.where(settled | ~gave_out | ~is_out, scale, time_value)
    error = jnp.where(settled, 0.0, answer.error) + answer.ends.error.sum(1, keepdims=True) * exposure
    return intrinsic + direction * time_value, time_value, settle(lax.stop_gradient(error)), scale


def _answer(job: Job, transform: Transform, request: Request) -> Answer:
    if job.form.payoff != "swap" and not transform.is_normal:
        return job.settings._invert(transform, request)
    zero, never = jnp.zeros_like(request.x), jnp.zeros(request.x.shape, bool)
    ends = transform.line(zero[:, 0], zero[:, 0] + 1).ends
    if job.form.payoff == "swap":
        return Answer(zero, never, zero, never, ends)
    x = request.x - (ends.log[:, 1:] - ends.log[:, :1]).real
    formula, weight = (black.digital, ends.log[:, :1]) if request.is_digital else (black.price, ends.log[:, 1:])
    value = formula(x, safe_sqrt(transform.variance)[:, None], jnp.where(x >= 0, 1.0, -1.0)) * jnp.exp(weight.real)
    deviation = request.deviation[:, None]
    relative = transform.at(lax.complex(0 * deviation, 1 / deviation)).error + 4e-15
    return Answer(value, x >= 0, value * relative * (1 + jnp.minimum(abs(x) / deviation, 40) ** 2), never, ends)
