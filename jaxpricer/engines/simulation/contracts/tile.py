"""Contracts that share their paths, as an experiment: their time grid, exercise policies and control variates."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.node import is_built_in
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.contract_book import take
from jaxpricer.engines.engine import Progress
from jaxpricer.engines.limits import MOST_ADDED_STEPS
from jaxpricer.engines.simulation.contracts.dates import MOST_MIXED, TILE_SIZES, instants, without_padding
from jaxpricer.engines.simulation.contracts.events import Timetable, as_simulated
from jaxpricer.engines.simulation.contracts.exercise import ExercisePolicy, fit_policy
from jaxpricer.engines.simulation.contracts.upper_bound import duality_gap
from jaxpricer.engines.simulation.contracts.valuation import ContractTask, Controls
from jaxpricer.engines.simulation.estimates import Experiment, Means
from jaxpricer.engines.simulation.gradient import Profile
from jaxpricer.engines.simulation.launches import CHUNK
from jaxpricer.engines.simulation.paths import Plan, Simulation
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.time_grid import SOONEST, Density, TimeGrid, on_grid, payouts_of
from jaxpricer.models import Model
from jaxpricer.models.model import after_time
from jaxpricer.products import Contract, European
from jaxpricer.products.contract import NEVER
from jaxpricer.products.log_returns import GeometricMean
from jaxpricer.runtime.padding import padded_size, with_last_repeated

_MOST_PATHS_TIMES_TRADES = 2**15  # which stay in a core's cache
_FEWEST_SWAP_DATES = 12
_STEPS_TO_AN_EXPIRY = 64
_WATCHED_STEPS_TO_AN_EXPIRY = 256
_MOST_STEPS_ON_INSTANTS = 2048  # each pair of them has a regression of its own


@dataclasses.dataclass(frozen=True)
class Tile:
    model: Model
    settings: MonteCarlo
    contracts: Contract
    """Flat."""
    dates: np.ndarray
    """With a row for each trade."""
    progress: Progress
    option_prices: Callable[[European], Values] | None = None
    mean_prices: Callable[[GeometricMean], Values | None] | None = None
    """These two are for control variates."""

    def rows(self, rows: np.ndarray) -> Self:
        return dataclasses.replace(self, contracts=take(self.contracts, rows), dates=without_padding(self.dates[rows]))

    def experiment(self, refinement: int, elapsed: float = 0.0) -> Experiment[Means[None], None]:
        """With `elapsed`, so much time has passed. An eager tile is padded to one of a few sizes."""
        count = len(self.dates)
        size = count if is_traced(self.model, self.contracts) else next(size for size in TILE_SIZES if size >= count)
        padded = np.minimum(np.arange(size), count - 1)
        simulation, timetable, capacity = self._on_a_grid(refinement, elapsed)
        policies = self._policies(simulation, timetable, stream=1)
        controls, true_controls = self._controls(timetable.blocks.shape[1])
        timetable, policies, controls = take((timetable, policies, controls), padded)
        gap: Values | float = 0.0
        if policies is not None:
            self.progress("bounding the value of exercise")
            gap = duality_gap(simulation, timetable, policies, self.settings.key)[:count]
        return Experiment(
            task=ContractTask(simulation, timetable, policies, controls),
            as_means=lambda means: jax.tree.map(lambda each: each[:, :count], means),
            scales=self._for_each_trade(self.contracts.scale(self.model.spot_or_one)),
            payments=self._for_each_trade(self.contracts._largest_payment(self.model.spot_or_one)),
            capacity=capacity,
            true_controls=true_controls,
            gap=gap,
            may_pay_unseen=True,
            chunk=min(CHUNK, _MOST_PATHS_TIMES_TRADES // size) if size in TILE_SIZES else CHUNK,
            most_added_steps=_MOST_STEPS_ON_INSTANTS if self.contracts.is_continuous else MOST_ADDED_STEPS,
            has_many_trades=count > MOST_MIXED,
        )

    def refitted(self, task: ContractTask, model: Model, stream: int) -> ContractTask:
        """With policies that are fitted on that model, and on that stream of random numbers."""
        simulation = task.simulation._replace(model=as_simulated(model, self.contracts))
        return task._replace(policies=self._policies(simulation, task.timetable, stream))

    def profile(self) -> Profile:
        """Of a tile of one trade."""
        contract = self.contracts
        dates = self.dates[0]
        lower, upper = contract.continuous_barriers() or (0.0, NEVER)
        spot = self.model.spot_or_one
        return Profile(
            dates=dates[dates > SOONEST] if dates[-1] > SOONEST else dates,
            needs_index=contract.needs_index,
            is_watched=self._is_watched(),
            barrier_distance=float(np.abs(np.hstack([spot - lower, upper - spot])).min()),
            may_be_exercised=contract.may_be_exercised(),
            kind=type(contract),
        )

    def _on_a_grid(self, refinement: int, elapsed: float) -> tuple[Simulation, Timetable, int]:
        """With the most steps in a block for which a traced model's derivatives have room."""
        if is_traced(self.settings.steps):
            raise InputError("the steps for a contract cannot be traced; keep the settings out of the arguments of jit")
        model = as_simulated(after_time(self.model, elapsed), self.contracts)
        plan = Plan(self.settings.scheme)
        dynamics = model.dynamics(plan.scheme)
        payouts = payouts_of(dynamics)
        moving = dates = on_grid(np.maximum(self.dates - elapsed, SOONEST))
        if self.contracts.is_continuous:
            moving = dates[:, -1]
            dates = instants(moving, payouts, self.settings.steps, refinement)
        density = Density(
            self.settings.steps, _WATCHED_STEPS_TO_AN_EXPIRY if self._is_watched() else _STEPS_TO_AN_EXPIRY
        )
        grid = TimeGrid.through(dynamics, np.unique(dates), dates[:, -1], density)
        fixed = np.concatenate([dynamics.knots, np.unique(dates[dates <= SOONEST])])
        grid = grid.with_mobility(np.unique(moving[moving > SOONEST]), fixed, payouts)._replace(elapsed=elapsed)
        resolved = grid.resolving(model, plan.scheme, self._barrier_width(), refinement)
        if self.contracts.is_continuous and refinement > 1:  # its blocks are already so many times shorter
            resolved = resolved._replace(steps=np.where(resolved.steps > 2 * refinement, resolved.steps, 2))

        blocks = np.searchsorted(grid.ends, dates)
        numbers = np.full((len(dates), len(grid.ends)), -1)
        for number in reversed(range(dates.shape[1])):
            numbers[np.arange(len(dates)), blocks[:, number]] = number
        blocks = with_last_repeated(blocks, self._padded_dates(dates.shape[1], len(grid.ends)), axis=1)
        return Simulation(plan, model, resolved), Timetable(self.contracts, blocks, numbers), grid.traced_capacity

    def _padded_dates(self, count: int, blocks: int) -> int:
        """A user's contract may count its dates, and a swaption's work grows with them."""
        if self.contracts.is_continuous or not is_built_in(self.contracts):
            return count
        return max(blocks, count) if self.contracts.needs_index else padded_size(count, 2, _FEWEST_SWAP_DATES)

    def _is_watched(self) -> bool:
        return bool(self.contracts._is_watched().any())

    def _barrier_width(self) -> Values | float:
        """In the index's log: the narrowest corridor, or twice the distance to the nearest barrier."""
        barriers = self.contracts.continuous_barriers()
        if barriers is None:
            return np.inf
        spot = self.model.spot_or_one
        if is_traced(barriers, spot):
            barriers, spot = jax.lax.stop_gradient((barriers, spot))
        xp = namespace(barriers, spot)
        below, above = (abs(xp.log(xp.maximum(level, 1 / NEVER) / spot)) for level in barriers)
        return xp.maximum(2 * xp.minimum(below, above).min(), 1e-6)

    def _policies(self, simulation: Simulation, timetable: Timetable, stream: int) -> ExercisePolicy | None:
        if not self.contracts.may_be_exercised():
            return None
        policies = []
        for row in range(len(self.dates)):
            self.progress("finding when to exercise")
            policies.append(fit_policy(simulation, take(timetable, slice(row, row + 1)), self.settings.key, stream))
        return jax.tree.map(lambda *each: namespace(each).stack(each), *policies)

    def _controls(self, date_count: int) -> tuple[Controls | None, Values | None]:
        """With each trade's true value of them. The dates that stand in for all come before a trade's own last."""
        if (found := self._mean_controls(date_count)) is not None:
            return found
        options = None if self.option_prices is None else self.contracts.control()
        if options is None or self.option_prices is None:
            return None, None
        dates = self.dates[:, -1:] if self.contracts.is_continuous else self.dates
        terms = [np.atleast_1d(field) for field in (options.strike, options.is_call, options.notional)]
        strike, is_call, amount = (np.broadcast_to(field[..., -dates.shape[1] :], dates.shape) for field in terms)
        amount = amount * (np.diff(dates, prepend=-1.0) > 0)
        is_held = amount != 0
        prices = np.zeros(amount.shape)
        if is_held.any():
            held = European(strike=strike[is_held], expiry=dates[is_held], is_call=is_call[is_held])
            prices[is_held] = self.option_prices(held)
        spare = date_count - dates.shape[1]
        padding = (0, 0), ((spare, 0) if self.contracts.is_continuous else (0, spare))
        controls = Controls(*(np.pad(field, padding) for field in (strike, np.where(is_call, 1.0, -1.0), amount)))
        return controls, (amount * prices).sum(1)

    def _mean_controls(self, date_count: int) -> tuple[Controls, Values] | None:
        options = None if self.mean_prices is None else self.contracts._mean_control()
        if options is None or self.mean_prices is None or (prices := self.mean_prices(options)) is None:
            return None
        is_date = np.pad(np.diff(self.dates, prepend=-1.0) > 0, ((0, 0), (0, date_count - self.dates.shape[1])))
        is_last = np.arange(date_count)[None] == is_date.sum(1)[:, None] - 1
        terms = options.strike[:, None] * is_last, options.sign[:, None] * is_last, 1.0 * is_last
        return Controls(*terms, weight=options.weight[:, None] * is_date), prices

    def _for_each_trade(self, values: Values | float) -> Values:
        return namespace(values).broadcast_to(values, (len(self.dates),))
