"""Contracts in tiles that share their paths, over independent scramblings, with errors from the scatter among those."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.simulation import normals
from jaxpricer.engines.simulation.contracts.chunk import Controls, Means, value_chunk
from jaxpricer.engines.simulation.contracts.exercise import Rule, fit_rule, record_chunk
from jaxpricer.engines.simulation.contracts.grid import SOONEST, Grid
from jaxpricer.engines.simulation.contracts.walk import Plan, Tile, as_simulated, dynamics_of
from jaxpricer.engines.simulation.derivatives import differentiable_once
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.sharing import over_keys, scrambling_keys
from jaxpricer.models import Model
from jaxpricer.products import European
from jaxpricer.products.contract import Contract
from jaxpricer.runtime import Kernel

Result = TypeVar("Result")
Progress = Callable[[str], None]

_CHUNK = 2048
_LEAST_SCRAMBLINGS = 32
_REGRESSION_CHUNKS = 8
MOST_PATHS = 2**25
_TILE_SIZES = (1, 4, 16)
_WIDEST_EXPIRIES = 2.0  # the ratio between a tile's last and its first
_MOST_DATES_SHARED = 3  # times those of a tile's longest trade
_LEAST_STEPS = 64  # to any expiry
_LEAST_WATCHED_STEPS = 256
_CHUNKS_AT_ONCE = 64
_REGRESSION_STREAM = 2**31


class Estimates(NamedTuple):
    """For each trade, and a unit of notional."""

    value: Array
    error: Array
    step_bias: Array
    """The change from steps twice as long; 0 if that is within twice its own error. NaN in a traced call."""


class Deals(NamedTuple):
    """Flat trades."""

    contracts: Contract
    dates: np.ndarray

    def take(self, rows: np.ndarray) -> "Deals":
        dates = self.dates[rows]
        needed = max((np.diff(dates) > 0).sum(1), default=0) + 1
        return Deals(jax.tree.map(lambda leaf: leaf[rows], self.contracts), dates[:, :needed])


@dataclasses.dataclass(frozen=True)
class Simulator:
    model: Model
    settings: MonteCarlo
    progress: Progress

    @property
    def plan(self) -> Plan:
        return Plan(self.settings.scheme)

    @property
    def chunk_size(self) -> int:
        return max(min(_CHUNK, 2 ** int(math.log2(self.settings.paths / _LEAST_SCRAMBLINGS))), 2)

    @property
    def chunks(self) -> range:
        return range(math.ceil(self.settings.paths / self.chunk_size))

    def tile(self, deals: Deals, chunk_size: int | None = None) -> Tile:
        model = as_simulated(self.model, deals.contracts)
        knots = knots_of(model)
        dynamics = dynamics_of(model, self.plan)
        watches = deals.contracts.watches_steps()
        longest_step = max(deals.dates[:, -1].min(), SOONEST) / (_LEAST_WATCHED_STEPS if watches else _LEAST_STEPS)
        steps_a_year = float(self.settings.steps)
        if not is_traced(model):
            steps_a_year = max(steps_a_year, float(np.max(dynamics.least_steps(np.append(knots, np.inf)))))  # type: ignore[arg-type]
        grid = Grid.of(deals.dates, knots, min(longest_step, 1 / steps_a_year), deals.contracts.is_continuous)
        points = normals.sobol_points(len(grid.bridge.to_anchors) * dynamics.normals, chunk_size or self.chunk_size)
        return Tile(deals.contracts, grid, points)  # type: ignore[arg-type]

    def each_chunk(
        self, function: Kernel[..., Result], arguments: tuple[object, ...], chunks: Sequence[int]
    ) -> list[Result]:
        results = []
        for first in range(0, len(chunks), _CHUNKS_AT_ONCE):
            results += over_keys(function, arguments, self.settings.key, chunks[first : first + _CHUNKS_AT_ONCE])
            if len(chunks) > _CHUNKS_AT_ONCE:
                self.progress(f"{len(results) * self.chunk_size:,} of {len(chunks) * self.chunk_size:,} paths")
        return results

    def rules(self, deals: Deals, tile: Tile, model: Model | None = None) -> Rule | None:
        """For each trade, or None if there is nothing to decide."""
        model = as_simulated(self.model if model is None else model, deals.contracts)
        if not deals.contracts.may_be_exercised():
            return None
        if traced := is_traced(model, tile, self.settings.key):
            model, tile = lax.stop_gradient((model, tile))
        tile = tile._replace(points=normals.sobol_points(len(tile.points), _CHUNK))  # type: ignore[arg-type]
        chunks = range(_REGRESSION_STREAM, _REGRESSION_STREAM + _REGRESSION_CHUNKS)
        rules = []
        for trade in range(len(deals.dates)):
            self.progress("finding when to exercise")
            row = slice(trade, trade + 1)
            grid = tile.grid._replace(places=tile.grid.places[row], numbers=tile.grid.numbers[:, row])
            arguments = (
                self.plan,
                model,
                Tile(jax.tree.map(lambda leaf, row=row: leaf[row], tile.contracts), grid, tile.points),
            )
            if traced:
                stacked = lax.map(
                    functools.partial(record_chunk, *arguments), scrambling_keys(self.settings.key, np.array(chunks))
                )
                records = [jax.tree.map(lambda field: lax.collapse(jnp.moveaxis(field, 0, -2), -2), stacked)]
            else:
                records = self.each_chunk(record_chunk, arguments, chunks)
            rules.append(fit_rule(records, 1.0 if deals.contracts.holder_exercises else -1.0))
        return jax.tree.map(lambda *each: namespace(each).stack(each), *rules)

    def estimates(
        self, deals: Deals, limits: np.ndarray | None, control_prices: Callable[[European], Values]
    ) -> Estimates:
        """`limits` are the standard errors to reach, if any."""
        parts = []
        order = []
        for rows in _tiles(deals.dates):
            order += rows.tolist()
            some = deals.take(rows)
            tile = self.tile(some)
            rules = self.rules(some, tile)
            size = next(size for size in _TILE_SIZES if size >= len(rows))
            repeated = np.minimum(np.arange(size), len(rows) - 1)
            if is_traced(self.model, some, self.settings.key):
                found = self._traced(tile, rules)
            else:
                self.progress(f"simulating {len(order):,} of {len(deals.dates):,} trades")
                some = some.take(repeated)
                rules = jax.tree.map(lambda field, rows=repeated: field[rows], rules)
                own_limits = None if limits is None else limits[rows][repeated]
                found = self._eager(some, rules, own_limits, control_prices)
            parts.append(Estimates._make(field[: len(rows)] for field in found))
        return jax.tree.map(lambda *each: namespace(each).concatenate(each)[np.argsort(order)], *parts)

    def _traced(self, tile: Tile, rules: Rule | None) -> Estimates:
        model, tile = differentiable_once((as_simulated(self.model, tile.contracts), tile))
        values = _over_chunks(self.plan, model, tile, rules, scrambling_keys(self.settings.key, np.array(self.chunks)))
        error = lax.stop_gradient(values).std(0, ddof=1) / math.sqrt(len(values))
        return Estimates(values.mean(0), error, error * np.nan)

    def _eager(
        self, deals: Deals, rules: Rule | None, limits: np.ndarray | None, control_prices: Callable[[European], Values]
    ) -> Estimates:
        tile = self.tile(deals)
        model = as_simulated(self.model, deals.contracts)
        controls, true_controls = _controls(deals, control_prices)

        def means(plan: Plan, chunks: range) -> np.ndarray:
            found: list[Means] = self.each_chunk(value_chunk, (plan, model, tile, rules, controls), chunks)
            return np.array(found)

        found = means(self.plan, self.chunks)
        value, error, slope = _controlled(found, true_controls)
        while limits is not None and (error > limits).any():
            wanted = len(found) * 1.2 * (error / limits) ** 2
            wanted = wanted[wanted * self.chunk_size <= MOST_PATHS]
            if not (wanted > 1.2 * len(found)).any():
                break
            found = np.concatenate([found, means(self.plan, range(len(found), math.ceil(wanted.max())))])
            value, error, slope = _controlled(found, true_controls)

        half = range(max(len(found) // 2, 2))
        changes = means(dataclasses.replace(self.plan, stride=2), half) - found[: len(half)]
        change = changes[:, 0] - slope[None] * changes[:, 1]
        is_clear = abs(change.mean(0)) > 2 * change.std(0, ddof=1) / math.sqrt(len(half))
        return Estimates._make([value, error, np.where(is_clear, change.mean(0), 0.0)])


def _over_chunks(plan: Plan, model: Model, tile: Tile, rules: Rule | None, keys: Array) -> Array:
    """A row for each chunk. Reverse mode takes the chunks again one at a time, so its memory does not grow either."""
    return lax.map(jax.checkpoint(lambda key: value_chunk(plan, model, tile, rules, None, key).value), keys)  # type: ignore[arg-type]


def _tiles(dates: np.ndarray) -> Iterator[np.ndarray]:
    """Trades of near expiries, as long as their dates are mostly the same."""
    rows: list[int] = []
    for row in np.argsort(dates[:, -1], kind="stable").tolist():
        if rows:
            together = dates[[*rows, row]]
            most = max(_MOST_DATES_SHARED * (np.diff(together) > 0).sum(1).max() // 2, _TILE_SIZES[-1])
            is_far = dates[row, -1] > _WIDEST_EXPIRIES * dates[rows[0], -1]
            if is_far or len(rows) == _TILE_SIZES[-1] or len(np.unique(together.round(9))) > most:
                yield np.array(rows)
                rows = []
        rows.append(row)
    yield np.array(rows)


def _controls(deals: Deals, prices_of: Callable[[European], Values]) -> tuple[Controls | None, np.ndarray]:
    """With each trade's true value of them, which is NaN if it has none."""
    options = deals.contracts.control()
    if options is None:
        return None, np.full(len(deals.dates), np.nan)
    is_new = np.diff(deals.dates, prepend=-1.0) > 0
    strike, is_call, amount = (
        np.broadcast_to(field, is_new.shape) for field in (options.strike, options.is_call, options.notional)
    )
    amount = amount * is_new
    is_held = amount != 0
    prices = np.zeros(amount.shape)
    if is_held.any():
        prices[is_held] = prices_of(
            European(strike=strike[is_held], expiry=deals.dates[is_held], is_call=is_call[is_held])
        )
    return Controls._make([strike, np.where(is_call, 1.0, -1.0), amount]), (amount * prices).sum(1)


def _controlled(means: np.ndarray, true_controls: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The line through the scramblings' values and controls, read at the true control: its value, error and slope."""
    count = len(means)
    value, control = means.mean(0)
    values, controls = (means - means.mean(0, keepdims=True)).swapaxes(0, 1)
    spread = (controls**2).sum(0)
    miss = true_controls - control
    # A control that few paths reach, or whose own steps' bias is large, would do harm.
    is_useful = (count > 4) & (abs(miss) < 3 * np.sqrt(spread / count))
    spread = np.where(is_useful, spread, 1.0)
    miss = np.where(is_useful, miss, 0.0)
    slope = np.where(is_useful, (values * controls).sum(0) / spread, 0.0)
    variance = ((values - slope[None] * controls) ** 2).sum(0) / (count - 1 - is_useful)
    return value + slope * miss, np.sqrt(variance * (1 / count + miss**2 / spread)), slope
