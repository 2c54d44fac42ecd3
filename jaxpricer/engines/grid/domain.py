"""How far each axis of a grid reaches for one trade, and where its nodes gather."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of, value_at
from jaxpricer.core.types import Values
from jaxpricer.engines.grid.layout import Layout
from jaxpricer.engines.grid.mesh import Span
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.volatility import Volatility
from jaxpricer.models.volatility.base import Diffusive
from jaxpricer.numerics.special import decay_integral
from jaxpricer.products import Outline
from jaxpricer.products.market import NEVER

_REACH = 5.5  # standard deviations
_RATE_REACH = 4.0  # beside an index, whose options are nearly linear in a rate
# In deviations of the volatility itself, which give the index exponential tails: for vanillas, whose strikes may lie
# far out, and for the rest, whose axes reach as far again beyond their own levels.
_TAIL_REACHES = (15.0, 8.0)
_FARTHEST = 16.0  # in the index's log; a martingale grows so much with a chance of 1e-7 at most
# The widths over which nodes gather, tuned on barriers, touches and Americans under Heston's model.
_WIDTH = 0.5  # about a strike, in deviations of the index
_BARRIER_WIDTH = 0.1  # as a share of that
_SPOT_WIDTH = 0.3  # in deviations at the first date
_LEVEL_WIDTH = 0.25  # about today's volatility, as a share of the width about 0
_FINEST = 2e-5  # of an axis's length
_LEAST_DEVIATION = 1e-7
_SAMPLES = np.arange(1, 9) / 8  # of the expiry: the times at which the model's scales are read


class Domain(NamedTuple):
    spans: tuple[Span, ...]
    deviation: Array
    """Roughly, that of the index's log at the last date; or without an index, that of the bank account's."""
    probe: Array
    """How far from today's state, along the first axis, the error is measured too."""
    ends_on_barrier: Array
    """For the first axis's low end and its high one."""


def domain(layout: Layout, model: FactorModel, outline: Outline, dates: Values) -> Domain:
    """It has derivatives only in a barrier on which it ends."""
    model, dates = lax.stop_gradient((model, jnp.asarray(dates)))
    expiry = jnp.maximum(dates[-1], 1e-12)
    times = jnp.concatenate([jnp.minimum(knots_of(model), expiry), expiry * _SAMPLES])
    first = jnp.where(dates > 0, dates, expiry).min()
    factors = [_FactorScales.of(model, name, times) for name in layout.factors]
    from_rates = sum((each.of_integral for each in factors), jnp.zeros(()))
    if not layout.has_index:
        spans = tuple(each.span(_REACH, jnp.sqrt(first / expiry)) for each in factors)
        return Domain(spans, from_rates, spans[0].widths[0] / 4, jnp.zeros(2, bool))
    assert isinstance(model, Hybrid)
    index = _IndexScales.of(model, times, from_rates, jnp.where(outline.is_european, *_TAIL_REACHES))
    found = index.domain(model, outline, dates, first)
    levels = [_level_span(model.volatility, times)] if isinstance(model.volatility, Diffusive) else []
    # Correlation with the index shifts a factor, under the measure of a payoff that grows with that.
    rates = [each.span(_RATE_REACH + jnp.minimum(index.deviation, 4) / 2, 1.0) for each in factors]
    return found._replace(spans=(*found.spans, *levels, *rates))


class _FactorScales(NamedTuple):
    deviation: Array
    of_integral: Array
    """The deviation of its integral over time."""

    @classmethod
    def of(cls, model: FactorModel, name: str, times: Array) -> Self:
        factor = model.factors[name]
        expiry = times[-1]
        deviation = value_at(factor.sigma, times).max() * jnp.sqrt(decay_integral(2 * factor.mean_reversion, expiry))
        memory = decay_integral(factor.mean_reversion, expiry)
        # Its variance over the factor's goes from a third of the expiry squared to twice the expiry times the memory.
        ratio = memory * expiry * jnp.maximum(2 - 5 / 3 * memory / expiry, 1 / 3)
        return cls(deviation + _LEAST_DEVIATION, deviation * jnp.sqrt(ratio))

    def span(self, deviations: Array | float, sharpness: Array | float) -> Span:
        """Discounting shifts the weight of the paths by the covariance with the integral."""
        reach = self.deviation * (deviations + self.of_integral)
        width = self.deviation * (1 + self.of_integral) * jnp.maximum(sharpness, 0.2)
        return Span(-reach, reach, jnp.zeros(1), 1.5 * width[None])


def _level_span(volatility: Volatility, times: Array) -> Span:
    """In the volatility's level. Where that can reach 0 the index stops diffusing, and values bend sharply."""
    assert isinstance(volatility, Diffusive)
    levels = volatility.level_range(times)
    typical = jnp.maximum(levels.highest_centre, levels.deviation / 1000 + _LEAST_DEVIATION)
    reach = _REACH * levels.deviation + typical / 10
    low = jnp.maximum(levels.lowest_centre - reach, levels.floor)
    today = volatility.level(volatility.initial_state())
    width = jnp.minimum(levels.deviation, typical) + (levels.highest_centre - levels.lowest_centre) / 2 + typical / 20
    widths = jnp.stack([_LEVEL_WIDTH * width, width * (1 + (levels.lowest_centre / (2 * width)) ** 2)])
    return Span(low, levels.highest_centre + reach, jnp.stack([today, 0 * today]), widths)


