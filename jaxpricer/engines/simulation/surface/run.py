"""A book of calls and puts as one surface, over independent scramblings of long runs of Sobol points."""

import dataclasses
import functools
import math
from typing import ClassVar, Self, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of
from jaxpricer.core.status import Status
from jaxpricer.core.types import is_traced, namespace, nan_where
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.simulation.brownian import Bridge, block_ends
from jaxpricer.engines.simulation.contracts.grid import SOONEST
from jaxpricer.engines.simulation.contracts.walk import Plan, dynamics_of
from jaxpricer.engines.simulation.derivatives import differentiable_once
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.sharing import over_keys, scrambling_keys, shared
from jaxpricer.engines.simulation.surface.chunk import Paths, Surface, sum_run
from jaxpricer.engines.simulation.surface.slopes import Slopes, leverage_slopes, model_slopes
from jaxpricer.engines.tiling import Layout, TileSizes, arrange
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.products import Legs, Payoff
from jaxpricer.runtime import Kernel

Result = TypeVar("Result")

_CHUNK = 1024
_RUNS = 16
_SLOPE_CHUNK = 128  # each path carries a derivative for each of the leverage's values
_SLOPE_RUNS = 4
_STEPS_IN_A_BLOCK = 4
_LEAST_YEARS = 3.0  # an earlier expiry is reached in as many steps as this one
_ROWS = TileSizes(row_cost=8, widths=(8, 16, 64, 256), most_rows=2**30)


def is_surface(model: Model, book: Book) -> bool:
    """Whether its legs are all options on the index's forward, with concrete dates."""
    legs = book.legs
    if not model.is_levered or book.is_empty or book.payoff is not Payoff.OPTION or book.tilt or legs.has_two_dates:
        return False
    return not is_traced(legs.expiry, legs.payment)


