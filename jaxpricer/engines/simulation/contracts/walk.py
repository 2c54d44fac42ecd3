"""One chunk of paths, block by block, with some contracts' events on the way."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.node import unchecked
from jaxpricer.engines.simulation.brownian import Motions
from jaxpricer.engines.simulation.contracts.grid import Grid
from jaxpricer.models import Model
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.hybrid.dynamics import HybridDynamics, State
from jaxpricer.models.volatility import Constant
from jaxpricer.numerics import loops
from jaxpricer.products.contract import Contract, Event, Market, Move
from jaxpricer.runtime.fusion import materialise

Account = TypeVar("Account")
Output = TypeVar("Output")

_STILL = Constant(sigma=0.0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    scheme: str
    stride: int = 1
    """With 2, the same paths are taken in steps twice as long."""
    least_intensity: float = 0.02
    """Jumps are drawn at least so often, and weighted, which gives a derivative in an intensity of 0."""


class Tile(NamedTuple):
    """Trades that share their paths."""

    contracts: Contract
    """With a trade for each entry of each field."""
    grid: Grid
    points: Array
    """Sobol's, with a column for each path of a chunk."""


class Date(NamedTuple):
    """The end of a block."""

    block: Array
    numbers: Array
    """For each trade, or -1 if it is none of its dates."""
    events: Event
    """With a row for each trade."""
    market: Market
    weight: Array
    """Of each path."""
    shocks: Array
    """Each Brownian motion's change over the block, as standard normals."""
    driver: Array
    """The volatility's own process `y`, without its scale or any leverage."""


class _Paths(NamedTuple):
    state: State
    brownian: Array
    memories: object


def as_simulated(model: Model, contracts: Contract) -> Hybrid:
    """For a trade on the domestic rates alone, a model with nothing else."""
    assert isinstance(model, FactorModel)
    if contracts.needs_index:
        assert isinstance(model, Hybrid)
        return model
    names = set(model.factors_of("domestic"))
    kept = {pair: value for pair, value in model.correlation.as_dict().items() if names.issuperset(pair)}
    correlation = Correlation(pairs=tuple(kept), values=tuple(kept.values()))
    return unchecked(Hybrid, spot=np.float64(1), volatility=_STILL, domestic=model.domestic, correlation=correlation)


def dynamics_of(model: Hybrid, plan: Plan) -> HybridDynamics:
    return HybridDynamics(model, plan.scheme, is_lean=True, least_intensity=plan.least_intensity)


def walk(
    plan: Plan,
    model: Hybrid,
    tile: Tile,
    key: Array,
    settle: Callable[[Account, Date], tuple[Account, Output]],
    account: Account,
) -> tuple[Account, Output]:
    """`settle` is given the end of each block in turn. Reverse mode keeps only the state at each."""
    contracts, grid, points = tile
    dynamics = dynamics_of(model, plan)
    count = points.shape[1]
    bridge = grid.bridge
    blocks, steps = bridge.pull.shape
    motions = Motions.drawn(bridge, points, key)
    ends = jnp.asarray(grid.ends)
    begins = jnp.concatenate([jnp.zeros(1), ends[:-1]])
    dates = ends[grid.places]

    def take_block(carry: tuple[_Paths, Array, Account], block: Array) -> tuple[tuple[_Paths, Array, Account], Output]:
        paths, at_last_dates, account = carry
        begin = begins[block]
        end = ends[block]
        dt = (end - begin) / steps * plan.stride
        advance = dynamics.stepper((begin + end) / 2, dt)
        follow = motions.in_block(block)
        to_normal = lax.rsqrt(jnp.asarray(bridge.length)[block] * plan.stride)

        def take_step(paths: _Paths, turn: Array) -> _Paths:
            brownian = paths.brownian
            for part in range(plan.stride):
                brownian = follow(brownian, turn * plan.stride + part)
            brownian = materialise(brownian)
            state = advance(paths.state, (brownian - paths.brownian) * to_normal)
            if not contracts.watches_steps():
                return _Paths(state, brownian, paths.memories)
            move = _move(dynamics, paths.state, state, begin + turn * dt, dt)
            memories = jax.vmap(lambda contract, memory: contract.on_step(move, memory))(contracts, paths.memories)
            return _Paths(state, brownian, memories)

        at_beginning = paths.brownian
        paths = loops.fold(take_step, paths, jnp.arange(steps // plan.stride))
        market = _market(dynamics, paths.state, end)
        numbers = jnp.asarray(grid.numbers)[block]

        def on_date(
            contract: Contract, memory: object, own_dates: Array, number: Array, before: Array
        ) -> tuple[Event, Array]:
            deviation = lax.stop_gradient(market.log_index - before).std()
            own = dataclasses.replace(market, dates=own_dates, number=jnp.maximum(number, 0), deviation=deviation)
            event = contract.on_date(own, memory)
            kept = jax.tree.map(functools.partial(jnp.where, number >= 0), event.memory, memory)
            return _for_each_path(event, number >= 0, count)._replace(memory=kept), jnp.where(
                number >= 0, market.log_index, before
            )

        events, at_last_dates = jax.vmap(on_date)(contracts, paths.memories, dates, numbers, at_last_dates)
        shocks = (paths.brownian - at_beginning) * lax.rsqrt(jnp.asarray(bridge.length)[block] * steps)
        driver = model.volatility.level(paths.state.volatility)
        account, output = settle(account, Date(block, numbers, events, market, paths.state.weight, shocks, driver))
        return (paths._replace(memories=events.memory), lax.stop_gradient(at_last_dates), account), output

    state = dynamics.start(count)
    today = _market(dynamics, state, jnp.zeros(()))
    memories = jax.vmap(lambda contract, own: contract.start(dataclasses.replace(today, dates=own)))(contracts, dates)
    first = _Paths(state, motions.start(), memories), jnp.tile(today.log_index, (len(dates), 1)), account
    (_, _, account), outputs = loops.scan(jax.checkpoint(take_block, prevent_cse=False), first, jnp.arange(blocks))
    return account, outputs


def _for_each_path(event: Event, is_date: Array, count: int) -> Event:
    zero = jnp.zeros(count)
    return event._replace(
        pays=jnp.where(is_date, event.pays + zero, 0.0),
        exercise=None if event.exercise is None else event.exercise + zero,
        may_exercise=jnp.broadcast_to(is_date & event.may_exercise, zero.shape),
    )


def _market(dynamics: HybridDynamics, state: State, time: Array) -> Market:
    seen = dynamics.observe(state, time)
    spread = dynamics.model.domestic.projection_spread
    return Market(
        dates=time[None],
        number=jnp.asarray(-1),
        time=time,
        log_index=dynamics.log_index(state, time),
        volatility=seen.volatility,
        factors=state.rates.factors,
        discount=seen.discount,
        bond=functools.partial(dynamics.bond, "domestic", state, time),
        foreign_bond=functools.partial(dynamics.bond, "foreign", state, time),
        projection_spread=0.0 if spread is None else spread,
        deviation=jnp.zeros(()),
    )


def _move(dynamics: HybridDynamics, before: State, after: State, time: Array, dt: Array) -> Move:
    discount = jnp.exp((dynamics.log_discount(before, time) + dynamics.log_discount(after, time + dt)) / 2)
    log_before = dynamics.log_index(before, time) + after.last_jump
    return materialise(Move(log_before, dynamics.log_index(after, time + dt), after.last_variance, discount))
