"""From the means of independent runs to a price and a true error; and the one loop that adds steps and paths."""

import dataclasses
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values, is_traced, namespace, without_gradient
from jaxpricer.engines import limits
from jaxpricer.engines.engine import Progress
from jaxpricer.engines.simulation.launches import CHUNK, Runs, Task, run_means, traced_run_means
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.runtime import kernel_result

Result = TypeVar("Result")
Details = TypeVar("Details")

_RARE = 0.08  # the runs' median miss over their largest, below which a few of them hold all the scatter
_UNSEEN_PATHS = 3  # if no path of N pays, then 3 in N may well do so
_CLEAR = 2.5  # standard errors
_CLEAR_AMONG_MANY = 4.5  # or one of them would pass by chance, and add steps for all
_CLEAR_SHORTFALL = 3.0
_BEYOND_THE_HIGHEST = 2.0  # a call keeps more of the index on the paths that were missed than on the highest one drawn
_SMALL_BIAS = 5e-5  # of a trade's scale
_SMALL_RELATIVE_BIAS = 1e-3
_MARGIN = 1.2  # on the paths that an error calls for, since that is an estimate too


@kernel_result
class Tail(NamedTuple):
    """Means that show whether the paths reach the index's upper tail, and how much of each trade's value is there."""

    excess: Array
    """The discounted index at the trade's expiry over its true mean, less 1."""
    slope: Array
    """The trade's value for each unit of that ratio, on paths that end far above the rest."""

    @classmethod
    def of(cls, value: Array, index: Array) -> Self:
        """From the discounted values, and the discounted index over its true mean, with paths along the last axis."""
        value, index = lax.stop_gradient((value, index))
        is_highest = index == index.max(-1, keepdims=True)
        ratio = abs(value * is_highest).sum(-1) / ((index * is_highest).sum(-1) + 1e-300)
        return cls(index.mean(-1) - 1, _BEYOND_THE_HIGHEST * ratio)


@kernel_result
class Means(NamedTuple, Generic[Details]):
    """Means over some paths, for each trade."""

    value: Array
    control: Array | None
    """Of something whose true mean is known."""
    tail: Tail | None
    details: Details


class Estimate(NamedTuple):
    """For each trade."""

    value: Values
    noise: Values
    """The standard error."""
    change: Values
    """What steps twice as long add to the value."""
    change_noise: Values
    unseen: Values
    """An allowance for paths that were too rare to be drawn."""
    gap: Values | float = 0.0
    """Between the bounds on the value of a right to exercise."""

    @classmethod
    def of(cls, fine: Values, coarse: Values) -> Self:
        """From the runs' means, along a first axis, and those of the first few runs with steps twice as long."""
        changes = without_gradient(coarse - fine[: len(coarse)])
        noise = standard_error(without_gradient(fine))
        return cls(fine.mean(0), noise, changes.mean(0), standard_error(changes), 0 * noise)

    @property
    def bias(self) -> Values:
        """The size of the steps' bias. A change that is lost in its noise still counts for half of that."""
        squared_noise = self.change_noise**2
        return namespace(self).maximum(self.change**2 - squared_noise, squared_noise / 4) ** 0.5

    @property
    def error(self) -> Values:
        return (self.noise**2 + self.bias**2 + self.unseen**2) ** 0.5 + self.gap / 2

    @property
    def step_bias(self) -> Values:
        """As tables show it."""
        return namespace(self).where(namespace(self).abs(self.change) > 2 * self.change_noise, self.change, 0.0)


def without_score_noise(value: Array, mean_ratio: Array) -> Array:
    """A chunk's mean value, less what the mean of its likelihood ratios, which is truly 1, adds to it by chance."""
    return value - lax.stop_gradient(value) * (mean_ratio - 1)


def standard_error(samples: Values) -> Values:
    return samples.std(0, ddof=1) / math.sqrt(len(samples))


