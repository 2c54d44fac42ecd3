"""Every Greek of every leg, by forward-mode differentiation in one pass.

Each direction moves only the transform, so the strikes' sines are shared, and a Greek costs one more sum. Curves and
spot reach a price only through a few numbers for each row, so their derivatives come by the chain rule.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import Role
from jaxpricer.core.status import Status
from jaxpricer.core.types import nan_where
from jaxpricer.engines.book import LegValues
from jaxpricer.engines.bumps import NAMED_GREEKS
from jaxpricer.engines.fourier.settings import choose
from jaxpricer.engines.fourier.tile import CurveReadings, Job, value_on_curves
from jaxpricer.models import Model, describe_parameters, with_unchecked_parameters
from jaxpricer.models.model import after_time, random_spot
from jaxpricer.models.names import parameters
from jaxpricer.models.transform import Solver
from jaxpricer.products import Legs
from jaxpricer.runtime import Work, kernel, kernel_result

_ROUNDING = 1e-9
_SMALL_MOVE = 0.01  # of a number's own size


class Routes(NamedTuple):
    """The parameters by how they reach a price. A market model's nominal rates take both ways."""

    through_transform: list[str]
    through_curves: list[str]

    @classmethod
    def of(cls, model: Model) -> Self:
        described = describe_parameters(model)
        curves = [name for name, parameter in described.items() if parameter.role in (Role.CURVE, Role.DIVIDEND)]
        skipped = {"spot", *curves}
        if model.transform_reads_domestic_curve():
            skipped -= {name for name in curves if name.startswith("domestic.")}
        return cls([name for name in described if name not in skipped], curves)


@kernel_result
class LegGreeks(NamedTuple):
    value: Array
    error: Array
    status: Array
    named: Array
    """Along the first axis, in the order of `NAMED_GREEKS`."""
    through_transform: Array
    through_curves: Array


class _Directions(NamedTuple):
    """The bumps that move the transform, or the derivatives in them."""

    log_forward: Array
    variance: Array
    """Of independent noise in the log of the underlying."""
    vol: Array
    time: Array
    parameters: Array

    @classmethod
    def split(cls, stacked: Array) -> Self:
        log_forward, variance, vol, time = stacked[:_OWN_DIRECTIONS]
        return cls(log_forward, variance, vol, time, stacked[_OWN_DIRECTIONS:])


_OWN_DIRECTIONS = len(_Directions._fields) - 1


class _CurveGreeks(NamedTuple):
    theta: Array
    rho_domestic: Array
    rho_foreign: Array
    parameters: Array


def _work(job: Job, model: Model, *_: object) -> Work:
    return Work.ORDINARY if model.solver(job.settings.approximation) is Solver.CLOSED_FORM else Work.INTRICATE


@kernel(_work, purpose="the Greeks")
def greek_tile(job: Job, model: Model, legs: Legs, tolerance: Array) -> LegGreeks:
    routes = Routes.of(model)
    curves = CurveReadings.of(model, legs)
    judges_derivatives = model.solver((job.fallback or job.settings).approximation) is Solver.PDE

    def value(vol_bump: Array, stacked: Array) -> tuple[Array, LegValues]:
        bumps = _Directions.split(stacked)
        bumped = _bumped(model, routes.through_transform, bumps.parameters).with_volatility_raised(vol_bump + bumps.vol)
        noise = bumps.log_forward, bumps.variance
        found = value_on_curves(job, bumped, _nearer(legs, bumps.time), tolerance, curves, noise)
        return jnp.stack([found.value, found.error] if judges_derivatives else [found.value]), found

    def first_order(vol_bump: Array) -> tuple[Array, LegValues]:
        no_bumps = jnp.zeros(_OWN_DIRECTIONS + len(routes.through_transform))
        derivatives, found = jax.jacfwd(value, 1, has_aux=True)(vol_bump, no_bumps)
        return jnp.moveaxis(derivatives, -1, 0), found

    # Today's volatility reaches little of the transform, so differentiating again in that alone is cheap.
    first, second, found = jax.jvp(first_order, (0.0,), (1.0,), has_aux=True)
    status = found.status
    if judges_derivatives:
        is_unsure = _is_unsure(job, model, legs, found, _Directions.split(first[:, 1]), tolerance)
        status = jnp.where(is_unsure & (status == Status.OK.value), Status.INACCURATE.value, status)
    one_or_nan = nan_where(status != Status.OK.value)
    derivatives = _Directions.split(first[:, 0] * one_or_nan[None])
    derivatives_in_vol = _Directions.split(second[:, 0] * one_or_nan[None])
    price = found.value * one_or_nan

    is_pending = False if legs.start is None else legs.start[:, None] > 0
    in_start_forward = jnp.where(is_pending, job.claim.tilt * price - derivatives.log_forward, 0.0)
    by_reading = CurveReadings(discount=price, growth=derivatives.log_forward, start_growth=in_start_forward)
    if curves.escrow is not None:
        by_reading = by_reading._replace(escrow=_in_escrow(job, model, legs, curves, price, derivatives.log_forward))
    from_curves = _curve_greeks(model, legs, routes, by_reading, derivatives.parameters)

    spot = jnp.nan if model.spot is None else random_spot(model)
    named = {
        "delta": (derivatives.log_forward + in_start_forward) / spot,
        "gamma": jnp.where(is_pending, 0 * price, 2 * derivatives.variance) / spot**2,
        "vega": derivatives.vol,
        "volga": derivatives_in_vol.vol,
        "vanna": jnp.where(is_pending, job.claim.tilt * derivatives.vol, derivatives_in_vol.log_forward) / spot,
        "theta": from_curves.theta + (derivatives.time if model.has_theta else jnp.nan),
        "rho_domestic": from_curves.rho_domestic,
        "rho_foreign": from_curves.rho_foreign,
    }
    if model.volatility is None:
        named |= dict.fromkeys(("vega", "volga", "vanna"), price * jnp.nan)
    stacked = jnp.stack([named[name] for name in NAMED_GREEKS])
    return LegGreeks(price, found.error, status, stacked, derivatives.parameters, from_curves.parameters)


