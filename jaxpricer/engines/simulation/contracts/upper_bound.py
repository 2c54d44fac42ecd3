"""How much more than a policy the best exercise could be worth, by the duality of Rogers (2002).

Foresight of a whole path, less any martingale, is worth at least the right itself. The martingale here is the
regression's value less its mean over branches that leave the path at each block, as in Andersen and Broadie (2004).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values, is_traced
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.contracts.events import ContractCarry, ContractObserver, Observed, Timetable
from jaxpricer.engines.simulation.contracts.exercise import ExercisePolicy, decider_sign, hedge_gains
from jaxpricer.engines.simulation.estimates import standard_error
from jaxpricer.engines.simulation.launches import Runs, run_means, traced_run_means
from jaxpricer.engines.simulation.paths import BlockEnd, Simulation, run_paths

_PATHS = 2**15
_RUNS = 16
_BRANCHES = 128
_STREAM = 3


class _Account(NamedTuple):
    """For each trade and path, discounted, less the martingale, and signed so that whoever decides wants more."""

    paid: Array
    best: Array
    """Of the exercises that were allowed so far."""
    by_policy: Array
    has_exercised: Array
    hedges: Array
    """Against the next block's shocks, which take most of the noise out of the mean over the branches."""


class _Branching(ContractObserver[_Account, None]):
    """The first few paths are trunks, and at each block all the others start again from one of those."""

    def __init__(self, simulation: Simulation, timetable: Timetable, policies: ExercisePolicy) -> None:
        super().__init__(simulation, timetable)
        self.policies = policies
        self.sign = decider_sign(timetable)

    def open_account(self, zero: Array) -> _Account:
        trunks = _by_branch(zero)[:, 0]
        hedges = jnp.zeros((len(trunks), self.policies.hedge_count, trunks.shape[1]))
        return _Account(paid=trunks, best=trunks - np.inf, by_policy=trunks, has_exercised=trunks > 0, hedges=hedges)

    def settle(self, account: _Account, seen: Observed) -> tuple[_Account, None]:
        policies = jax.tree.map(lambda field: field[:, seen.end.number], self.policies)
        decision = jax.vmap(ExercisePolicy.decide, (0, 0, 0, None))(policies, seen.regressors, seen.exercise, self.sign)
        exercises = seen.may_exercise & (decision.exercises > 0)
        discount = self.sign * seen.market.discount[None]
        remaining = jnp.where(exercises, seen.exercise, decision.value_held)
        mean = _by_branch(discount * (seen.pays + remaining)).mean(1)
        mean -= (account.hedges * _by_branch(hedge_gains(seen.end.shocks, self.contracts)).mean(1)[None]).sum(1)
        remaining, exercise, exercises, may_exercise = (
            _by_branch(each)[:, 0]
            for each in (discount * remaining, discount * seen.exercise, exercises, seen.may_exercise)
        )
        paid = account.paid + mean - remaining  # the trunk's payment, less the martingale's change
        best = jnp.where(may_exercise, jnp.maximum(account.best, paid + exercise), account.best)
        by_policy = jnp.where(account.has_exercised, account.by_policy, paid + jnp.where(exercises, exercise, 0.0))
        hedges = _by_branch(discount[None] * decision.hedges)[:, :, 0]
        return _Account(paid, best, by_policy, account.has_exercised | exercises, hedges), None

    def after_block(self, carry: ContractCarry[_Account], end: BlockEnd) -> tuple[ContractCarry[_Account], None]:
        carry, _ = super().after_block(carry, end)
        paths = len(end.weight)

        def from_trunks(values: Array) -> Array:
            if values.shape[-1:] != (paths,):
                return values
            branches = _by_branch(values)
            return jnp.broadcast_to(branches[..., :1, :], branches.shape).reshape(values.shape)

        state, memory = jax.tree.map(from_trunks, (carry.state, carry.step_memory))
        return carry._replace(state=state, step_memory=memory), None


def _by_branch(values: Array) -> Array:
    """The last axis becomes (branches, trunks). Mirror images are branches of one trunk."""
    *others, paths = values.shape
    branches = min(_BRANCHES, paths)
    return values.reshape(*others, branches, paths // branches)


class _GapTask(NamedTuple):
    simulation: Simulation
    timetable: Timetable
    policies: ExercisePolicy

    def on_chunk(self, draw: Draw) -> Array:
        (_, account), _ = run_paths(_Branching(self.simulation, self.timetable, self.policies), draw)
        return (jnp.maximum(account.best, account.paid) - account.by_policy).mean(1)


def duality_gap(simulation: Simulation, timetable: Timetable, policies: ExercisePolicy, key: int | Array) -> Values:
    """For each trade, with one standard error added."""
    grid = simulation.grid._replace(bridge=None, tilt=None)
    simulation = simulation._replace(grid=grid).with_plan(is_mirrored=True, is_weighted=False)
    task = _GapTask(simulation, timetable, policies)
    runs = Runs.of(simulation, key, _PATHS, _RUNS, stream=_STREAM)
    if is_traced(task, runs):
        gaps: Values = lax.stop_gradient(traced_run_means(lax.stop_gradient(task), runs, 0, capacity=None))
    else:
        gaps = run_means(task, runs)
    return gaps.mean(0) + standard_error(gaps)