@dataclasses.dataclass(frozen=True)
class Experiment(Generic[Result, Details]):
    """A task, with what is needed to judge its results. Arrays have an entry for each trade."""

    task: Task[Result]
    as_means: Callable[[Result], Means[Details]]
    """Takes the task's results, with a first axis for the runs."""
    scales: Values
    """To which a tolerance is relative."""
    payments: Values
    """What a path on which the trade pays might be worth."""
    capacity: int | None
    """For the derivatives of a traced call, which are refused without it."""
    true_controls: Values | None = None
    gap: Values | float = 0.0
    may_pay_unseen: bool = False
    """Whether a trade that pays nothing on the highest paths drawn might yet pay on higher ones."""
    least_runs: int = 32
    chunk: int = CHUNK
    most_added_steps: int = limits.MOST_ADDED_STEPS
    has_many_trades: bool = False


class Outcome(NamedTuple, Generic[Result, Details]):
    experiment: Experiment[Result, Details]
    refinement: int
    runs: Runs
    fine: Means[Details]
    coarse: Means[Details]
    estimate: Estimate


class Effort(NamedTuple):
    settings: MonteCarlo
    tolerance: Array | None
    refines_steps: bool
    """Whether it may add steps where no tolerance calls for them, which a caller's own settings do not allow."""
    progress: Progress

    def refined(self, experiment_with: Callable[[int], Experiment[Result, Details]]) -> Outcome[Result, Details]:
        """`experiment_with` takes the factor on the number of time steps. A traced call has only its first attempt."""
        outcome = self._measured(experiment_with(1), 1, self.settings.paths)
        while not is_traced(outcome.estimate, self.tolerance):
            allowed = np.inf if self.tolerance is None else self.tolerance * outcome.experiment.scales
            if (factor := self._more_steps(outcome, allowed)) > 1:
                self.progress("adding time steps")
                refinement = outcome.refinement * factor
                outcome = self._measured(experiment_with(refinement), refinement, outcome.runs.paths)
            elif paths := _more_paths(outcome, allowed):
                outcome = self._measured(outcome.experiment, outcome.refinement, paths)
            else:
                break
        return outcome

    def _measured(
        self, experiment: Experiment[Result, Details], refinement: int, paths: int
    ) -> Outcome[Result, Details]:
        task = experiment.task
        runs = Runs.of(task.simulation, self.settings.key, paths, experiment.least_runs, experiment.chunk)
        count = len(runs.keys)
        if is_traced(task, runs):
            both = experiment.as_means(traced_run_means(task, runs, count // 2, experiment.capacity))
            fine = jax.tree.map(lambda each: each[:count], both)
            coarse = jax.tree.map(lambda each: each[count:], both)
        else:
            fine = experiment.as_means(run_means(task, runs, 1, self.progress))
            coarse = experiment.as_means(run_means(task, runs.first(count // 2), 2, self.progress))
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            estimate = _estimate(experiment, fine, coarse, runs.paths)
        return Outcome(experiment, refinement, runs, fine, coarse, estimate)

    def _more_steps(self, outcome: Outcome[Result, Details], allowed: Values | float) -> int:
        """The factor on them that a clear bias calls for, which is 1 if there is none, or no room for more."""
        estimate = outcome.estimate
        target = np.where(estimate.error > allowed, allowed / 2, np.inf)
        if self.refines_steps:
            small = np.minimum(_SMALL_BIAS * outcome.experiment.scales, _SMALL_RELATIVE_BIAS * np.abs(estimate.value))
            target = np.minimum(target, np.maximum(estimate.noise + estimate.unseen + estimate.gap, small))
        clear = _CLEAR_AMONG_MANY if outcome.experiment.has_many_trades else _CLEAR
        is_clear = np.abs(estimate.change) > clear * estimate.change_noise
        size = np.where(
            is_clear & (_least_paths(outcome, allowed) <= limits.MOST_ADDED_PATHS), np.abs(estimate.change), 0
        )
        if not (size > target).any():
            return 1
        room = outcome.experiment.most_added_steps // int(outcome.experiment.task.simulation.grid.steps.sum())
        return min(4 if (size > 2 * target).any() else 2, room)


def _least_paths(outcome: Outcome[Result, Details], allowed: Values | float) -> np.ndarray:
    """With which the noise alone would be within what is allowed."""
    estimate = outcome.estimate
    return outcome.runs.paths * np.maximum((estimate.noise / allowed) ** 2, estimate.unseen / allowed)


def _more_paths(outcome: Outcome[Result, Details], allowed: Values | float) -> int:
    """For the trades that miss their tolerance and could meet it with more; or 0 if there are none."""
    estimate = outcome.estimate
    room = allowed - estimate.gap / 2
    with np.errstate(invalid="ignore", divide="ignore"):
        shrinking = np.hypot(estimate.noise, np.where(estimate.step_bias == 0, estimate.bias, 0.0))
        room = np.sqrt(np.maximum(room, 0) ** 2 - estimate.step_bias**2)
        wanted = _MARGIN * outcome.runs.paths * ((shrinking / room) ** 2 + estimate.unseen / room)
    is_reachable = (estimate.error > allowed) & (wanted <= limits.MOST_ADDED_PATHS)
    paths = max(math.ceil(wanted[is_reachable].max(initial=0)), 2 * outcome.runs.paths)
    return paths if is_reachable.any() and outcome.runs.paths < limits.MOST_ADDED_PATHS else 0


def _estimate(
    experiment: Experiment[Result, Details], fine: Means[Details], coarse: Means[Details], paths: int
) -> Estimate:
    xp = namespace(fine, experiment.true_controls, experiment.payments)
    values = fine.value
    estimate = Estimate.of(values, coarse.value)
    if experiment.true_controls is not None and fine.control is not None and coarse.control is not None:
        slope, inflation = _control_slope(
            without_gradient(values), without_gradient(fine.control), without_gradient(experiment.true_controls)
        )
        true_controls = xp.where(slope == 0, 0.0, experiment.true_controls)[None]
        values = values - slope[None] * (fine.control - true_controls)
        estimate = Estimate.of(values, coarse.value - slope[None] * (coarse.control - true_controls))
        estimate = estimate._replace(noise=estimate.noise * inflation)

    misses = abs(without_gradient(values) - xp.median(without_gradient(values), 0, keepdims=True))
    rounding = 1e-12 * without_gradient(experiment.payments)
    is_rare = xp.median(misses, 0) <= _RARE * misses.max(0) + rounding
    unseen = xp.where(is_rare, _UNSEEN_PATHS * without_gradient(experiment.payments) / paths, 0.0)
    if fine.tail is not None:
        shortfall = abs(fine.tail.excess.mean(0))
        is_short = shortfall > _CLEAR_SHORTFALL * standard_error(fine.tail.excess) + 1e-12
        slope = fine.tail.slope.mean(0)
        is_blind = (shortfall > 0.5) | (is_rare & experiment.may_pay_unseen)
        unseen += is_short * shortfall * xp.where(is_blind, xp.maximum(slope, experiment.payments), slope)
    return estimate._replace(unseen=without_gradient(unseen), gap=experiment.gap + xp.zeros(unseen.shape))


def _control_slope(values: Values, controls: Values, true_controls: Values) -> tuple[Values, Values]:
    """That of the line through the runs' values and controls; and the factor on the standard error for fitting it."""
    xp = namespace(values, controls, true_controls)
    count = len(values)
    centred = controls - controls.mean(0, keepdims=True)
    spread = (centred**2).sum(0)
    miss = true_controls - controls.mean(0)
    # A control that few paths reach, or whose own steps' bias is large, would do harm.
    is_useful = (miss**2 < 9 * spread / count) & (spread > 1e-24 * (controls**2).sum(0))
    spread = xp.where(is_useful, spread, 1.0)
    slope = xp.where(is_useful, (values * centred).sum(0) / spread, 0.0)
    return slope, xp.where(is_useful, xp.sqrt((count - 1) / (count - 2) * (1 + count * miss**2 / spread)), 1.0)
