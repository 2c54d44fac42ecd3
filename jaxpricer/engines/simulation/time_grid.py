"""The times of a simulation: blocks that end on every date and knot, each cut into an even number of equal steps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import Values, is_traced, namespace, nan_where, without_gradient
from jaxpricer.engines import limits
from jaxpricer.engines.simulation.brownian import Bridge
from jaxpricer.market.dates import LONGEST
from jaxpricer.models import Dynamics, Model
from jaxpricer.models.dynamics import GaussianDynamics, Scales
from jaxpricer.runtime import kernel
from jaxpricer.runtime.padding import padded_size

SOONEST = 1e-8
"""Years. An earlier date of a contract is taken to be then."""
_DECIMALS = 9
_LEAST_BLOCKS = 32
_BARRIER_STEPS = 8  # in the time that the volatility's own moves take to carry the index across a barrier's width
_MOST_RESOLVING_STEPS = 4096
_HEAVY_VARIANCE = 1.5  # of the index's log, beyond which its mean lies in paths that are seldom drawn
_TRACED_HEADROOM = 4  # times the steps that the settings ask for, which a traced model's derivatives have room for


def on_grid(times: Values) -> np.ndarray:
    """Rounded, so that times which differ only by their arithmetic are one."""
    return np.round(times, _DECIMALS)


def payouts_of(dynamics: Dynamics) -> np.ndarray:
    """The times of any dividends. Steps end on them as on knots, but they come nearer as dates do."""
    if is_traced(payouts := _payouts(dynamics)):
        raise InputError(
            "a simulation's steps end on the dividends' times, so those cannot be traced; trace the other numbers "
            "alone, through with_parameters"
        )
    return np.unique(on_grid(np.asarray(payouts)))


def _payouts(dynamics: Dynamics) -> Values:
    return dynamics.payouts if isinstance(dynamics, GaussianDynamics) else np.zeros(0)


class Density(NamedTuple):
    """How many time steps the settings and the trades ask for, whatever the model."""

    steps_a_year: int | Array
    steps_to_an_expiry: float

    def a_year(self, next_expiry: Values) -> Values:
        return namespace(self, next_expiry).maximum(self.steps_a_year, self.steps_to_an_expiry / (next_expiry + 1e-12))


class TimeGrid(NamedTuple):
    """Each array has an entry for each block."""

    ends: Values
    lengths: Values
    """For the Brownian motions, which stay as they are when time passes."""
    steps: Values
    bridge: Bridge | None = None
    """None for independent paths, which take no Sobol points."""
    tilt: Values | None = None
    """For each anchor, the volatility for `Motions.tilted`."""
    mobility: Values | float = 0.0
    """How fast each end comes nearer as time passes: 1 for a date, and 0 for a knot. NaN if one is both."""
    elapsed: Values | float = 0.0
    """The time that has passed. A contract's own clock is ahead of `ends` by this."""
    deviation: Values | float = 0.0
    """About that of the index's log at the last end, once the grid is resolved."""

    @classmethod
    def through(
        cls, dynamics: Dynamics, dates: np.ndarray, expiries: np.ndarray, density: Density, steps_in_a_block: int = 0
    ) -> Self:
        """With Sobol points, for concrete dates after today that are `on_grid`.

        Args:
            dynamics: The model's, for its knots.
            dates: On each of which a block ends.
            expiries: Those of them which are a trade's last.
            density: What sets the steps, before `resolving` adds any.
            steps_in_a_block: About how many. By default blocks are long, and about equal in time.
        """
        _check_horizon(dates.max())
        knots = on_grid(np.concatenate([dynamics.knots, payouts_of(dynamics)]))
        stops = np.union1d(dates, knots[(knots > 0) & (knots < dates.max())])
        expiries = np.unique(expiries)

        def steps_a_year(times: np.ndarray) -> Values:
            return density.a_year(expiries[np.searchsorted(expiries, times)])

        if steps_in_a_block:
            _check_steps(float(np.diff(stops, prepend=0.0) @ steps_a_year(stops)))
            ends = _block_ends(stops, steps_in_a_block / steps_a_year(stops), sizes_in_a_doubling=4)
        else:
            ends = _block_ends(stops, 2 * stops[-1] / _LEAST_BLOCKS, sizes_in_a_doubling=2)
        lengths = np.diff(ends, prepend=0.0)
        return cls(ends, lengths, _even(lengths * steps_a_year(ends)), Bridge.of(ends, dynamics.normals))

    @classmethod
    def independent(cls, dynamics: Dynamics, dates: Values, density: Density) -> tuple[Self, Values]:
        """With a block for each date, which may be traced, repeated or today; and the block that ends on each."""
        payouts = _payouts(dynamics)
        xp = namespace(dates, payouts)
        if not is_traced(dates):
            _check_horizon(float(dates.max()))
        stops = xp.concatenate([dates, xp.minimum(dynamics.knots, dates.max()), xp.minimum(payouts, dates.max())])
        order = xp.argsort(stops)
        ends = stops[order]
        lengths = xp.diff(ends, prepend=0.0)
        return cls(ends, lengths, _even(lengths * density.a_year(ends))), xp.argsort(order)[: len(dates)]

    def with_mobility(self, moving: np.ndarray, knots: Values, payouts: np.ndarray) -> Self:
        """The `moving` times and the `payouts` come nearer, the `knots` stay, and the ends between are stretched."""
        moving = np.union1d(moving, payouts[payouts < self.ends[-1]])
        fixed = np.append(on_grid(np.asarray(knots)[knots < self.ends[-1] - SOONEST]), 0.0)
        marks = np.concatenate([fixed, moving])
        order = np.argsort(marks)
        mobility = np.interp(self.ends, marks[order], (order >= len(fixed)) * 1.0)
        return self._replace(mobility=mobility * nan_where(np.isin(moving, fixed).any()))

    def after(self, time: Array) -> Self:
        """When so much time has passed."""
        return self._replace(ends=self.ends - time * jnp.nan_to_num(self.mobility), elapsed=self.elapsed + time)

    def resolving(self, model: Model, scheme: str, barrier_width: Values | float, refinement: int) -> Self:
        """With the steps that the model's own scales ask for, times `refinement`; and with any tilt that it needs.

        Doubling the steps shows their bias only once they resolve the model, so this comes before any estimate of it.
        """
        least_steps, scales = _needs(_Scheme(scheme), without_gradient(model), self.ends - self.lengths / 2)
        xp = namespace(self, least_steps, barrier_width)
        least_steps, scales = jax.tree.map(lambda each: xp.nan_to_num(xp.asarray(each)), (least_steps, scales))
        for_barrier = _BARRIER_STEPS * scales.volatility_of_volatility / barrier_width
        wanted = self.lengths * xp.maximum(scales.resolving_steps, for_barrier)
        wanted = wanted * _MOST_RESOLVING_STEPS / xp.maximum(wanted.sum(), _MOST_RESOLVING_STEPS)
        if is_traced(wanted) and not is_traced(self.steps):
            wanted = xp.minimum(wanted, self.traced_capacity)
        steps = refinement * xp.maximum(self.steps, _even(xp.maximum(wanted, self.lengths * least_steps)))
        if not is_traced(steps):
            _check_steps(steps.sum())
        is_beyond = steps.sum() > limits.MOST_STEPS
        resolved = self._replace(steps=xp.where(is_beyond, 0, steps))
        if is_traced(steps):
            resolved = resolved._replace(ends=self.ends * nan_where(is_beyond))
        variances = scales.volatility**2 * self.lengths
        return resolved._replace(tilt=self._tilt(variances), deviation=variances.sum() ** 0.5)

    @property
    def traced_capacity(self) -> int:
        """The most steps in a block that derivatives in a traced model allow, for a grid that is not yet resolved."""
        return _TRACED_HEADROOM * int(self.steps.max())

    def _tilt(self, variances: Values) -> Values | None:
        if self.bridge is None:
            return None
        is_heavy = variances.sum() > _HEAVY_VARIANCE
        if not is_traced(is_heavy) and not is_heavy:
            return None
        is_before_anchor = self.bridge.anchor[None] == np.arange(len(self.bridge.times))[:, None]
        return is_heavy * (is_before_anchor @ variances / np.diff(self.bridge.times, prepend=0.0)) ** 0.5


