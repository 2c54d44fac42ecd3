"""The one loop that takes a chunk of paths through time. What is kept of them is an observer's business."""

import abc
import dataclasses
from typing import Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.simulation.brownian import Draw, Motions
from jaxpricer.engines.simulation.time_grid import TimeGrid
from jaxpricer.models import Dynamics, Model, Observation
from jaxpricer.numerics import loops

State = TypeVar("State")
StepMemory = TypeVar("StepMemory")
BlockMemory = TypeVar("BlockMemory")
Output = TypeVar("Output")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """What a compiled simulation depends on, beside its arrays' shapes."""

    scheme: str
    is_mirrored: bool = False
    is_widened: bool = False
    is_weighted: bool = True
    """Whether paths may carry likelihood ratios."""
    capacity: int | None = None
    """The most steps in a block, which reverse mode must know. With None, there may be any number."""


class Simulation(NamedTuple):
    plan: Plan
    model: Model
    grid: TimeGrid

    def with_plan(self, **changes: bool | int | None) -> Self:
        return self._replace(plan=dataclasses.replace(self.plan, **changes))  # type: ignore[arg-type]

    def dynamics(self) -> Dynamics:
        dynamics = self.model.dynamics(self.plan.scheme)
        return dynamics.with_likelihood_ratios() if self.plan.is_weighted else dynamics

    @property
    def dimensions(self) -> int:
        """Of its Sobol points."""
        bridge = self.grid.bridge
        return 0 if bridge is None else len(bridge.times) * self.dynamics().normals


class Carry(NamedTuple, Generic[State, StepMemory, BlockMemory]):
    """The model's state, with what the observer keeps from step to step, and from block to block."""

    state: State
    step_memory: StepMemory
    block_memory: BlockMemory


class BlockEnd(NamedTuple):
    number: Array
    time: Array
    weight: Array
    """Of each path, by which anything that is known by now is multiplied before it is averaged."""
    shocks: Array
    """Each Brownian motion's change over the block, as standard normals of shape (motions, paths)."""


class Observer(abc.ABC, Generic[State, StepMemory, BlockMemory, Output]):
    """It sees the paths go by, and gives an output at the end of each block."""

    def __init__(self, simulation: Simulation) -> None:
        self.simulation = simulation
        self.dynamics: Dynamics[State] = simulation.dynamics()

    @abc.abstractmethod
    def start(self, state: State) -> Carry[State, StepMemory, BlockMemory]:
        """Given the model's state today."""

    def after_step(self, memory: StepMemory, before: State, after: State, time: Array, dt: Array) -> StepMemory:
        """`time` is that at which the step began. By default nothing is noted."""
        return memory

    @abc.abstractmethod
    def after_block(
        self, carry: Carry[State, StepMemory, BlockMemory], end: BlockEnd
    ) -> tuple[Carry[State, StepMemory, BlockMemory], Output]:
        """The paths go on from the state that it returns."""


def run_paths(observer: Observer[State, StepMemory, BlockMemory, Output], draw: Draw) -> tuple[BlockMemory, Output]:
    """The observer's last memory, and its outputs with a first axis for the blocks."""
    plan = observer.simulation.plan
    grid = jax.tree.map(jnp.asarray, observer.simulation.grid)
    dynamics = observer.dynamics
    motions = _motions(plan, grid, dynamics, draw)
    begins = jnp.concatenate([jnp.zeros(1), grid.ends[:-1]])
    earlier_steps = jnp.cumsum(grid.steps) - grid.steps

    def take_block(paths: tuple[Carry, Array], block: Array) -> tuple[tuple[Carry, Array], Output]:
        carry, first_position = paths
        fine_steps = grid.steps[block]
        fine_length = grid.lengths[block] / jnp.maximum(fine_steps, 1)
        steps = fine_steps // draw.stride
        dt = (grid.ends[block] - begins[block]) / jnp.maximum(steps, 1)
        advance = dynamics.stepper((begins[block] + grid.ends[block]) / 2, dt)

        def move(step: Array, position: Array) -> Array:
            years_left = (fine_steps - step) * fine_length
            return motions.after_step(position, block, earlier_steps[block] + step, fine_length, years_left)

        def take_step(step: Array, before: tuple[State, StepMemory, Array]) -> tuple[State, StepMemory, Array]:
            state, memory, position = before
            next_position = loops.count_up(step * draw.stride, (step + 1) * draw.stride, move, position)
            next_state = advance(state, (next_position - position) * lax.rsqrt(fine_length * draw.stride))
            memory = observer.after_step(memory, state, next_state, begins[block] + step * dt, dt)
            return next_state, memory, next_position

        first = carry.state, carry.step_memory, first_position
        if plan.capacity is None:
            state, memory, position = loops.count_up(0, steps, take_step, first)
        else:
            state, memory, position = loops.count_up_reversibly(steps, plan.capacity, take_step, first)
        state = dynamics.on_arrival(state, grid.ends[block])
        weight = motions.weight(block) * dynamics.likelihood_ratio(state) * jnp.ones(position.shape[1])
        shocks = (position - first_position) * lax.rsqrt(grid.lengths[block])
        end = BlockEnd(block, grid.ends[block], weight, shocks)
        carry, output = observer.after_block(Carry(state, memory, carry.block_memory), end)
        return (carry, position), output

    today = observer.start(dynamics.start(motions.start().shape[1])), motions.start()
    blocks = jnp.arange(len(grid.ends))
    (carry, _), outputs = loops.scan(loops.recomputed(take_block), today, blocks)
    return carry.block_memory, outputs


def _motions(plan: Plan, grid: TimeGrid, dynamics: Dynamics, draw: Draw) -> Motions:
    motions = Motions.drawn(grid.bridge, draw, dynamics.normals, plan.is_mirrored)
    direction = lax.stop_gradient(dynamics.index_direction(jnp.zeros(())))
    if plan.is_widened:
        return motions.widened(direction)
    if grid.tilt is not None:
        return motions.tilted(direction, grid.tilt)
    return motions


class Recorded(NamedTuple, Generic[State]):
    seen: Observation
    """The paths' weights are in its discount factors."""
    mean_ratio: Array
    """Of the paths' likelihood ratios."""
    state: State


class Recorder(Observer[State, None, None, Recorded[State]]):
    """It keeps what a payoff may see at the end of each block."""

    def start(self, state: State) -> Carry[State, None, None]:
        return Carry(state, None, None)

    def after_block(
        self, carry: Carry[State, None, None], end: BlockEnd
    ) -> tuple[Carry[State, None, None], Recorded[State]]:
        seen = self.dynamics.observe(carry.state, end.time)
        mean_ratio = jnp.mean(self.dynamics.likelihood_ratio(carry.state))
        return carry, Recorded(seen._replace(discount=seen.discount * end.weight), mean_ratio, carry.state)
