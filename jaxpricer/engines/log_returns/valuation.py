"""One trade's value from the transform: of its squared returns, or of an option on its geometric mean."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.bumps import Bumps, with_greeks
from jaxpricer.engines.fourier import tile
from jaxpricer.engines.fourier.cosine import Cosine
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.hybrid.coefficients import pose_sum_of_logs
from jaxpricer.models.transform import Dates, Resolution, Transform
from jaxpricer.numerics.quadrature import Integral
from jaxpricer.products import Legs
from jaxpricer.products.log_returns import FixingTimes, GeometricMean, LogPayoff, SquaredReturns
from jaxpricer.runtime import kernel

_FREQUENCIES = np.array([0.01, 0.02, 0.04])  # near enough to 0 for two moments, and far enough for rounding
_SERIES = Cosine(terms=2**13)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Job:
    has_greeks: bool
    is_reversible: bool


@kernel(purpose="prices from the moments of returns")
def value(job: Job, model: Hybrid, payoffs: LogPayoff, tolerance: Array) -> dict[str, Array]:
    """The "price", the "error" and any Greeks of flat trades, for a unit of notional."""

    def of_trade(payoff: LogPayoff) -> dict[str, Array]:
        def priced(model: Hybrid, elapsed: Array | float) -> Integral:
            times = jnp.asarray(payoff.fixings.times)
            fixings = payoff.fixings._replace(times=times - elapsed * (times > 0))
            if isinstance(payoff, SquaredReturns):
                return _squared_returns(model, payoff._replace(fixings=fixings))
            return _geometric_mean(job, model, payoff._replace(fixings=fixings), tolerance)

        def bumped(bumps: Bumps) -> Integral:
            return priced(bumps.applied_to(model), bumps.time)

        if job.has_greeks:
            return with_greeks(bumped, model, is_reversible=False)
        return dict(zip(("price", "error"), priced(model, 0.0), strict=True))

    return lax.map(of_trade, payoffs)


def _log_forwards(model: Hybrid, fixings: FixingTimes) -> Array:
    times, lags, spot_date = fixings
    delivery = model.log_carry(times + lags) - model.log_carry(times) - model.log_carry(spot_date)
    return jnp.log(model.spot) + model.log_growth(times) + delivery


def _payment(fixings: FixingTimes) -> Array:
    return jnp.asarray(fixings.times[-1] + fixings.lags[-1])


def _squared_returns(model: Hybrid, payoff: SquaredReturns) -> Integral:
    """Each return's mean and variance are the first two derivatives at 0 of the log of its transform."""
    times = jnp.asarray(payoff.fixings.times)
    payment = _payment(payoff.fixings)
    dates = Dates(times[:-1], times[1:], 0, jnp.full(len(times) - 1, payment) if model.factors else None)
    frequencies = jnp.broadcast_to(_FREQUENCIES, (len(times) - 1, len(_FREQUENCIES)))
    moment = model.transform(dates, Resolution()).at(lax.complex(0 * frequencies, frequencies))
    logs = _log_forwards(model, payoff.fixings)
    drifts = jnp.diff(logs.at[0].set(jnp.where(payoff.has_past, payoff.last_log_fixing, logs[0])))
    squares = (drifts[:, None] + moment.log.imag / frequencies) ** 2 - 2 * moment.log.real / frequencies**2
    is_period = jnp.diff(times) > 0
    totals = payoff.weight * jnp.where(is_period[:, None], squares, 0.0).sum(0)
    fine, coarse = totals[:-1] + (totals[:-1] - totals[1:]) / 3  # Richardson's extrapolation, twice
    correction = (fine - coarse) / 15
    from_transform = payoff.weight * 2 * (is_period * moment.error[:, 0]).sum() / _FREQUENCIES[0] ** 2
    discount = jnp.exp(model.domestic.log_discount(payment))
    error = lax.stop_gradient(discount * (abs(correction) + from_transform))
    return Integral(discount * (fine + correction + payoff.cash), error)


def _geometric_mean(job: Job, model: Hybrid, payoff: GeometricMean, tolerance: Array) -> Integral:
    times = jnp.asarray(payoff.fixings.times)
    weights = (jnp.diff(lax.stop_gradient(times)) > 0) * payoff.weight
    log_mean = payoff.known + weights @ _log_forwards(model, payoff.fixings)[1:]
    curves = tile.CurveReadings(
        discount=model.domestic.log_discount(_payment(payoff.fixings))[None],
        growth=(log_mean - jnp.log(model.spot))[None],
        start_growth=jnp.zeros(1),
    )
    one = jnp.ones((1, 1))
    leg = Legs(None, times[-1:], one * payoff.strike, one * payoff.sign, weight=one, base=one)

    def transform(resolution: Resolution) -> Transform:
        return model.volatility.transform(pose_sum_of_logs(model, times[1:], weights, resolution))

    series = tile.Job(tile.FixedClaim(False, 0), False, _SERIES, job.has_greeks, job.is_reversible)
    found = tile.value_on_curves(series, model, leg, tolerance, curves, transform_with=transform)
    return Integral(found.value[0, 0], lax.stop_gradient(found.error[0, 0]))
