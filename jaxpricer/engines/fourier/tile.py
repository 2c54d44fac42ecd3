"""From one tile of legs to their values, errors and statuses."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.status import Status
from jaxpricer.core.types import nan_where
from jaxpricer.engines.accuracy import status_of
from jaxpricer.engines.black_terms import to_delivery
from jaxpricer.engines.book import LegValues
from jaxpricer.engines.fourier.settings import Answer, Fourier, Request, choose
from jaxpricer.models import Model
from jaxpricer.models.model import escrowed_dividends, random_spot
from jaxpricer.models.names import check_single
from jaxpricer.models.transform import Dates, Solver, Transform
from jaxpricer.numerics import black, elementary, loops
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.products import Legs
from jaxpricer.runtime import Work, kernel
from jaxpricer.runtime.fusion import fusion_barrier, materialise

SMALL_TILE = 320
"""Up to this many legs, threads cost more than they save."""
_FEW_ROWS = 10
_NO_VARIANCE = 1e-24
_NEVER_REACHED = 1e-100  # stands for a strike of zero

# What the series aims at: shares of the tolerance, and at most this where terms cost little beside the transform.
_PRICE_AIM = 0.5
_GREEKS_AIM = 0.005
_HIGHEST_AIMS = {Solver.CLOSED_FORM: math.inf, Solver.EXPANSION: 1e-7, Solver.PDE: 5e-10}


class Claim(NamedTuple):
    """What tells an option's payoff from another's, as numbers, so that one program serves them all."""

    is_digital: Array | float
    tilt: Array | float
    """1 if the payoff is multiplied by the reference, and otherwise 0."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class FixedClaim:
    """The same as structure: for a traced call, and for a user's model, whose transform may branch on the tilt."""

    is_digital: bool
    tilt: int


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["claim"],
    meta_fields=["is_swap", "settings", "smooth", "reversible", "fallback"],
)
@dataclasses.dataclass(frozen=True)
class Job:
    """What is computed on tiles."""

    claim: Claim | FixedClaim
    is_swap: bool
    settings: Fourier
    smooth: bool = False
    """Second derivatives must be accurate too, and the error keeps its derivatives, by which theirs are judged."""
    reversible: bool = False
    """Reverse-mode derivatives may be asked for."""
    fallback: Fourier | None = None
    """For the legs that miss their tolerance. It is run only if there are any."""


class CurveReadings(NamedTuple):
    """All that a row needs of the curves and the dividends. The first three are logs."""

    discount: Array
    growth: Array
    """The forward of the index's random part at the expiry, over spot."""
    start_growth: Array
    escrow: Array | None = None
    """What any escrowed dividends add to that forward."""

    @classmethod
    def of(cls, model: Model, legs: Legs) -> Self:
        check_single(model)
        start_growth = jnp.zeros_like(legs.expiry) if legs.start is None else model.log_growth(legs.start)
        discount = model.domestic.log_discount(legs.expiry if legs.payment is None else legs.payment)
        delivery = to_delivery(model, legs)
        dividends = escrowed_dividends(model)
        if dividends is None:
            return cls(discount, model.log_growth(legs.expiry) + delivery, start_growth)
        growth = (
            model.log_carry(legs.expiry) + dividends.log_kept(legs.expiry) + jnp.log(random_spot(model) / model.spot)
        )
        escrow = dividends.to_come(legs.expiry, model.log_carry) * jnp.exp(delivery)
        return cls(discount, growth + delivery, start_growth, escrow)


def _work(job: Job, model: Model, legs: Legs, _: Array) -> Work:
    solver = model.solver(job.settings.approximation)
    if solver is Solver.PDE:
        return Work.SMALL if legs.expiry.size == 1 else Work.ORDINARY
    is_small = legs.expiry.size <= _FEW_ROWS and legs.strike.size <= SMALL_TILE
    return Work.SMALL if is_small and solver is Solver.CLOSED_FORM else Work.ORDINARY


@kernel(_work, purpose="the model's Fourier prices")
def value_tile(job: Job, model: Model, legs: Legs, tolerance: Array) -> LegValues:
    """The dates have an entry for each row, and the other terms a row of entries."""
    return value_on_curves(job, model, legs, tolerance, CurveReadings.of(model, legs))


