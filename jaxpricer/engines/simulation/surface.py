"""Whole surfaces of calls and puts under a leverage, to within a basis point or two of volatility."""

import dataclasses
from typing import ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpricer.core.node import with_fields
from jaxpricer.core.types import Values, is_traced, namespace, without_gradient
from jaxpricer.engines import limits
from jaxpricer.engines.black_terms import (
    Jacobian,
    intrinsic_values,
    leg_values,
    tolerance_scales,
    unit_and_log_moneyness,
    with_base,
)
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.estimates import Effort, Estimate, Experiment, Means, Tail, standard_error
from jaxpricer.engines.simulation.launches import Runs, Task, run_means
from jaxpricer.engines.simulation.paths import BlockEnd, Carry, Observer, Plan, Simulation, run_paths
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.time_grid import SOONEST, Density, TimeGrid, on_grid
from jaxpricer.engines.tiling import SURFACE_ROWS, Layout, arrange
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.hybrid.dynamics import HybridDynamics, State
from jaxpricer.models.model import dividends_of
from jaxpricer.models.names import parameters
from jaxpricer.products import Legs, Payoff
from jaxpricer.runtime import kernel_result

Result = TypeVar("Result")

_CHUNK = 1024
_RUNS = 16
_GRADIENT_CHUNK = 128  # each path carries a derivative for each of the leverage's values
_STEPS_IN_A_BLOCK = 4
_LEAST_YEARS = 3.0  # an earlier expiry is reached in as many steps as this one
_OPTIONS_AT_ONCE = 1024
_STEPS_DRIFT = 1e-3  # time steps alone can move the index's mean by this, and dividing by it mends that


def is_surface(model: Model, book: Book, settings: MonteCarlo) -> bool:
    """Whether its legs are all options on a levered index's forward, with concrete dates."""
    legs = book.legs
    if not model.is_levered or book.payoff is not Payoff.OPTION or book.tilt or legs.has_two_dates:
        return False
    return not (settings.control_variate or dividends_of(model) or is_traced(legs.expiry, legs.payment, settings.steps))


@kernel_result
class Sums(NamedTuple):
    """Means of the index and of cash, discounted and over their values today."""

    asset_if_exercised: Array
    cash_if_exercised: Array
    """For each option, which is the one that is out of the money."""
    asset: Array
    cash: Array
    """For each row. They would be 1 but for the noise."""

    def time_values(self, log_moneyness: Values) -> Array:
        """Over the forward. Dividing by the means takes out their noise, and joins the puts to the calls."""
        asset = self.asset_if_exercised / self.asset[..., None]
        cash = self.cash_if_exercised / self.cash[..., None]
        xp = namespace(self, log_moneyness)
        return xp.where(log_moneyness >= 0, 1.0, -1.0) * (asset - xp.exp(log_moneyness) * cash)


_Carry = Carry[State, None, None]


class _AssetAndCash(Observer[State, None, None, tuple[Array, Array]]):
    """It keeps both at the end of each block: discounted, weighted, and over their values today."""

    dynamics: HybridDynamics

    def __init__(self, simulation: Simulation, deliveries: Values | None) -> None:
        super().__init__(simulation)
        self.deliveries = deliveries

    def start(self, state: State) -> _Carry:
        return Carry(state, None, None)

    def after_block(self, carry: _Carry, end: BlockEnd) -> tuple[_Carry, tuple[Array, Array]]:
        model = self.simulation.model
        log_cash = self.dynamics.log_discount(carry.state, end.time)
        asset = jnp.exp(self.dynamics.log_index(carry.state, end.time) + log_cash) * end.weight
        cash = jnp.exp(log_cash) * end.weight
        delivery = end.time
        if self.deliveries is not None:
            delivery = jnp.asarray(self.deliveries)[end.number]
            asset *= self.dynamics.bond("foreign", carry.state, end.time, delivery)
            cash *= self.dynamics.bond("domestic", carry.state, end.time, delivery)
        return carry, (asset / (model.spot * model.foreign_discount(delivery)), cash / model.discount(delivery))