class _IndexScales(NamedTuple):
    """All in the index's log, up to the last date."""

    deviation: Array
    near_spot: Array
    """The same, if the leverage were everywhere as it is at spot."""
    reach: Array
    """Beyond its drift."""
    growth: Array
    """Of the forward, at each of some times."""

    @classmethod
    def of(cls, model: Hybrid, times: Array, from_rates: Array, tail_reach: Array) -> Self:
        is_first_of_equals = (times[None] == times[:, None]) & np.tri(len(times), k=-1, dtype=bool)
        is_earlier = (times[None] < times[:, None]) | is_first_of_equals
        lengths = times - (is_earlier * times[None]).max(1)  # a sort cannot be part of one routine
        multiplier = value_at(model.volatility.multiplier, times)
        own = multiplier * model.volatility.typical_scales(times).volatility
        tails = jnp.zeros(())
        if isinstance(model.volatility, Diffusive):
            levels = model.volatility.level_range(times)
            own = jnp.maximum(own, multiplier * model.volatility.typical_scales(times - lengths).volatility)
            tails = multiplier * levels.deviation
        at_spot = largest = usual = jnp.ones(())
        if model.leverage is not None:
            slices = model.leverage.slices()
            at_spot = jnp.exp(jax.vmap(lambda time: slices.at(time).log_at(jnp.log(model.spot)))(times))
            largest = jnp.exp(jax.vmap(lambda time: slices.at(time).log_values.max())(times))
            usual = jnp.minimum(jnp.sqrt(at_spot * largest), 2 * at_spot)

        def accumulated(volatility: Array) -> Array:
            return jnp.sqrt((volatility**2 * lengths).sum() + _LEAST_DEVIATION**2)

        widest = accumulated(largest * own)
        reach = widest * (_REACH + widest / 2) + tail_reach * accumulated(largest * tails)
        from_jumps = jnp.zeros(())
        if (jumps := model.jumps) is not None:
            intensity, mean, stdev = (value_at(each, times) for each in (jumps.intensity, jumps.mean, jumps.stdev))
            from_jumps = accumulated(jnp.sqrt(intensity * (mean**2 + stdev**2) + 1e-300))
            reach += from_jumps * (_REACH + from_jumps) + (abs(mean) + _REACH * stdev).max()
        return cls(
            deviation=jnp.sqrt(accumulated(usual * own) ** 2 + from_rates**2 + from_jumps**2),
            near_spot=jnp.hypot(accumulated(at_spot * own), from_rates),
            reach=jnp.minimum(reach, _FARTHEST) + from_rates * (_REACH + from_rates),
            growth=model.log_growth(times),
        )

    def domain(self, model: Hybrid, outline: Outline, dates: Array, first: Array) -> Domain:
        """With the index's axis alone."""
        expiry = jnp.maximum(dates[-1], 1e-12)
        drift = jnp.where(outline.is_european, 0.0, self.growth)
        spot = jnp.log(model.spot)
        barriers = jnp.log(jnp.maximum(jnp.stack([outline.lower, outline.upper]), 1 / NEVER))
        strike = jnp.log(jnp.maximum(lax.stop_gradient(outline.strike), 1 / NEVER)) - (self.growth - drift)[-1]
        lower, upper = lax.stop_gradient(barriers)
        spot = jnp.where(outline.ends_at_barriers, jnp.clip(spot, lower, upper), spot)
        levels = jnp.stack([strike, lower, upper])
        travel = abs(drift).max()
        reach = self.reach + travel / 2  # a coarse grid spreads what enters at an end further than diffusion does
        path = spot + jnp.append(drift, 0.0)
        distances = abs(levels - jnp.clip(levels, path.min(), path.max()))
        reached = jnp.where(distances < 2 * reach, levels, spot)
        low = jnp.minimum(path.min(), reached.min()) - reach
        high = jnp.maximum(path.max(), reached.max()) + reach
        ends_on_barrier = jnp.stack([lower > low, upper < high]) & outline.ends_at_barriers
        low, high = jnp.where(ends_on_barrier, barriers, jnp.stack([low, high]))

        # Against a strong drift, a barrier or a boundary of exercise is felt only within a thin layer.
        layer = self.deviation**2 / (travel + _LEAST_DEVIATION**2)
        usual = _WIDTH * jnp.minimum(self.deviation, 2 * layer)
        to_barrier = jnp.where(outline.ends_at_barriers, jnp.minimum(spot - lower, upper - spot), NEVER)
        between_dates = jnp.where(jnp.diff(dates) > 0, jnp.diff(dates), expiry).min(initial=expiry)
        at_barrier = usual * jnp.where(outline.ends_at_barriers, _BARRIER_WIDTH, jnp.sqrt(between_dates / expiry))
        at_barrier = jnp.minimum(at_barrier, jnp.maximum(to_barrier, usual / 100))
        at_first_date = jnp.minimum(usual / _WIDTH, self.near_spot * jnp.sqrt(first / expiry))
        at_spot = at_first_date * jnp.where(outline.is_european, 1.0, _SPOT_WIDTH)
        widths = jnp.stack([usual, at_barrier, at_barrier])
        widths *= 1 + (distances / (2 * self.deviation)) ** 4
        # The jump at a barrier that the index drifts towards is carried all the way to spot, and needs even spacing.
        has_barrier = (outline.lower > 0) | (outline.upper < NEVER)
        is_spread = jnp.stack([True, drift[-1] < 0, drift[-1] > 0, True]) & has_barrier
        widths = jnp.append(widths, at_spot) + is_spread * jnp.maximum(travel - 3 * self.deviation, 0) / 4
        widths = jnp.maximum(widths, _FINEST * (high - low))
        probe = lax.stop_gradient(jnp.minimum(at_first_date / 3, to_barrier / 2))
        span = Span(low, high, jnp.append(levels, spot), lax.stop_gradient(widths))
        return Domain((span,), self.deviation, probe, ends_on_barrier)