def value_on_curves(
    job: Job,
    model: Model,
    legs: Legs,
    tolerance: Array,
    curves: CurveReadings,
    noise: tuple[Array, Array] | None = None,
    transform_with: Callable[[Fourier], Transform] | None = None,
) -> LegValues:
    """As `value_tile`, with the curves already read, and any `noise` for `Transform.with_noise`.

    `transform_with` gives that of another underlying than the index at the legs' dates.
    """
    spot = model.spot_or_one
    is_valid = materialise(jnp.asarray(model.is_valid()))
    is_covered = jnp.asarray(model.covers(legs.expiry))
    reference = lax.stop_gradient(jnp.asarray(spot)) if legs.base is None else legs.base
    start = legs.start
    if start is not None:
        is_pending = start > 0
        start = jnp.where(is_pending, start, 0.0)
        is_covered &= model.covers(start)
        reference = jnp.where(is_pending[:, None], spot * jnp.exp(curves.start_growth)[:, None], reference)
    forward = spot / reference * jnp.exp(curves.growth[:, None])
    annuity = legs.weight * jnp.exp(curves.discount)[:, None] * choose(job.claim.tilt, reference, 1.0)
    strike = legs.strike if curves.escrow is None else legs.strike - curves.escrow[:, None] / reference
    moneyness = strike / forward
    x = fusion_barrier(elementary.log(jnp.where(strike > 0, moneyness, _NEVER_REACHED)))

    size = annuity * choose(job.claim.is_digital, 1.0, forward)

    dates = Dates(start, legs.expiry, job.claim.tilt, legs.payment, is_delivered=legs.spot_date is not None)

    def attempt(settings: Fourier) -> _Attempt:
        transform = model.transform(dates, settings) if transform_with is None else transform_with(settings)
        if noise is not None:
            transform = transform.with_noise(*noise)
        aim = tolerance * (_GREEKS_AIM if job.smooth else _PRICE_AIM)
        aim = jnp.minimum(aim, _HIGHEST_AIMS[model.solver(settings.approximation)])
        return _attempt(job, settings, transform, _Strikes(x, moneyness, legs.sign), is_valid, aim, tolerance)

    found = attempt(job.settings)
    if job.fallback is not None:
        found = _or_else(found, is_valid & is_covered[:, None], functools.partial(attempt, job.fallback))

    is_usable = is_valid & is_covered[:, None] & ~found.exploded
    one_or_nan = fusion_barrier(nan_where(~(is_usable & found.is_accurate & jnp.isfinite(found.value * size))))
    failure = jnp.where(found.diverged, Status.DIVERGES.value, Status.INACCURATE.value)
    failure = jnp.where(found.exploded, Status.INFINITE.value, failure)
    values = LegValues(
        value=size * one_or_nan * found.value,
        error=(found.error if job.smooth else lax.stop_gradient(found.error)) * abs(lax.stop_gradient(size)),
        status=status_of(one_or_nan == 1, is_valid, is_covered[:, None], failure),
        unit=size * found.whole,
        log_moneyness=found.x,
        time_value=found.time_value * one_or_nan * (1 / found.whole),
    )
    if curves.escrow is None:
        return values
    # Black's volatility is that of the whole index.
    whole = 1 + curves.escrow[:, None] / (reference * forward)
    in_units = choose(job.claim.is_digital, 1.0, whole)
    x = elementary.log(jnp.where(legs.strike > 0, legs.strike / (forward * whole), _NEVER_REACHED))
    time_value = jnp.where(strike > 0, values.time_value / in_units, 0 * one_or_nan)
    return values._replace(unit=values.unit * in_units, log_moneyness=x, time_value=time_value)


class _Strikes(NamedTuple):
    x: Array
    """The log of the moneyness, kept finite."""
    moneyness: Array
    """Over the ratio of the forwards."""
    sign: Array


class _Attempt(NamedTuple):
    """Undiscounted values by one setting, before any is made NaN."""

    value: Array
    time_value: Array
    error: Array
    whole: Array
    """The value of the index, or of 1 for a digital."""
    x: Array
    is_accurate: Array
    exploded: Array
    diverged: Array


