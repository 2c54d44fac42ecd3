"""One simulated trade's Greeks, with errors that count their biases."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jax import Array

from jaxpricer.engines.engine import REPLICAS, Extras, scatter_columns
from jaxpricer.engines.simulation.differences import Differences, clear_size
from jaxpricer.engines.simulation.estimates import Effort, Estimate, Experiment, Means
from jaxpricer.engines.simulation.gradient import GradientTask, MovableTask, Pass, Trade
from jaxpricer.models.model import after_time
from jaxpricer.models.names import parameters

_OFF_THE_KNOTS = 0.02  # of the least time between two dates; less would add noise, and more would add bias
_CLEAR = 3.0  # standard errors


class GreekEstimates(NamedTuple):
    price: Estimate
    columns: dict[str, float]
    """Each Greek, and its error."""
    is_smooth: bool


def estimate_greeks(trade: Trade, effort: Effort, extras: Extras) -> GreekEstimates:
    """For the first-order Greeks alone, a trade of one of the library's own classes takes one pass."""

    def experiment(refinement: int, elapsed: float = 0.0) -> Experiment[Means[Array], Array]:
        plain = trade.experiment(refinement, elapsed)
        task = GradientTask.of(cast(MovableTask, plain.task), after_time(trade.model, elapsed))
        return dataclasses.replace(plain, task=task, as_means=lambda means: means)

    outcome = effort.refined(experiment)
    task = outcome.experiment.task
    assert isinstance(task, GradientTask)
    runs = outcome.runs
    coarse_runs = runs.first(len(outcome.coarse.value))
    profile = trade.profile()
    differences = Differences(trade, profile, second_order=extras is Extras.GREEKS)

    sampled = differences.sampled(task, runs, Pass.of(outcome.fine), must_check=profile.is_users_own)
    by_values = sampled.quieter_by_values()
    fine = sampled.chosen(by_values)
    coarse = differences.sampled(task, coarse_runs, Pass.of(outcome.coarse), stride=2).chosen(by_values)
    if np.isnan(task.simulation.grid.mobility).any():
        # A step of no length has no derivative in its length, so this is the theta of a little later.
        later = experiment(outcome.refinement, _OFF_THE_KNOTS * np.diff(profile.dates, prepend=0).min()).task
        assert isinstance(later, GradientTask)
        zero_or_nan = 0 * np.sum(later.simulation.grid.mobility)
        fine["theta"] = Pass.run(later, runs).gradient.time + zero_or_nan
        coarse["theta"] = Pass.run(later, coarse_runs, stride=2).gradient.time + zero_or_nan

    estimates = {name: Estimate.of(fine[name], coarse[name]) for name in fine}
    errors = {name: each.error for name, each in estimates.items()}
    if profile.may_be_exercised:  # a second policy, from other paths, shows how much of a Greek is the policy's noise
        refitted = task._replace(valuation=trade.refitted(task.valuation, trade.model, stream=2))
        few_runs = runs.first(len(runs.keys) // 4)
        others = differences.sampled(refitted, few_runs, Pass.run(refitted, few_runs), stream=2).chosen(by_values)
        for name, samples in others.items():
            errors[name] = np.hypot(errors[name], clear_size(samples - fine[name][: len(samples)], 1.0))
    for name in sampled.misses.keys() - by_values:
        errors[name] = np.hypot(errors[name], clear_size(sampled.misses[name].samples, _CLEAR))

    price = outcome.estimate
    unknown = float(np.sum(price.unseen + price.gap / 2))
    scales = differences.natural_scales()
    columns = {name: float(each.value) for name, each in estimates.items()}
    columns |= {f"{name}_error": float(error + unknown / scales[name]) for name, error in errors.items()}
    for name in parameters(trade.model) if extras is Extras.SCATTER else ():
        shares = np.array_split(fine[f"d_{name}"] - columns[f"d_{name}"], REPLICAS)
        columns |= {column: float(share.mean()) for column, share in zip(scatter_columns(name), shares, strict=True)}
    return GreekEstimates(price, columns, not any(miss.shows_a_jump for miss in sampled.misses.values()))
