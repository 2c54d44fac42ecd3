"""A book of calls and puts as one surface, over independent scramblings of long runs of Sobol points."""

import dataclasses
import functools
import math
from typing import ClassVar, Self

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
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.sharing import over_keys, scrambling_keys
from jaxpricer.engines.simulation.surface.chunk import Paths, Surface, sum_scrambling
from jaxpricer.engines.simulation.surface.slopes import Slopes, leverage_slopes, model_slopes
from jaxpricer.engines.tiling import Layout, TileSizes, arrange
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.products import Legs, Payoff
from jaxpricer.runtime import kernel

_CHUNK = 1024
_SCRAMBLINGS = 16
_SLOPE_CHUNK = 128  # each path carries a derivative for each of the leverage's values
_SLOPE_SCRAMBLINGS = 4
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
    """It serves any model of the structure for which it was made."""

    LEAST_PATHS: ClassVar[int] = _CHUNK * _SCRAMBLINGS
    LEAST_SLOPE_PATHS: ClassVar[int] = _SLOPE_CHUNK * _SLOPE_SCRAMBLINGS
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

    def _arguments(self, model: Model, paths: float, chunk_size: int) -> tuple[object, ...]:
        """For one scrambling."""
        rows = self.log_moneyness(model)[self.layout.legs[0]]
        return self.plan, model.undated(), self.surface, rows, Paths.of(self.dimensions, paths, chunk_size)

    def values(self, model: Model, key: int | Array, paths: int) -> LegValues:
        unit, x = _in_black_terms(model, self.legs)
        arguments = self._arguments(model, paths / _SCRAMBLINGS, _CHUNK)
        if is_traced(arguments, key):
            keys = scrambling_keys(key, np.arange(_SCRAMBLINGS))
            by_scrambling = lax.map(functools.partial(_time_values.function, *arguments), keys)  # type: ignore[arg-type]
        else:
            by_scrambling = np.array(over_keys(_time_values, arguments, key, range(_SCRAMBLINGS)))  # type: ignore[assignment]
        xp = namespace(by_scrambling, unit)
        samples = by_scrambling.reshape(_SCRAMBLINGS, -1)[:, self.layout.places]
        time_value = xp.maximum(samples.mean(0), 0) * (np.asarray(self.legs.expiry) > 0)
        error = samples.std(0, ddof=1) / math.sqrt(_SCRAMBLINGS) * abs(unit)
        value = unit * (time_value + xp.maximum(-self.legs.sign * xp.expm1(x), 0))
        status = xp.where(xp.isfinite(value + error), Status.OK.value, Status.INACCURATE.value)
        status = xp.where(model.is_valid(), status, Status.INVALID_MODEL.value).astype(np.int8)
        return LegValues(value * nan_where(status != Status.OK.value), error, status, unit, x, time_value)

    def leverage_slopes(self, model: Model, key: int, paths: int) -> Slopes:
        """For each leg. It is eager, as is `model_slopes`."""
        arguments = self._arguments(model, paths / _SLOPE_SCRAMBLINGS, _SLOPE_CHUNK)
        found = over_keys(leverage_slopes, arguments, key, range(_SLOPE_SCRAMBLINGS))
        means = (np.mean(field, 0) for field in zip(*found, strict=True))
        return Slopes._make(mean.reshape(-1, *mean.shape[2:])[self.layout.places] for mean in means)

    def model_slopes(self, model: Model, key: int, paths: int, amounts: np.ndarray) -> Model:
        """Of the sum of the legs' time values with these amounts, at fixed moneyness."""
        in_rows = np.zeros(self.layout.legs[0].shape)
        in_rows.flat[self.layout.places] = amounts
        arguments = *self._arguments(model, paths / _SLOPE_SCRAMBLINGS, _CHUNK), in_rows
        found = over_keys(model_slopes, arguments, key, range(_SLOPE_SCRAMBLINGS))
        means = [np.mean(leaf, 0) for leaf in zip(*found, strict=True)]
        return jax.tree.unflatten(jax.tree.structure(model.undated()), means)


def _in_black_terms(model: Model, legs: Legs) -> tuple[Array, Array]:
    """Each leg's unit and log moneyness."""
    xp = namespace(model, legs)
    paid = legs.expiry if legs.payment is None else legs.payment
    log_growth = model.log_growth(paid) - (0.0 if legs.spot_date is None else model.log_growth(legs.spot_date))
    forward = xp.exp(log_growth) * (1.0 if legs.base is None else model.spot / legs.base)
    unit = legs.weight * xp.exp(model.domestic.log_discount(paid)) * forward
    return unit, xp.log(xp.maximum(legs.strike, 1e-300) / forward)


@kernel()
def _time_values(plan: Plan, model: Hybrid, surface: Surface, x: Array, paths: Paths, key: Array) -> Array:
    return sum_scrambling(plan, model, surface, x, paths, key).time_values(x)
