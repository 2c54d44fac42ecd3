"""One simulated trade's Greeks, with errors that count their biases.

Every first derivative comes from one reverse pass. The second ones are central differences of those, on the same paths.
"""

import dataclasses
import functools
import math
from typing import Generic, NamedTuple, Protocol, Self, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.engines.bumps import Bumps, SecondOrder, greek_columns
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.estimates import Effort, Estimate, Experiment, Means, standard_error
from jaxpricer.engines.simulation.launches import Runs, run_means, with_simulation
from jaxpricer.engines.simulation.paths import Simulation
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.names import parameters
from jaxpricer.models.volatility import Constant
from jaxpricer.products import Product

_SPOT_STEP = 0.06  # of the deviation of the index's log
_WATCHED_STEP = 0.2
_MOST_FINE = 16  # a first date nearer than the last over this shortens the step only to `_LONGEST_STEP`
_LONGEST_STEP = 0.35  # of the deviation at the first date
_VOL_STEP = 0.06  # of today's volatility
_LEAST_VOL = 1e-3
_RATE_STEP = 5e-4
_RATE_SCALE = 0.01
_OFF_THE_KNOTS = 0.02  # of the least time between two dates; less would add noise, and more would add bias
_CLEAR = 3.0  # standard errors
_CERTAIN = 6.0
_LARGEST_MISS = 0.02  # of a derivative, beyond which a payoff has a jump that the paths' derivatives do not see

Samples: TypeAlias = dict[str, np.ndarray]
"""By the names of columns: a number for each run."""


class Profile(NamedTuple):
    """What the size of a bump depends on, in a trade."""

    dates: np.ndarray
    """After today."""
    kind: type[Product]
    needs_index: bool = True
    is_watched: bool = False
    """Whether a level is watched all the time."""
    barrier_distance: float = np.inf
    """From spot to such a level, where the value has a kink."""
    may_be_exercised: bool = False


class MovableTask(Protocol):
    @property
    def simulation(self) -> Simulation: ...

    def on_chunk(self, draw: Draw) -> Means: ...

    def moved(self, model: Model, time: Array) -> Self: ...


SomeTask = TypeVar("SomeTask", bound=MovableTask)


class Trade(Protocol[SomeTask]):
    @property
    def model(self) -> Model: ...

    def profile(self) -> Profile: ...

    def experiment(self, refinement: int, elapsed: float = 0.0) -> Experiment: ...

    def refitted(self, task: SomeTask, model: Model, stream: int) -> SomeTask: ...


class GreekEstimates(NamedTuple):
    price: Estimate
    columns: dict[str, float]
    """Each Greek, and its error."""
    is_smooth: bool


class _GradientTask(NamedTuple, Generic[SomeTask]):
    """Its results' details are the derivatives in each of the flat `Bumps`."""

    simulation: Simulation
    valuation: SomeTask
    model: Model
    bumps: np.ndarray

    @classmethod
    def of(cls, valuation: SomeTask, model: Model) -> Self:
        simulation = valuation.simulation
        return cls(simulation.with_plan(capacity=int(simulation.grid.steps.max())), valuation, model, Bumps.flat(model))

    def on_chunk(self, draw: Draw) -> Means[Array]:
        def value(flat: Array) -> tuple[Array, Means]:
            bumps = Bumps.of(flat)
            task = with_simulation(self.valuation, self.simulation).moved(bumps.applied_to(self.model), bumps.time)
            means = task.on_chunk(draw)
            return means.value[0], means

        gradient, means = jax.grad(value, has_aux=True)(jnp.asarray(self.bumps))
        return means._replace(details=gradient)


class _Pass(NamedTuple):
    """With an entry for each run."""

    value: np.ndarray
    gradient: Bumps

    @classmethod
    def of(cls, means: Means[Array]) -> Self:
        return cls(np.asarray(means.value)[:, 0], Bumps.of(means.details.T))