def _in_escrow(job: Job, model: Model, legs: Legs, curves: CurveReadings, price: Array, in_log_forward: Array) -> Array:
    """The escrow lowers the strike, in which with the forward a price is homogeneous."""
    assert curves.escrow is not None
    reference = model.spot if legs.base is None else legs.base
    strike = legs.strike * reference - curves.escrow[:, None]
    annuity = legs.weight * jnp.exp(curves.discount)[:, None] * choose(job.claim.tilt, 1.0, 1 / reference)
    if_certain = choose(job.claim.is_digital, 0.0, annuity * jnp.where((legs.sign > 0) | job.is_swap, legs.sign, 0))
    is_certain = strike <= _ROUNDING * model.spot
    slope = (in_log_forward - choose(job.claim.is_digital, 0.0, price)) / jnp.where(is_certain, 1.0, strike)
    return jnp.where(is_certain, if_certain + 0 * price, slope)


def _is_unsure(
    job: Job, model: Model, legs: Legs, found: LegValues, error_derivatives: _Directions, tolerance: Array
) -> Array:
    """Whether a small move of a parameter or of the expiry, valued by its Greek, may miss the tolerance."""
    values = parameters(model)
    sizes = jnp.stack([values[name] for name in Routes.of(model).through_transform])
    from_parameters = abs(error_derivatives.parameters * sizes[:, None, None]).max(0)
    from_time = abs(error_derivatives.time * legs.expiry[:, None])
    scale = abs(found.unit) * choose(job.claim.is_digital, 1.0, jnp.maximum(jnp.exp(found.log_moneyness), 1))
    return ~(_SMALL_MOVE * jnp.maximum(from_parameters, from_time) <= tolerance * scale)


def _bumped(model: Model, names: list[str], bumps: Array) -> Model:
    values = parameters(model)
    return with_unchecked_parameters(model, {name: values[name] + bumps[n] for n, name in enumerate(names)})


def _nearer(legs: Legs, time: Array) -> Legs:
    start, expiry, payment = jax.tree.map(lambda date: date - time, (legs.start, legs.expiry, legs.payment))
    return legs._replace(start=start, expiry=expiry, payment=payment)


def _curve_greeks(
    model: Model, legs: Legs, routes: Routes, by_reading: CurveReadings, through_transform: Array
) -> _CurveGreeks:
    """From the price's derivatives in each reading of the curves. Bumps are of time, and then of each pillar."""
    names = routes.through_curves

    def readings(bumps: Array) -> CurveReadings:
        return CurveReadings.of(after_time(_bumped(model, names, bumps[1:]), bumps[0]), _nearer(legs, bumps[0]))

    def parallel_shift(side: str) -> list[Array | float]:
        moves = {f"{side}.{name}": move for name, move in getattr(model, side).parallel_shift().items()}
        return [0.0, *(moves.get(name, 0.0) for name in names)]

    exposures = jax.jacfwd(readings)(jnp.zeros(1 + len(names)))
    time_alone, pillars_alone = jnp.split(jnp.eye(1 + len(names)), [1])
    shifts = jnp.array([parallel_shift("domestic"), parallel_shift("foreign")])
    bumps = jnp.concatenate([time_alone, shifts, pillars_alone])
    pairs = zip(exposures, by_reading, strict=True)
    derivatives = sum((bumps @ exposure.T)[..., None] * slope[None] for exposure, slope in pairs if slope is not None)
    assert isinstance(derivatives, Array)
    if both := [name for name in routes.through_transform if name in names]:
        direct = through_transform[np.isin(routes.through_transform, both)]
        derivatives += jnp.tensordot(bumps[:, 1:][:, np.isin(names, both)], direct, 1)
    return _CurveGreeks(derivatives[0], derivatives[1], derivatives[2], derivatives[3:])
