"""The mean of what some contracts pay over a chunk of paths."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.contracts.dates import JUST_BEFORE, MOST_MIXED
from jaxpricer.engines.simulation.contracts.events import (
    ContractCarry,
    ContractObserver,
    Observed,
    Timetable,
    as_simulated,
)
from jaxpricer.engines.simulation.contracts.exercise import ExercisePolicy, decider_sign, hedge_gains
from jaxpricer.engines.simulation.estimates import Means, Tail, without_score_noise
from jaxpricer.engines.simulation.paths import BlockEnd, Simulation, run_paths
from jaxpricer.models import Model


class Controls(NamedTuple):
    """An option on the index for each trade and each of its dates."""

    strike: Values
    sign: Values
    amount: Values
    weight: Values | None = None
    """With these, the options are on the geometric mean so far, in which each date has this weight."""


class ContractTask(NamedTuple):
    simulation: Simulation
    timetable: Timetable
    policies: ExercisePolicy | None
    """With first axes for the trades and the blocks."""
    controls: Controls | None

    def on_chunk(self, draw: Draw) -> Means[None]:
        (_, account), _ = run_paths(_Valuer(self, draw.stride), draw)
        control = None if self.controls is None else account.control.mean(1)
        tail = Tail.of(account.value, account.index_ratio) if self.timetable.contracts.needs_index else None
        return Means(without_score_noise(account.value.mean(1), account.mean_ratio), control, tail, None)

    def moved(self, model: Model, time: Array) -> Self:
        """On another model, when some time has passed."""
        simulated = as_simulated(model, self.timetable.contracts)
        return self._replace(
            simulation=self.simulation._replace(model=simulated, grid=self.simulation.grid.after(time))
        )


class _Account(NamedTuple):
    """For each trade and path, discounted and weighted."""

    value: Array
    control: Array
    log_mean: Array
    index_ratio: Array
    """The index on the latest date, over its true mean."""
    is_alive: Array
    hedges: Array
    """Against the next block's shocks. Their gains have the mean 0."""
    first_state: Array
    """Of the regression, at the block before."""
    mean_ratio: Array
    """Of the paths' likelihood ratios."""


class _Valuer(ContractObserver[_Account, None]):
    def __init__(self, task: ContractTask, stride: Array) -> None:
        super().__init__(task.simulation, task.timetable)
        self.task = task
        self.stride = stride

    def open_account(self, zero: Array) -> _Account:
        policies = self.task.policies
        hedges = jnp.zeros((len(zero), 0 if policies is None else policies.hedge_count, zero.shape[1]))
        return _Account(
            zero, zero, zero, zero, is_alive=zero + 1, hedges=hedges, first_state=zero, mean_ratio=jnp.ones(())
        )

    def after_block(self, carry: ContractCarry[_Account], end: BlockEnd) -> tuple[ContractCarry[_Account], None]:
        observe = super().after_block
        if len(self.numbers) > MOST_MIXED and self.task.policies is None:  # their events are then most of the work
            carry = lax.cond((self.numbers[:, end.number] >= 0).any(), lambda: observe(carry, end)[0], lambda: carry)
        else:
            carry, _ = observe(carry, end)
        log_index, account = carry.block_memory
        account = account._replace(mean_ratio=jnp.mean(self.dynamics.likelihood_ratio(carry.state)))
        return carry._replace(block_memory=(log_index, account)), None

    def settle(self, account: _Account, seen: Observed) -> tuple[_Account, None]:
        market = seen.market
        discount = (market.discount * seen.end.weight)[None]
        is_date = seen.numbers[:, None] >= 0
        index = seen.index_per_value[None] * discount
        account = account._replace(
            value=account.value + account.is_alive * seen.pays * discount,
            index_ratio=jnp.where(is_date, lax.stop_gradient(index), account.index_ratio),
        )
        if self.task.policies is not None:
            account = self._after_exercise(account, seen, self.task.policies)
        if self.task.controls is not None:
            trades = jnp.arange(len(seen.numbers))
            strike, sign, amount, weight = jax.tree.map(
                lambda field: jnp.asarray(field)[trades, seen.numbers, None], self.task.controls
            )
            underlying = market.index[None]
            if weight is not None:
                account = account._replace(log_mean=account.log_mean + is_date * weight * market.log_index[None])
                underlying = jnp.exp(account.log_mean)
            paid = amount * jnp.maximum(sign * (underlying - strike), 0) * discount
            account = account._replace(control=account.control + jnp.where(is_date, paid, 0.0))
        return account, None

    def _after_exercise(self, account: _Account, seen: Observed, policies: ExercisePolicy) -> _Account:
        end = seen.end
        first_state = lax.stop_gradient(seen.regressors.states[:, 0])
        decision = jax.vmap(ExercisePolicy.decide, (0, 0, 0, None, 0))(
            jax.tree.map(lambda field: jnp.asarray(field)[:, end.number], policies),
            seen.regressors,
            seen.exercise,
            decider_sign(self.task.timetable),
            (first_state - account.first_state).std(1),
        )
        is_allowed = seen.may_exercise
        if self.contracts.is_continuous:  # its dates thin out with the steps, so that their bias shows too
            is_kept = (seen.numbers % self.stride == 0) | (seen.numbers == self.dates.shape[1] - 1)
            if len(self.dynamics.payouts):
                is_kept |= (jnp.abs(self.dynamics.payouts - JUST_BEFORE - end.time) < JUST_BEFORE / 2).any()
            is_allowed &= is_kept[:, None]
        exercised = jnp.where(is_allowed, account.is_alive * decision.exercises, 0.0)
        gains = (account.hedges * hedge_gains(end.shocks, self.contracts)[None]).sum(1)
        gains *= lax.stop_gradient(end.weight)[None]
        value = account.value + exercised * seen.exercise * (seen.market.discount * end.weight)[None] - gains
        is_alive = account.is_alive - exercised
        hedges = decision.hedges * (is_alive * lax.stop_gradient(seen.market.discount)[None])[:, None]
        return account._replace(value=value, is_alive=is_alive, hedges=hedges, first_state=first_state)