def _attempt(
    job: Job, settings: Fourier, transform: Transform, strikes: _Strikes, is_valid: Array, aim: Array, tolerance: Array
) -> _Attempt:
    is_certain = lax.stop_gradient(transform.variance) < _NO_VARIANCE
    request = Request(
        x=strikes.x,
        is_digital=job.claim.is_digital,
        deviation=lax.stop_gradient(jnp.sqrt(jnp.where(is_certain, 1.0, transform.variance))),
        wanted=~is_certain & is_valid,
        aim=aim,
        smooth=job.smooth,
        reversible=job.reversible,
    )
    answer = _invert(job.is_swap, settings, transform, request)

    # With two dates the underlying's mean is not the ratio of the forwards, and the strike is measured from the mean.
    log_ends = answer.ends.log.real
    mass = jnp.exp(log_ends[:, :1])
    mean = jnp.exp(log_ends[:, 1:])
    x = strikes.x - (log_ends[:, 1:] - log_ends[:, :1])
    whole = choose(request.is_digital, mass, mean)
    no_time_value = is_certain[:, None] | job.is_swap
    option = _wanted_side(job, answer, strikes.sign, x, mass * strikes.moneyness, whole, no_time_value)
    is_accurate = materialise(option.error <= tolerance * option.tolerance_scale)
    exploded = answer.ends.exploded.any(1, keepdims=True)
    return _Attempt(option.value, option.time_value, option.error, whole, x, is_accurate, exploded, answer.diverged)


def _or_else(first: _Attempt, is_wanted: Array, second: Callable[[], _Attempt]) -> _Attempt:
    """The second attempt for the legs that the first missed."""
    is_missed = is_wanted & ~first.is_accurate & ~first.exploded
    # Both branches must give one shape, and under `shard_map` vary over the same devices.
    first = jax.tree.map(lambda field: jnp.where(is_missed, field, field), first)

    def mended() -> _Attempt:
        return jax.tree.map(lambda new, old: jnp.where(is_missed, new, old), second(), first)

    return lax.cond(loops.anywhere(is_missed), mended, lambda: first)


def _invert(is_swap: bool, settings: Fourier, transform: Transform, request: Request) -> Answer:
    """A swap needs only the transform's ends, and a normal transform has Black's formula."""
    if not is_swap and not transform.is_normal:
        return settings.invert(transform, request)
    zero = jnp.zeros_like(request.x)
    never = jnp.zeros(request.x.shape, bool)
    ends = transform.line(zero[:, 0], zero[:, 0] + 1).ends
    if is_swap:
        return Answer(zero, never, zero, never, ends)
    x = request.x - (ends.log[:, 1:] - ends.log[:, :1]).real
    terms = x, safe_sqrt(transform.variance)[:, None], jnp.where(x >= 0, 1.0, -1.0)
    digital = black.digital(*terms) * jnp.exp(ends.log[:, :1].real)
    value = choose(request.is_digital, digital, black.price(*terms) * jnp.exp(ends.log[:, 1:].real))
    # An error in the variance moves a price in the wings by its square distance from the money.
    deviation = request.deviation[:, None]
    relative_error = transform.at(lax.complex(0 * deviation, 1 / deviation)).error + 4e-15
    return Answer(value, x >= 0, value * relative_error * (1 + jnp.minimum(abs(x) / deviation, 40) ** 2), never, ends)


class _Option(NamedTuple):
    value: Array
    time_value: Array
    error: Array
    tolerance_scale: Array


def _wanted_side(
    job: Job, answer: Answer, sign: Array, x: Array, strike: Array, whole: Array, no_time_value: Array
) -> _Option:
    """The call or put that was asked for, by parity from whichever the inversion gave.

    `whole` is the value of the index, or of 1 for a digital; and `strike` is that of the strike.
    """
    is_call = sign > 0
    is_above = (x > 0) | ((x == 0) & is_call)
    wants_out = is_call == is_above
    gave_out = answer.is_call == is_above
    is_digital = job.claim.is_digital
    parity = whole - strike
    scale = choose(is_digital, whole, jnp.maximum(whole, strike))
    other_side = choose(is_digital, whole - answer.value, answer.value + jnp.where(is_above, parity, -parity))
    time_value = jnp.where(gave_out, answer.value, other_side)
    intrinsic = jnp.where(wants_out & (not job.is_swap), 0.0, choose(is_digital, whole, sign * parity))
    direction = choose(is_digital, jnp.where(wants_out, 1.0, -1.0), 1.0)
    not_negative = time_value - lax.stop_gradient(jnp.minimum(time_value, 0))
    time_value = fusion_barrier(jnp.where(no_time_value, 0.0, not_negative))
    # The forward's own error reaches a value in full only through parity.
    exposure = jnp.where(no_time_value | ~gave_out | ~wants_out, scale, time_value)
    from_forward = lax.stop_gradient(answer.ends.error.sum(1, keepdims=True) * exposure)
    error = jnp.where(no_time_value, 0.0, answer.error) + from_forward
    return _Option(intrinsic + direction * time_value, time_value, fusion_barrier(error), scale)
