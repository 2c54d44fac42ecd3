"""Passes on either side of today's spot and volatility, on the same paths.

Their differences give the second derivatives, and check the first ones for a jump in the payoff.
"""

import dataclasses
import functools
import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from jaxpricer.engines.bumps import Bumps, SecondOrder, greek_columns
from jaxpricer.engines.simulation.estimates import standard_error
from jaxpricer.engines.simulation.gradient import GradientTask, MovableTask, Pass, Profile, Trade
from jaxpricer.engines.simulation.launches import Runs
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.names import parameters
from jaxpricer.models.volatility import Constant

_SPOT_STEP = 0.06  # of the deviation of the index's log
_WATCHED_STEP = 0.2
_MOST_FINE = 16  # a first date nearer than the last over this shortens the step only to `_LONGEST_STEP`
_LONGEST_STEP = 0.35  # of the deviation at the first date
_VOL_STEP = 0.06  # of today's volatility
_LEAST_VOL = 1e-3
_RATE_STEP = 5e-4
_RATE_SCALE = 0.01
_CERTAIN = 6.0  # standard errors
_LARGEST_MISS = 0.02  # of a derivative, beyond which a payoff has a jump that the paths' derivatives do not see
_QUIETER = 0.6  # the share of a derivative's noise below which a difference of values takes its place

Samples: TypeAlias = dict[str, np.ndarray]
"""By the names of columns: a number for each run."""


def clear_size(samples: np.ndarray, standard_errors: float) -> float:
    """The size of their mean, or 0 if it is lost in its noise."""
    size = abs(samples.mean())
    return float(size) if size > standard_errors * standard_error(samples) else 0.0


class Miss(NamedTuple):
    """A derivative from differences of values, less the same from the paths' derivatives, for each run."""

    samples: np.ndarray
    allowed: float = np.inf

    @property
    def shows_a_jump(self) -> bool:
        return clear_size(self.samples, _CERTAIN) > self.allowed


class Sampled(NamedTuple):
    by_paths: Samples
    """Every Greek."""
    by_values: Samples
    """Some of them again, without the paths' derivatives in the volatility.

    Those have no finite variance where a square-root variance often reaches 0, but a finite bump's effect has.
    """
    misses: dict[str, Miss]

    def quieter_by_values(self) -> set[str]:
        noises = {name: standard_error(samples) for name, samples in self.by_values.items()}
        return {name for name, noise in noises.items() if noise < _QUIETER * standard_error(self.by_paths[name])}

    def chosen(self, by_values: set[str]) -> Samples:
        return self.by_paths | {name: self.by_values[name] for name in by_values}


class _Stencil(NamedTuple):
    below: Pass
    centre: Pass
    above: Pass
    step: float

    def slope(self) -> np.ndarray:
        return (self.above.value - self.below.value) / (2 * self.step)

    def curvature(self) -> np.ndarray:
        return (self.above.value - 2 * self.centre.value + self.below.value) / self.step**2