@dataclasses.dataclass(frozen=True)
class SurfaceRun:
    """It serves any model of the structure for which it was made. All but `values` is eager."""

    LEAST_PATHS: ClassVar[int] = _CHUNK * _RUNS
    LEAST_SLOPE_PATHS: ClassVar[int] = _SLOPE_CHUNK * _SLOPE_RUNS
    """Fewer come in smaller chunks, which compile again."""

    plan: Plan
    legs: Legs
    """Flat."""
    layout: Layout
    surface: Surface
    dimensions: int

    @classmethod
    def of(cls, model: Model, book: Book, settings: MonteCarlo) -> Self:
        assert isinstance(model, Hybrid)
        plan = Plan(settings.scheme)
        dynamics = dynamics_of(model, plan)
        layout = arrange(book.date_groups, _ROWS)
        leaders = layout.legs[0, :, 0]
        expiries = np.maximum(np.asarray(book.legs.expiry)[leaders], SOONEST)
        knots = knots_of(model)
        stops = np.union1d(expiries, knots[knots < expiries.max()])
        ordered = np.sort(expiries)
        steps_a_year = settings.steps * np.maximum(_LEAST_YEARS / ordered[np.searchsorted(ordered, stops)], 1)
        if not is_traced(model):
            steps_a_year = np.maximum(steps_a_year, dynamics.least_steps(stops))  # type: ignore[arg-type]
        ends = block_ends(stops, _STEPS_IN_A_BLOCK / steps_a_year)
        blocks = np.searchsorted(ends, expiries)
        deliveries = None
        if book.legs.payment is not None:
            deliveries = ends.copy()
            deliveries[blocks] = np.asarray(book.legs.payment)[leaders]
        bridge = Bridge.of(ends, _STEPS_IN_A_BLOCK).by_principal_components()
        surface = Surface(ends, deliveries, bridge, blocks)
        return cls(plan, book.legs, layout, surface, len(bridge.to_anchors) * dynamics.normals)

    def finer(self) -> Self:
        """With twice the steps."""
        ends = self.surface.ends
        bridge = Bridge.of(ends, 2 * self.surface.bridge.pull.shape[1]).by_principal_components()
        return dataclasses.replace(self, surface=self.surface._replace(bridge=bridge))

    @property
    def steps(self) -> int:
        return self.surface.bridge.pull.size

    def log_moneyness(self, model: Model) -> Array:
        return _in_black_terms(model, self.legs)[1]

    def values(self, model: Model, key: int | Array, paths: int) -> LegValues:
        """With standard errors, from independent scramblings."""
        (run,) = Paths.in_runs(self.dimensions, 1, paths / _RUNS, _CHUNK)
        arguments = *self._arguments(model), run
        if is_traced(arguments, key):
            keys = scrambling_keys(key, np.arange(_RUNS))
            sums = lax.map(functools.partial(sum_run.function, *differentiable_once(arguments)), keys)  # type: ignore[arg-type]
        else:
            found = over_keys(sum_run, arguments, key, range(_RUNS))
            sums = jax.tree.map(lambda *each: np.stack(each), *found)
        samples = sums.time_values(self._rows(model)[None]).reshape(_RUNS, -1)[:, self.layout.places]
        return self._as_legs(model, samples.mean(0), samples.std(0, ddof=1) / math.sqrt(_RUNS))

    def closest_values(self, model: Model, key: int, paths: int) -> LegValues:
        """From one scrambling, which is the closest for the paths, but tells nothing of its error."""
        sums = self._mean_of_runs(sum_run, model, key, Paths.in_runs(self.dimensions, _RUNS, paths / _RUNS, _CHUNK))
        time_values = sums.time_values(self._rows(model)).reshape(-1)[self.layout.places]
        return self._as_legs(model, time_values, 0 * time_values)

    def leverage_slopes(self, model: Model, key: int, paths: int) -> Slopes:
        """For each leg."""
        runs = Paths.in_runs(self.dimensions, _SLOPE_RUNS, paths / _SLOPE_RUNS, _SLOPE_CHUNK)
        found = self._mean_of_runs(leverage_slopes, model, key, runs)
        return Slopes._make(field.reshape(-1, *field.shape[2:])[self.layout.places] for field in found)

    def model_slopes(self, model: Model, key: int, paths: int, amounts: np.ndarray) -> Model:
        """Of the sum of the legs' time values with these amounts, at fixed moneyness."""
        in_rows = np.zeros(self.layout.legs[0].shape)
        in_rows.flat[self.layout.places] = amounts
        runs = Paths.in_runs(self.dimensions, _SLOPE_RUNS, paths / _SLOPE_RUNS, _CHUNK)
        leaves = self._mean_of_runs(model_slopes, model, key, runs, in_rows)
        return jax.tree.unflatten(jax.tree.structure(model.undated()), leaves)

    def _rows(self, model: Model) -> Array:
        return self.log_moneyness(model)[self.layout.legs[0]]

    def _arguments(self, model: Model) -> tuple[object, ...]:
        return self.plan, model.undated(), self.surface, self._rows(model)

    def _mean_of_runs(
        self, function: Kernel[..., Result], model: Model, key: int, runs: list[Paths], *more: object
    ) -> Result:
        arguments = self._arguments(model)
        scrambling = np.asarray(scrambling_keys(key, np.arange(_RUNS)))[0]
        found = shared(function, [(*arguments, run, *more, scrambling) for run in runs])
        return jax.tree.map(lambda *each: np.mean(each, 0), *found)

    def _as_legs(self, model: Model, time_value: Array, error: Array) -> LegValues:
        unit, x = _in_black_terms(model, self.legs)
        xp = namespace(time_value, unit)
        is_open = np.asarray(self.legs.expiry) > 0
        time_value = xp.maximum(time_value, 0) * is_open
        value = unit * (time_value + xp.maximum(-self.legs.sign * xp.expm1(x), 0))
        status = xp.where(xp.isfinite(value + error), Status.OK.value, Status.INACCURATE.value)
        status = xp.where(model.is_valid(), status, Status.INVALID_MODEL.value).astype(np.int8)
        value *= nan_where(status != Status.OK.value)
        return LegValues(value, error * abs(unit) * is_open, status, unit, x, time_value)


def _in_black_terms(model: Model, legs: Legs) -> tuple[Array, Array]:
    """Each leg's unit and log moneyness."""
    xp = namespace(model, legs)
    paid = legs.expiry if legs.payment is None else legs.payment
    log_growth = model.log_growth(paid) - (0.0 if legs.spot_date is None else model.log_growth(legs.spot_date))
    forward = xp.exp(log_growth) * (1.0 if legs.base is None else model.spot / legs.base)
    unit = legs.weight * xp.exp(model.domestic.log_discount(paid)) * forward
    return unit, xp.log(xp.maximum(legs.strike, 1e-300) / forward)