@jax.tree_util.register_static
class _Scheme(str):
    __slots__ = ()


@kernel()
def _needs(scheme: _Scheme, model: Model, times: Values) -> tuple[Array, Scales]:
    dynamics = model.dynamics(scheme)
    return jax.vmap(lambda time: (jnp.asarray(dynamics.least_steps(time), float), dynamics.typical_scales(time)))(times)


def _even(steps: Values) -> Values:
    """Rounded up, so that the same paths can be taken in half as many."""
    xp = namespace(steps)
    halves = xp.ceil(xp.nan_to_num(steps) / 2 * (1 - 1e-6))
    return 2 * xp.clip(halves, 0, 1e15 / len(steps)).astype(int)


def _block_ends(stops: np.ndarray, longest: Values | float, sizes_in_a_doubling: int) -> np.ndarray:
    """Even blocks between the stops, as many in all as one of a few sizes, so that few programs compile."""
    gaps = np.diff(stops, prepend=0.0)
    wanted = gaps / longest
    counts = np.maximum(np.ceil(wanted - 1e-6), 1).astype(int)
    total = int(counts.sum())
    for _ in range(padded_size(total, sizes_in_a_doubling, _LEAST_BLOCKS) - total):
        counts[(wanted / counts).argmax()] += 1
    blocks = zip(stops, gaps, counts, strict=True)
    return np.concatenate([np.linspace(stop - gap, stop, count + 1)[1:] for stop, gap, count in blocks])


def _check_horizon(last: float) -> None:
    limits.check_within("years", last, LONGEST, "times are in years from today")


def _check_steps(steps: float) -> None:
    remedy = "they grow with `steps`, with a `kappa` or `mean_reversion`, and with the jumps' `intensity`"
    limits.check_within("time steps on each path", steps, limits.MOST_STEPS, remedy)