@dataclasses.dataclass(frozen=True)
class Differences:
    trade: Trade
    profile: Profile
    second_order: bool
    refits: dict[tuple[float, int], MovableTask] = dataclasses.field(default_factory=dict)

    def sampled(
        self, task: GradientTask, runs: Runs, centre: Pass, stride: int = 1, stream: int = 1, must_check: bool = False
    ) -> Sampled:
        """`stream` is that on which the task's exercise policy was fitted."""

        def stencil(shift: str, step: float) -> _Stencil:
            below, above = (self._bumped(task, stream, shift, side * step) for side in (-1, 1))
            return _Stencil(Pass.run(below, runs, stride), centre, Pass.run(above, runs, stride), step)

        found = Sampled(self._first_order(centre), {}, {})
        if not self.profile.needs_index:
            if must_check:
                found.misses["rho_domestic"] = self._miss("rho_domestic", stencil("domestic", _RATE_STEP))
        elif self.second_order or must_check:
            in_spot = stencil("spot", self.spot_step)
            in_vol = stencil("vol", _VOL_STEP * self.vol)
            found.misses.update(
                dict.fromkeys(["delta", f"d_{self.trade.model._spot_name()}"], self._miss("delta", in_spot))
            )
            found.misses["vega"] = self._miss("vega", in_vol)
            if self.second_order:
                found = self._with_second_order(found, in_spot, in_vol)
        return found

    def _first_order(self, found: Pass) -> Samples:
        others = np.full(len(found.value), 0.0 if self.second_order else np.nan)
        columns = greek_columns(self.trade.model, found.gradient, SecondOrder._make([others] * 3))
        return {name: np.asarray(samples) for name, samples in columns.items()}

    def _change(self, name: str, stencil: _Stencil) -> np.ndarray:
        """The slope of a first-order Greek."""
        return (self._first_order(stencil.above)[name] - self._first_order(stencil.below)[name]) / (2 * stencil.step)

    def _miss(self, name: str, stencil: _Stencil) -> Miss:
        """By Simpson's rule, which is exact to the fourth power of the step."""
        below, centre, above = (self._first_order(each)[name] for each in stencil[:3])
        samples = stencil.slope() - (below + 4 * centre + above) / 6
        if not self.profile.is_users_own:
            return Miss(samples)
        least = 0.1 * abs(stencil.centre.value.mean()) / self.natural_scales()[name]
        return Miss(samples, _LARGEST_MISS * float(max(abs(below.mean()), abs(above.mean()), least)) + 1e-12)

    def _with_second_order(self, found: Sampled, in_spot: _Stencil, in_vol: _Stencil) -> Sampled:
        """The bias of gamma's step is twice as large in a difference of deltas as in one of values, which shows it."""
        gamma = self._change("delta", in_spot)
        bias = 2 * (gamma - in_spot.curvature())
        if self.profile.is_watched:  # a bridge's derivative is far noisier than its value
            gamma = in_spot.curvature()
            bias = bias / 2
        second = {"gamma": gamma, "vanna": self._change("vega", in_spot), "volga": self._change("vega", in_vol)}
        by_values = {} if self._has_constant_volatility else self._by_values(in_vol)
        return Sampled(found.by_paths | second, by_values, found.misses | {"gamma": Miss(bias)})

    def _by_values(self, in_vol: _Stencil) -> Samples:
        found = {"vega": in_vol.slope(), "volga": in_vol.curvature(), "vanna": self._change("delta", in_vol)}
        model = self.trade.model
        low, high = (parameters(model.with_volatility_raised(jnp.asarray(side * in_vol.step))) for side in (-1, 1))
        moved = [name for name in low if low[name] != high[name]]
        if len(moved) == 1:
            name = moved[0]
            found[f"d_{name}"] = (in_vol.above.value - in_vol.below.value) / float(high[name] - low[name])
        return found

    @property
    def _has_constant_volatility(self) -> bool:
        model = self.trade.model._of_own_index()
        return isinstance(model, Hybrid) and isinstance(model.volatility, Constant)

    def _bumped(self, task: GradientTask, stream: int, shift: str, size: float) -> GradientTask:
        model = self.trade.model
        task = task._replace(bumps=Bumps.flat(model, **{shift: size}))
        if not (shift == "vol" and self._has_constant_volatility and self.profile.may_be_exercised):
            return task
        # A constant volatility is not among the regression's states, so the policy is fitted again.
        if (size, stream) not in self.refits:
            raised = model.with_volatility_raised(jnp.asarray(size))
            self.refits[size, stream] = self.trade.refitted(task.valuation, raised, stream)
        return task._replace(valuation=self.refits[size, stream])

    @functools.cached_property
    def vol(self) -> float:
        """Today's level of the volatility's own process, in which vega is taken."""
        model = self.trade.model._of_own_index()
        if not isinstance(model, Hybrid):
            return 1.0
        return max(abs(float(model.volatility.level(model.volatility.initial_state()))), _LEAST_VOL)

    def deviation(self, time: float) -> float:
        """Of the index, at about that time."""
        model = self.trade.model._of_own_index()
        if not self.profile.needs_index or not isinstance(model, Hybrid):
            return 1.0
        vol = max(float(model.dynamics("qe").typical_scales(np.asarray(time / 2)).volatility), _LEAST_VOL)
        return min(vol * math.sqrt(time), 2.0) * float(model.spot)

    @functools.cached_property
    def spot_step(self) -> float:
        """It stops short of a barrier that is watched all the time."""
        profile = self.profile
        first, last = profile.dates[0], profile.dates[-1]
        wide = (_WATCHED_STEP if profile.is_watched else _SPOT_STEP) * self.deviation(max(first, last / _MOST_FINE))
        return min(wide, _LONGEST_STEP * self.deviation(first), profile.barrier_distance or np.inf)

    def natural_scales(self) -> dict[str, float]:
        """For each Greek, the bump over which a value might change by about itself."""
        years = self.profile.dates[-1]
        spot = self.deviation(years)
        model = self.trade.model
        rate = spot / float(model._of_own_index().spot_or_one) / years if self.profile.needs_index else _RATE_SCALE
        scales = {f"d_{name}": max(abs(float(value)), _RATE_SCALE) for name, value in parameters(model).items()}
        scales |= {"delta": spot, f"d_{model._spot_name()}": spot, "gamma": spot**2, "theta": years}
        scales |= {"vega": self.vol, "vanna": spot * self.vol, "volga": self.vol**2}
        return scales | {"rho_domestic": rate, "rho_foreign": rate}