def estimate_greeks(trade: Trade, effort: Effort, second_order: bool) -> GreekEstimates:
    """Without `second_order` those Greeks are NaN, and a trade of one of the library's own classes takes one pass."""
    model = trade.model

    def experiment(refinement: int, elapsed: float = 0.0) -> Experiment[Means[Array], Array]:
        plain = trade.experiment(refinement, elapsed)
        task = _GradientTask.of(cast(MovableTask, plain.task), model)
        return dataclasses.replace(plain, task=task, as_means=lambda means: means)

    outcome = effort.refined(experiment)
    task = outcome.experiment.task
    assert isinstance(task, _GradientTask)
    runs = outcome.runs
    differences = _Differences(trade, trade.profile(), second_order)
    fine, misses = differences.samples(task, runs, 1, _Pass.of(outcome.fine))
    coarse_runs = runs.first(len(outcome.coarse.value))
    coarse, _ = differences.samples(task, coarse_runs, 2, _Pass.of(outcome.coarse))
    if np.isnan(task.simulation.grid.mobility).any():
        # A step of no length has no derivative in its length, so this is the theta of a little later.
        later = experiment(
            outcome.refinement, _OFF_THE_KNOTS * np.diff(differences.profile.dates, prepend=0).min()
        ).task
        lacking = 0 * np.sum(later.simulation.grid.mobility)
        fine["theta"] = _Pass.of(run_means(later, runs)).gradient.time + lacking
        coarse["theta"] = _Pass.of(run_means(later, coarse_runs, 2)).gradient.time + lacking

    estimates = {name: Estimate.of(fine[name], coarse[name]) for name in fine}
    errors = {name: each.error for name, each in estimates.items()}
    if differences.profile.may_be_exercised:
        other_task = task._replace(valuation=trade.refitted(task.valuation, model, stream=2))
        few_runs = runs.first(len(runs.keys) // 4)
        others, _ = differences.samples(other_task, few_runs, 1, _Pass.of(run_means(other_task, few_runs)), stream=2)
        errors = {
            name: np.hypot(error, _clear_size(others[name] - fine[name][: len(others[name])], 1.0))
            for name, error in errors.items()
        }
    for name, miss in misses.items():
        errors[name] = np.hypot(errors[name], _clear_size(miss.samples, _CLEAR))

    price = outcome.estimate
    unknown = float(np.sum(price.unseen + price.gap / 2))
    scales = differences.natural_scales()
    columns = {name: float(each.value) for name, each in estimates.items()}
    columns |= {f"{name}_error": float(error + unknown / scales[name]) for name, error in errors.items()}
    return GreekEstimates(price, columns, not any(miss.shows_a_jump for miss in misses.values()))


def _clear_size(samples: np.ndarray, standard_errors: float) -> float:
    """The size of their mean, or 0 if it is lost in its noise."""
    size = abs(samples.mean())
    return float(size) if size > standard_errors * standard_error(samples) else 0.0


class _Miss(NamedTuple):
    """A derivative from differences of values, less the same from the paths' derivatives, for each run."""

    samples: np.ndarray
    allowed: float = np.inf

    @property
    def shows_a_jump(self) -> bool:
        return _clear_size(self.samples, _CERTAIN) > self.allowed


@dataclasses.dataclass(frozen=True)
class _Differences:
    """The passes on either side of today's spot and volatility."""

    trade: Trade
    profile: Profile
    second_order: bool
    refits: dict[tuple[float, int], MovableTask] = dataclasses.field(default_factory=dict)

    def samples(
        self, task: _GradientTask, runs: Runs, stride: int, centre: _Pass, stream: int = 1
    ) -> tuple[Samples, dict[str, _Miss]]:
        model = self.trade.model
        zero = 0 * centre.value
        second = SecondOrder(*[zero if self.second_order else zero * np.nan] * 3)
        is_foreign = not self.profile.kind.__module__.startswith("jaxpricer.")
        must_check = is_foreign and stride == 1 and stream == 1
        misses = {}

        def either_side(**step: float) -> list[_Pass]:
            ((name, size),) = step.items()
            bumped = [self._bumped(task, stream, **{name: side * size}) for side in (-1, 1)]
            return [_Pass.of(run_means(each, runs, stride)) for each in bumped]

        def miss(name: str, step: float, sides: list[_Pass]) -> _Miss:
            """By Simpson's rule, which is exact to the fourth power of the step."""
            nowhere = SecondOrder(zero, zero, zero)
            low, middle, high = (
                greek_columns(model, each.gradient, nowhere)[name] for each in (sides[0], centre, sides[1])
            )
            samples = (sides[1].value - sides[0].value) / (2 * step) - (low + 4 * middle + high) / 6
            size = max(abs(low.mean()), abs(high.mean()), 0.1 * abs(centre.value.mean()) / self.natural_scales()[name])
            return _Miss(samples, _LARGEST_MISS * float(size) + 1e-12 if is_foreign else np.inf)

        if not self.profile.needs_index:
            if must_check:
                misses["rho_domestic"] = miss("rho_domestic", _RATE_STEP, either_side(domestic=_RATE_STEP))
        elif self.second_order or must_check:
            vol_step = _VOL_STEP * self.vol
            in_spot = either_side(spot=self.spot_step)
            in_vol = either_side(vol=vol_step)
            misses = {"delta": miss("delta", self.spot_step, in_spot), "vega": miss("vega", vol_step, in_vol)}
            misses["d_spot"] = misses["delta"]
            if self.second_order:
                second, misses["gamma"] = self._second_order(centre, in_spot, in_vol, vol_step)
        return dict(greek_columns(model, centre.gradient, second)), misses  # type: ignore[arg-type]

    def _second_order(
        self, centre: _Pass, in_spot: list[_Pass], in_vol: list[_Pass], vol_step: float
    ) -> tuple[SecondOrder, _Miss]:
        """With the bias of gamma's step, which is twice as large in a difference of deltas as in one of values."""
        below, above = in_spot
        step = self.spot_step
        spot = list(parameters(self.trade.model)).index("spot")
        of_deltas = (above.gradient.parameters[spot] - below.gradient.parameters[spot]) / (2 * step)
        of_values = (above.value - 2 * centre.value + below.value) / step**2
        vanna = (above.gradient.vol - below.gradient.vol) / (2 * step)
        volga = (in_vol[1].gradient.vol - in_vol[0].gradient.vol) / (2 * vol_step)
        if self.profile.is_watched:  # a bridge's derivative is far noisier than its value
            return SecondOrder(of_values, vanna, volga), _Miss(of_deltas - of_values)
        return SecondOrder(of_deltas, vanna, volga), _Miss(2 * (of_deltas - of_values))

    def _bumped(self, task: _GradientTask, stream: int, **shift: float) -> _GradientTask:
        model = self.trade.model
        task = task._replace(bumps=Bumps.flat(model, **shift))
        is_constant = isinstance(model, Hybrid) and isinstance(model.volatility, Constant)
        if "vol" not in shift or not (is_constant and self.profile.may_be_exercised):
            return task
        # A constant volatility is not among the regression's states, so the policy is fitted again.
        key = shift["vol"], stream
        if key not in self.refits:
            self.refits[key] = self.trade.refitted(
                task.valuation, model.with_volatility_raised(jnp.asarray(key[0])), stream
            )
        return task._replace(valuation=self.refits[key])

    @functools.cached_property
    def vol(self) -> float:
        """Today's level of the volatility's own process, in which vega is taken."""
        model = self.trade.model
        if not isinstance(model, Hybrid):
            return 1.0
        return max(abs(float(model.volatility.level(model.volatility.initial_state()))), _LEAST_VOL)

    def deviation(self, time: float) -> float:
        """Of the index, at about that time."""
        model = self.trade.model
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
        rate = spot / float(model.spot_or_one) / years if self.profile.needs_index else _RATE_SCALE
        scales = {f"d_{name}": max(abs(float(value)), _RATE_SCALE) for name, value in parameters(model).items()}
        scales |= {"delta": spot, "d_spot": spot, "gamma": spot**2, "theta": years}
        scales |= {"vega": self.vol, "vanna": spot * self.vol, "volga": self.vol**2}
        return scales | {"rho_domestic": rate, "rho_foreign": rate}
