"""The observer that shows the paths to some contracts, and collects their events."""

import abc
import dataclasses
import functools
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.errors import InputError
from jaxpricer.core.node import unchecked
from jaxpricer.core.types import Values
from jaxpricer.engines.simulation.paths import BlockEnd, Carry, Observer, Simulation
from jaxpricer.models import Model
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.dynamics import MarketDynamics
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.hybrid.dynamics import State
from jaxpricer.models.volatility import Constant
from jaxpricer.products.contract import Contract, Event, Market, Memory, Move
from jaxpricer.runtime.fusion import materialise

Account = TypeVar("Account")
Output = TypeVar("Output")

_STILL = Constant(sigma=0.0)


def as_simulated(model: Model, contracts: Contract) -> Model:
    """The model; or for trades on the domestic rates alone, a model that has nothing else."""
    assert isinstance(model, FactorModel)
    if contracts.needs_index:
        return model
    names = set(model.factors_of("domestic"))
    kept = {pair: value for pair, value in model.correlation.as_dict().items() if names.issuperset(pair)}
    correlation = Correlation(pairs=tuple(kept), values=tuple(kept.values()))
    return unchecked(Hybrid, spot=np.float64(1), volatility=_STILL, domestic=model.domestic, correlation=correlation)


class Timetable(NamedTuple):
    """Flat contracts, and where their dates fall on a time grid."""

    contracts: Contract
    blocks: Values
    """Of shape (trades, dates): the block that ends on each date."""
    numbers: Values
    """Of shape (trades, blocks): the number of the date on which each block ends, or -1."""


class Regressors(NamedTuple):
    """What a trade's remaining value depends on. Arrays have the shape (rows, paths), but for the last."""

    states: Array
    """The first is the one that matters most."""
    amounts: Array
    """In which the value may be linear over any range: the exercise value, and the index."""
    chance_running: Array


class Observed(NamedTuple):
    """All that is known at the end of a block."""

    end: BlockEnd
    numbers: Array
    """Of each trade's date, or -1 if it has none now."""
    market: Market
    index_per_value: Array
    pays: Array
    """This and all that follow have a first axis for the trades."""
    exercise: Array
    may_exercise: Array
    regressors: Regressors


ContractCarry: TypeAlias = Carry[State, Memory, tuple[Array, Account]]
"""From block to block it keeps the index's log on each trade's date before, and the subclass's account."""


class ContractObserver(Observer[State, Memory, tuple[Array, Account], Output], Generic[Account, Output]):
    """A contract's clock runs from the day of its terms, so it is ahead of the model's by any time that has passed."""

    dynamics: MarketDynamics[State]
    decides_exercise = False

    def __init__(self, simulation: Simulation, timetable: Timetable) -> None:
        super().__init__(simulation)
        self.contracts = timetable.contracts
        self.numbers = jnp.asarray(timetable.numbers)
        self.dates = jnp.asarray(simulation.grid.ends)[timetable.blocks] + simulation.grid.elapsed

    @abc.abstractmethod
    def open_account(self, zero: Array) -> Account:
        """What is kept from block to block, today. `zero` has the shape (trades, paths)."""

    @abc.abstractmethod
    def settle(self, account: Account, seen: Observed) -> tuple[Account, Output]:
        """The account after the end of a block."""

    def start(self, state: State) -> ContractCarry[Account]:
        # What a contract fixes at its start, such as a first coupon, stays fixed as time passes.
        today = self._market(state, jnp.zeros(()), elapsed=0.0)

        def memory(contract: Contract, dates: Array) -> Memory:
            return contract.start(dataclasses.replace(today, dates=dates))

        log_index = jnp.tile(lax.stop_gradient(today.log_index), (len(self.dates), 1))
        return Carry(state, jax.vmap(memory)(self.contracts, self.dates), (log_index, self.open_account(0 * log_index)))

    def after_step(self, memory: Memory, before: State, after: State, time: Array, dt: Array) -> Memory:
        if not self.contracts.watches_steps():
            return memory
        dynamics = self.dynamics
        discount = jnp.exp((dynamics.log_discount(before, time) + dynamics.log_discount(after, time + dt)) / 2)
        move = materialise(Move(*dynamics.index_move(before, after, time, dt), discount))
        return jax.vmap(lambda contract, own: contract.on_step(move, own))(self.contracts, memory)

    def after_block(self, carry: ContractCarry[Account], end: BlockEnd) -> tuple[ContractCarry[Account], Output]:
        log_index_before, account = carry.block_memory
        market = self._market(carry.state, end.time, self.simulation.grid.elapsed)
        log_index = lax.stop_gradient(market.log_index)
        numbers = self.numbers[:, end.number]
        zero = jnp.zeros_like(log_index)

        def on_date(
            contract: Contract, memory: Memory, dates: Array, number: Array, log_index_before: Array
        ) -> tuple[Memory, tuple[Array, Array, Array, Regressors]]:
            is_date = number >= 0
            deviation = (log_index - log_index_before).std()
            own = dataclasses.replace(market, dates=dates, number=jnp.maximum(number, 0), deviation=deviation)
            event = contract.on_date(own, memory)
            memory = jax.tree.map(functools.partial(jnp.where, is_date), event.memory, memory)
            exercise = self._exercise_value(event) + zero
            regressors = self._regressors(carry.state, market, event, exercise, contract.chance_running(memory) + zero)
            may_exercise = jnp.broadcast_to(is_date & event.may_exercise, zero.shape)
            return memory, (jnp.where(is_date, event.pays + zero, 0.0), exercise, may_exercise, regressors)

        memory, events = jax.vmap(on_date)(self.contracts, carry.step_memory, self.dates, numbers, log_index_before)
        index_per_value = self.dynamics.index_per_value(carry.state, end.time)
        account, output = self.settle(account, Observed(end, numbers, market, index_per_value, *events))
        log_index_before = jnp.where(numbers[:, None] >= 0, log_index[None], log_index_before)
        return Carry(carry.state, memory, (log_index_before, account)), output

    def _exercise_value(self, event: Event) -> Array | float:
        if event.exercise is not None:
            return event.exercise
        if self.decides_exercise:
            raise InputError(f"a {type(self.contracts).__name__} may be exercised, so its events must give `exercise`")
        return 0.0

    def _regressors(self, state: State, market: Market, event: Event, exercise: Array, running: Array) -> Regressors:
        states = [*market.factors, *event.regressors]
        amounts = [exercise]
        if self.contracts.needs_index:
            states = [market.log_index, *self.dynamics.other_states(state, market.time), *states]
            amounts.append(market.index)
        rows = [jnp.broadcast_to(each, exercise.shape) for each in states or [exercise]]
        return Regressors(jnp.stack(rows), jnp.stack(amounts), lax.stop_gradient(running))

    def _market(self, state: State, time: Array, elapsed: Values | float) -> Market:
        dynamics = self.dynamics
        seen = dynamics.observe(state, time)
        spread = self.simulation.model.domestic.projection_spread
        return Market(
            dates=time[None],
            number=jnp.asarray(-1),
            time=time + elapsed,
            log_index=dynamics.log_index(state, time),
            volatility=seen.volatility,
            factors=dynamics.rate_factors(state),
            discount=seen.discount,
            bond=lambda maturity: dynamics.bond("domestic", state, time, maturity - elapsed),
            foreign_bond=lambda maturity: dynamics.bond("foreign", state, time, maturity - elapsed),
            projection_spread=0.0 if spread is None else spread,
            deviation=jnp.zeros(()),
            log_carry=self.simulation.model.log_carry,
            several=dynamics.weighted_indices(state, time),
        )
