"""The free parameters, their bounds and penalties, and the coordinates in which the optimiser moves."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer import Model, parameters
from jaxpricer.core import InputError, Role
from jaxpricer.models import Parameter, describe_parameters, resolve_names, with_unchecked_parameters

_ON_BOUND = 1e-9
_LEAST_PIVOT = 1e-6


class Space(NamedTuple):
    """A parameter is `unit * sinh` of its coordinate, so that one step changes a large one by a factor."""

    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, model: Model, free: list[Parameter], bounds: Mapping[str, tuple[float, float]]) -> Self:
        """The bounds that fields declare stretch to hold the start. Given ones do not."""
        given = {name: limits for prefix, limits in bounds.items() for name in matching(model, [prefix]).names}
        rows = []
        previous = math.nan, math.nan
        for name, value, allowed, role, search, _ in free:
            low, high = given.get(name, (min(search.low, float(value)), max(search.high, float(value))))
            low = max(low, allowed.low + 1e-12 if allowed.excludes_low else allowed.low)
            high = min(high, allowed.high)
            if not low <= high:
                raise InputError(f"the bounds of {name} are {given[name]}, but must be in order, and {allowed}")
            if role is Role.SKEW and not moves_correlations(free):
                low = _furthest_valid(model, name, low, previous[0])
                high = _furthest_valid(model, name, high, previous[1])
                previous = low, high
            rows.append((search.unit, low, high))
        return cls(*np.array(rows, float).T)

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self.unit)

    def point_of(self, model: Model, names: list[str]) -> np.ndarray:
        """The coordinates of a model's own values, brought within the bounds."""
        model, names = resolve_names(model, names)
        values = parameters(model)
        return self.coordinates(np.clip([values[name] for name in names], self.low, self.high))

    def clip(self, point: np.ndarray) -> np.ndarray:
        return np.clip(point, self.coordinates(self.low), self.coordinates(self.high))

    def values(self, point: np.ndarray) -> np.ndarray:
        """Exactly its bound, for a parameter that is on one."""
        at_low = point <= self.coordinates(self.low) + _ON_BOUND
        return np.where(self.on_bounds(point), np.where(at_low, self.low, self.high), self.unit * np.sinh(point))

    def traced_values(self, point: Array) -> Array:
        """Kept within the bounds against rounding, in a way that has no part in the derivative."""
        values = jnp.sinh(point) * self.unit
        return values + jax.lax.stop_gradient(jnp.clip(values, self.low, self.high) - values)

    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Of each parameter in its coordinate."""
        return self.unit * np.cosh(point)

    def on_bounds(self, point: np.ndarray) -> np.ndarray:
        return (point <= self.coordinates(self.low) + _ON_BOUND) | (point >= self.coordinates(self.high) - _ON_BOUND)


class Matches(NamedTuple):
    model: Model
    """With any named correlation or scale that it only implied."""
    names: list[str]


def matching(model: Model, prefixes: Iterable[str]) -> Matches:
    """The parameters with these names, or under them: `volatility` stands for all of its own."""
    found: list[str] = []
    for prefix in [prefixes] if isinstance(prefixes, str) else prefixes:
        names = [name for name in parameters(model) if name.startswith(f"{prefix}.")]
        if not names:
            model, names = resolve_names(model, [prefix])
        found += names
    return Matches(model, list(dict.fromkeys(found)))


def moves_correlations(free: Iterable[Parameter]) -> bool:
    """Whether correlations are free that bounds alone cannot keep valid, as they can the volatility's rho."""
    return any(parameter.role in (Role.CORRELATION, Role.VOL_RATE_CORRELATION) for parameter in free)


def is_correlation(parameter: Parameter) -> bool:
    return parameter.role is Role.SKEW or moves_correlations([parameter])


def _furthest_valid(model: Model, name: str, limit: float, likely: float) -> float:
    """How far towards `limit` a correlation may go while the others stay. The pieces of one often share that."""

    def margin(value: float) -> float:
        moved = with_unchecked_parameters(model, {name: np.float64(value)})
        return float(np.min(moved.correlation_pivots())) - _LEAST_PIVOT

    if margin(limit) > 0:
        return limit
    if abs(margin(likely)) < _ON_BOUND and likely * limit > 0:
        return likely
    from scipy.optimize import brentq

    start = float(describe_parameters(model)[name].value)
    return brentq(margin, start, limit, xtol=1e-12) if margin(start) > 0 else start


class Penalty(NamedTuple):
    """Extra residuals `matrix @ point - target`, in volatility points."""

    matrix: np.ndarray
    target: np.ndarray

    @classmethod
    def of(cls, free: list[Parameter], prior: np.ndarray, smoothness: float, pull: float) -> Self:
        """Each is the error, in bp, that a typical step between neighbours, or move from the prior, is worth."""
        identity = np.eye(len(free))
        neighbours = [
            identity[n + 1] - identity[n]
            for n, (first, second) in enumerate(itertools.pairwise(free))
            if first.series == second.series and first.role is not Role.CURVE
        ]
        steps = np.reshape(neighbours, (-1, len(free))) * smoothness / 100 / np.sqrt(max(len(neighbours), 1))
        # The real curve follows the swap rates from which it is stripped, not yesterday's.
        is_pulled = np.array([parameter.series != "foreign.zc_swap_rates" for parameter in free])
        moves = identity * is_pulled[:, None] * pull / 100 / np.sqrt(len(free))
        return cls(np.vstack([steps, moves]), np.append(np.zeros(len(steps)), moves @ prior))