class SurfaceTask(NamedTuple):
    """Options in rows of one expiry."""

    simulation: Simulation
    deliveries: Values | None
    """For each block: when an option that expires at its end is delivered."""
    blocks: Values
    """For each row, the block that ends on its expiry."""
    log_moneyness: Values

    def on_chunk(self, draw: Draw) -> Sums:
        _, (assets, cashes) = run_paths(_AssetAndCash(self.simulation, self.deliveries), draw)

        def of_row(row: tuple[Array, Array]) -> Sums:
            block, x = row
            asset = assets[block]
            cash = cashes[block]
            log_growth = lax.stop_gradient(jnp.log(asset / cash))[None]
            is_exercised = jnp.where(x >= 0, log_growth > x, log_growth < x) / len(asset)
            return Sums(is_exercised @ asset, is_exercised @ cash, asset.mean(), cash.mean())

        rows = jnp.asarray(self.blocks), lax.stop_gradient(jnp.asarray(self.log_moneyness))[..., None]
        return lax.map(of_row, rows, batch_size=max(_OPTIONS_AT_ONCE // self.log_moneyness.shape[1], 1))


class _LeverageJacobianTask(NamedTuple):
    """The sums, and their derivatives in the logs of the leverage's values along a last axis, by forward mode."""

    simulation: Simulation
    deliveries: Values | None
    blocks: Values
    log_moneyness: Values

    def on_chunk(self, draw: Draw) -> tuple[Sums, Sums]:
        model = self.simulation.model
        assert isinstance(model, Hybrid)
        assert model.leverage is not None
        leverage = model.leverage
        values, as_rows = ravel_pytree(leverage.values)

        def sums(logs: Array) -> tuple[Sums, Sums]:
            moved = with_fields(model, leverage=with_fields(leverage, values=as_rows(jnp.exp(logs))))
            found = SurfaceTask(*self._replace(simulation=self.simulation._replace(model=moved))).on_chunk(draw)
            return found, found

        jacobian, found = jax.jacfwd(sums, has_aux=True)(jnp.log(values))
        return found, jacobian


class _ModelGradientTask(NamedTuple):
    """The derivatives of the time values' sum with some amounts, in each of the model's parameters, by reverse mode."""

    simulation: Simulation
    deliveries: Values | None
    blocks: Values
    log_moneyness: Values
    amounts: Values

    def on_chunk(self, draw: Draw) -> dict[str, Array]:
        def total(model: Model) -> Array:
            task = SurfaceTask(self.simulation._replace(model=model), self.deliveries, self.blocks, self.log_moneyness)
            return (self.amounts * task.on_chunk(draw).time_values(self.log_moneyness)).sum()

        return parameters(jax.grad(total)(self.simulation.model))


@dataclasses.dataclass(frozen=True)
class SurfaceRun:
    """A book of calls and puts as one surface. It serves any model of the structure for which it was made."""

    LEAST_PATHS: ClassVar[int] = _CHUNK * _RUNS
    LEAST_JACOBIAN_PATHS: ClassVar[int] = _GRADIENT_CHUNK
    """Fewer come in smaller chunks, which compile again."""

    plan: Plan
    legs: Legs
    """Flat."""
    layout: Layout
    grid: TimeGrid
    deliveries: np.ndarray | None
    blocks: np.ndarray
    capacity: int

    @classmethod
    def of(cls, model: Model, book: Book, settings: MonteCarlo) -> Self:
        limits.check_model(model)
        plan = Plan(settings.scheme, is_widened=True)
        layout = arrange(book.date_groups, SURFACE_ROWS)
        leaders = layout.legs[0, :, 0]
        expiries = np.maximum(on_grid(np.asarray(book.legs.expiry)[leaders]), SOONEST)
        density = Density(settings.steps, _LEAST_YEARS * settings.steps)
        grid = TimeGrid.through(model.dynamics(plan.scheme), expiries, expiries, density, _STEPS_IN_A_BLOCK)
        assert grid.bridge is not None
        grid = grid._replace(bridge=grid.bridge.by_principal_components())
        blocks = np.searchsorted(grid.ends, expiries)
        deliveries = None
        if book.legs.payment is not None:
            deliveries = np.array(grid.ends)
            deliveries[blocks] = np.asarray(book.legs.payment)[leaders]
        resolved = grid.resolving(model.undated(), plan.scheme, np.inf, refinement=1)._replace(tilt=None)
        return cls(plan, with_base(book.legs, model), layout, resolved, deliveries, blocks, grid.traced_capacity)

    def finer(self, refinement: int = 2) -> Self:
        """With so many times the steps."""
        return dataclasses.replace(self, grid=self.grid._replace(steps=refinement * self.grid.steps))

    @property
    def steps(self) -> int:
        return int(self.grid.steps.sum())

    def log_moneyness(self, model: Model) -> Array:
        return unit_and_log_moneyness(model, self.legs)[1]

    def refined_values(self, model: Model, effort: Effort) -> tuple[LegValues, Estimate]:
        """With every bias in their errors, and with the estimate for each leg."""
        unit, x = unit_and_log_moneyness(model, self.legs)
        scales = tolerance_scales(Payoff.OPTION, 0, self.legs, model.spot_or_one)
        intrinsic = intrinsic_values(self.legs, x)

        def as_means(sums: Sums) -> Means[Array]:
            time_values = self._time_values(model, sums)
            tail = self._tail(sums, abs(unit), x)
            return Means(unit[None] * (time_values + intrinsic[None]), None, tail, time_values)

        def experiment(refinement: int) -> Experiment[Sums, Array]:
            task = self.finer(refinement)._task(model)
            payments = scales * (self.legs.expiry > 0)
            return Experiment(task, as_means, scales, payments, self.capacity, least_runs=_RUNS, chunk=_CHUNK)

        outcome = effort.refined(experiment)
        limit = np.inf if effort.tolerance is None else effort.tolerance * scales
        return leg_values(
            model, self.legs, outcome.fine.details.mean(0), outcome.estimate.error, limit
        ), outcome.estimate

    def samples(self, model: Model, key: int, paths: int) -> Array:
        """Time values on the steps as they are, of shape (runs, legs)."""
        task = self._task(model)
        return self._time_values(model, run_means(task, Runs.of(task.simulation, key, paths, _RUNS, _CHUNK)))

    def closest_sample(self, model: Model, key: int, paths: int) -> Array:
        """As one run, which is the closest for the paths, but tells nothing of its error."""
        return self._time_values(model, _in_one_run(self._task(model), key, paths, _CHUNK))

    def values(self, model: Model, samples: Array) -> LegValues:
        """Their means, with standard errors alone."""
        error = standard_error(samples) if len(samples) > 1 else 0 * samples[0]
        return leg_values(model, self.legs, samples.mean(0), error * abs(unit_and_log_moneyness(model, self.legs)[0]))

    def leverage_jacobian(self, model: Model, key: int, paths: int) -> Jacobian:
        """With a row for each leg."""
        task = self._task(model)
        found = _in_one_run(_LeverageJacobianTask(*task), key, paths, _GRADIENT_CHUNK)
        sums, change = jax.tree.map(lambda each: each[0], found)

        def share_and_change(part: Array, whole: Array, part_change: Array, whole_change: Array) -> tuple[Array, Array]:
            share = part / whole[:, None]
            return share, (part_change - share[..., None] * whole_change[:, None]) / whole[:, None, None]

        _, asset_change = share_and_change(sums.asset_if_exercised, sums.asset, change.asset_if_exercised, change.asset)
        cash, cash_change = share_and_change(sums.cash_if_exercised, sums.cash, change.cash_if_exercised, change.cash)
        sign = np.where(task.log_moneyness >= 0, 1.0, -1.0)
        strike = np.exp(task.log_moneyness)
        in_rows = Jacobian(sign[..., None] * (asset_change - strike[..., None] * cash_change), -sign * strike * cash)
        return Jacobian._make(field.reshape(-1, *field.shape[2:])[self.layout.places] for field in in_rows)

    def model_gradient(self, model: Model, key: int, paths: int, amounts: np.ndarray) -> dict[str, Array]:
        """Of the sum of the legs' time values with these amounts, at fixed moneyness."""
        in_rows = np.zeros(self.layout.legs[0].shape)
        in_rows.flat[self.layout.places] = amounts
        simulation, *others = self._task(model)
        task = _ModelGradientTask._make([simulation.with_plan(capacity=int(self.grid.steps.max())), *others, in_rows])
        return {name: slope[0] for name, slope in _in_one_run(task, key, paths, _CHUNK).items()}

    def _task(self, model: Model) -> SurfaceTask:
        rows = self.log_moneyness(model)[self.layout.legs[0]]
        return SurfaceTask(Simulation(self.plan, model.undated(), self.grid), self.deliveries, self.blocks, rows)

    def _time_values(self, model: Model, sums: Sums) -> Array:
        """Of shape (runs, legs)."""
        in_rows = sums.time_values(self.log_moneyness(model)[self.layout.legs[0]][None])
        return in_rows.reshape(len(in_rows), -1)[:, self.layout.places] * (np.asarray(self.legs.expiry) > 0)[None]

    def _tail(self, sums: Sums, unit: Array, log_moneyness: Array) -> Tail:
        """Dividing by the index's mean spreads its shortfall evenly, though it all belongs above the strike."""
        xp = namespace(sums, unit)
        excess = (sums.asset - 1)[:, self.layout.places // self.layout.legs.shape[-1]]
        share = sums.asset_if_exercised.reshape(len(excess), -1)[:, self.layout.places]
        share_below = xp.where(log_moneyness[None] >= 0, 1 - share, share)
        is_large = abs(excess.mean(0, keepdims=True)) > _STEPS_DRIFT
        tail = Tail(is_large * excess, unit[None] * share_below)
        return without_gradient(tail)


def _in_one_run(task: Task[Result], key: int, paths: int, chunk: int) -> Result:
    """With a first axis of length 1. Paths that are not a power of 2 take a second scrambling."""
    found = run_means(task, Runs.of(task.simulation, key, paths, 1, chunk))
    return jax.tree.map(lambda each: each.mean(0, keepdims=True), found)
