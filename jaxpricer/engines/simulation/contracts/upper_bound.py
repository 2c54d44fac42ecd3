"""How much more than a policy the best exercise could be worth, by the duality of Rogers (2002).

Foresight of a whole path, less any martingale, is worth at least the right itself. The martingale here is the
regression's value less its mean over branches that leave the path on each date, as in Andersen and Broadie (2004).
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
from jaxpricer.engines.simulation.paths import BlockEnd, Carry, Simulation, run_paths

_PATHS = 2**15
_RUNS = 16
_BRANCHES = 128
_STREAM = 3


class _Account(NamedTuple):
    """For each trade and trunk, discounted, less the martingale, and signed so that whoever decides wants more."""

    paid: Array
    best: Array
    """Of the exercises that were allowed so far."""
    by_policy: Array
    has_exercised: Array
    hedges: Array
    """For each branch, against the next block's shocks. They take most of the noise out of the mean over branches."""
    gains: Array
    """Of the hedges since the last date, as a mean over the branches."""


class _Branching(ContractObserver[_Account, None]):
    """The first few paths are trunks, and on each date all the others start again from one of those.

    Between dates the regression is poorer, since it does not see what was fixed, so there it only gives hedges.
    """

    def __init__(self, simulation: Simulation, timetable: Timetable, policies: ExercisePolicy) -> None:
        super().__init__(simulation, timetable)
        self.policies = policies
        self.sign = decider_sign(timetable)

    def open_account(self, zero: Array) -> _Account:
        trunks = _by_branch(zero)[:, 0]
        hedges = jnp.zeros((len(zero), self.policies.hedge_count, zero.shape[1]))
        return _Account(trunks, trunks - np.inf, trunks, has_exercised=trunks > 0, hedges=hedges, gains=trunks)

    def settle(self, account: _Account, seen: Observed) -> tuple[_Account, None]:
        policies = jax.tree.map(lambda field: field[:, seen.end.number], self.policies)
        decision = jax.vmap(ExercisePolicy.decide, (0, 0, 0, None))(policies, seen.regressors, seen.exercise, self.sign)
        exercises = seen.may_exercise & (decision.exercises > 0)
        discount = self.sign * seen.market.discount[None]
        remaining = jnp.where(exercises, seen.exercise, decision.value_held)
        gains = (account.hedges * hedge_gains(seen.end.shocks, self.contracts)[None]).sum(1)
        gains = account.gains + _by_branch(gains).mean(1)
        mean = _by_branch(discount * (seen.pays + remaining)).mean(1) - gains
        remaining, exercise, exercises, may_exercise = (
            _by_branch(each)[:, 0]
            for each in (discount * remaining, discount * seen.exercise, exercises, seen.may_exercise)
        )
        is_date = (seen.numbers >= 0).any()
        # The trunk's payment, less the martingale's change.
        paid = account.paid + jnp.where(is_date, mean - remaining, 0.0)
        return _Account(
            paid=paid,
            best=jnp.where(may_exercise, jnp.maximum(account.best, paid + exercise), account.best),
            by_policy=jnp.where(account.has_exercised, account.by_policy, paid + jnp.where(exercises, exercise, 0.0)),
            has_exercised=account.has_exercised | exercises,
            hedges=discount[None] * decision.hedges,
            gains=jnp.where(is_date, 0.0, gains),
        ), None

    def after_block(self, carry: ContractCarry[_Account], end: BlockEnd) -> tuple[ContractCarry[_Account], None]:
        carry, _ = super().after_block(carry, end)
        log_index, account = carry.block_memory
        is_date = (self.numbers[:, end.number] >= 0).any()

        def from_trunks(values: Array) -> Array:
            if values.shape[-1:] != end.weight.shape:
                return values
            branches = _by_branch(values)
            return jnp.where(is_date, branches[..., :1, :], branches).reshape(values.shape)

        state, memory, hedges = jax.tree.map(from_trunks, (carry.state, carry.step_memory, account.hedges))
        return Carry(state, memory, (log_index, account._replace(hedges=hedges))), None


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
