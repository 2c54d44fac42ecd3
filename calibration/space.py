"""The free parameters, their bounds and penalties, and the coordinates in which the optimiser moves."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpricer as jp
from jaxpricer import extension as ext

# Default bounds, and the size below which a parameter moves in steps rather than in ratios.
_DEFAULTS = {
    r"volatility\.v0": (1e-8, 4.0, 1e-5),
    r"volatility\.vol0": (1e-4, 2.0, 3e-3),
    r"volatility\.kappa": (0.0, 50.0, 0.1),
    r"volatility\.theta": (0.0, 4.0, 1e-3),
    r"volatility\.sigma": (0.0, 10.0, 0.02),
    r"volatility\.scale": (0.02, 50.0, 1e-2),
    r"jumps\.intensity": (0.0, 10.0, 0.02),
    r"jumps\.mean": (-6.0, 2.0, 0.2),
    r"jumps\.stdev": (1e-3, 3.0, 0.05),
    r"(forwards|libor)\.sigma": (1e-5, 2.0, 1e-3),
    r"[df]\d+\.sigma": (0.0, 0.1, 2e-3),
    r"[df]\d+\.mean_reversion": (-0.1, 5.0, 0.05),
    r"correlation\.|.*\.rho": (-0.99, 0.99, 0.7),
    r"domestic|foreign": (-np.inf, np.inf, 0.01),
    r"": (-np.inf, np.inf, 1.0),
}


class Space(NamedTuple):
    """A parameter is `unit * sinh(z)`, so that one step changes a large one by a factor."""

    unit: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def coordinates(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh(values / self.unit)

    def values(self, z: ext.Values) -> ext.Values:
        if isinstance(z, np.ndarray):
            values = self.unit * np.sinh(z)
            at_low, at_high = self.on_bounds(z)
            return np.where(at_low, self.low, np.where(at_high, self.high, values))
        return self.unit * jnp.sinh(z) + _rounding(self.unit * jnp.sinh(z), self.low, self.high)

    def on_bounds(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return z <= self.coordinates(self.low) + 1e-9, z >= self.coordinates(self.high) - 1e-9


def _rounding(values: ext.Values, low: ext.Values, high: ext.Values) -> ext.Values:
    """What keeps values within their bounds, with no part in the derivative."""
    return jax.lax.stop_gradient(jnp.clip(values, low, high) - values)


def matching(model: ext.Model, patterns: Iterable[str]) -> tuple[ext.Model, list[str]]:
    """The parameters with these names, or under them: `volatility` stands for all of its own."""
    found: list[str] = []
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        under = [name for name in jp.parameters(model) if name.startswith(f"{pattern}.")]
        if not under:
            model, under = ext.resolve(model, [pattern])
        found += under
    return model, list(dict.fromkeys(found))


def default_free(model: ext.Model, jumps: bool, term_structure: bool) -> list[str]:
    """The volatility's, but for one number that would only rescale the others."""
    names = jp.parameters(model)
    heads, redundant = ("volatility.", *["jumps."] * jumps), ["volatility.scale", "volatility.scale.values.0"]
    if isinstance(model, jp.MercurioMoreni):
        heads, redundant = (*heads, "forwards." if term_structure else "forwards.sigma"), ["volatility.v0"]
    return [name for name in names if name.startswith(heads) and name not in redundant]


def moves_matrix(model: ext.Model, names: Iterable[str]) -> bool:
    """Whether correlations are free that bounds alone cannot keep valid, as they can the volatility's rho."""
    return any(
        name.startswith("correlation") or (".rho" in name and not isinstance(model, jp.Hybrid)) for name in names
    )


def _furthest(model: ext.Model, name: str, limit: float) -> float:
    """How far towards `limit` a correlation may go while the others stay."""
    start = valid = float(jp.parameters(model)[name])
    for turn in range(30):
        trial = valid + (limit - start) * 0.5**turn
        if (ext.correlation_room(ext.replaced(model, {name: np.float64(trial)})) > 1e-6).all():
            valid = trial
            if not turn:
                return limit
    return valid


def space_of(model: ext.Model, names: list[str], bounds: Mapping[str, tuple[float, float]]) -> Space:
    """Default bounds stretch to hold the start. Given ones do not."""
    described, rows = ext.described(model), []
    given: dict[str, tuple[float, float]] = {}
    for pattern, limits in bounds.items():
        given |= dict.fromkeys(matching(model, [pattern])[1], limits)
    for name in names:
        value, allowed = described[name]
        low, high, unit = next(entry for pattern, entry in _DEFAULTS.items() if re.match(pattern, name))
        low, high = given.get(name, (min(low, value), max(high, value)))
        low, high = max(low, allowed.low + 1e-12 * allowed.excludes_low), min(high, allowed.high)
        if not low <= high:
            raise jp.InputError(f"the bounds of {name} are {given[name]}, but must be in order, and {allowed}")
        if name.startswith("volatility.rho") and not moves_matrix(model, names):
            low, high = (_furthest(model, name, limit) for limit in (low, high))
        rows.append((unit, low, high))
    return Space(*np.array(rows, float).T)


def penalties(names: list[str], prior: np.ndarray, smoothness: float, pull: float) -> tuple[np.ndarray, np.ndarray]:
    """A matrix and a target for `z`, whose residuals are in volatility points."""
    eye = np.eye(len(names))
    stems = [name.rpartition(".")[0] if re.match(r"(?!domestic|foreign).*\.\d+$", name) else name for name in names]
    steps = np.array([eye[n] - eye[n - 1] for n in range(1, len(names)) if stems[n] == stems[n - 1]]).reshape(
        -1, len(names)
    )
    moves = eye * ~np.char.startswith(names, "foreign.zc_swap_rates")[:, None] * pull / 100 / np.sqrt(len(names))
    matrix = np.vstack([steps * smoothness / 100 / np.sqrt(max(len(steps), 1)), moves])
    return matrix, np.append(np.zeros(len(steps)), moves @ prior)


def with_jumps(model: ext.Model, ends: np.ndarray, vols: np.ndarray) -> ext.Model:
    """Rare falls of a few deviations, on a piece up to each of `ends`. Small frequent ones only mimic the diffusion."""
    if not isinstance(model, jp.Hybrid):
        raise jp.InputError("jumps are for the hybrid model; the Mercurio-Moreni model has none")
    size = np.minimum(3 * vols * np.sqrt(ends), 4)
    values = {"intensity": np.minimum(0.1 / ends, 1), "mean": -size, "stdev": size / 2}
    pieces = {name: jp.Piecewise(until=ends[:-1], values=v) if len(v) > 1 else v[0] for name, v in values.items()}
    return model if model.jumps else dataclasses.replace(model, jumps=jp.Jumps(**pieces))


def piece_ends(expiries: np.ndarray, most: int = 16) -> np.ndarray:
    ends = np.unique(expiries)
    return ends[np.unique(np.linspace(0, len(ends) - 1, min(len(ends), most)).round().astype(int))]


def with_term_structure(model: ext.Model, ends: np.ndarray, jumps: bool) -> ext.Model:
    """A piece up to each of `ends`: of `scale`, `sigma` and `rho`, and of the jumps if they are fitted."""
    if not isinstance(model, jp.Hybrid) or len(ends) == 1:
        return model

    def spread(node: ext.Values, names: Iterable[str]) -> ext.Values:
        pieces = {}
        for name in names:
            old = 1.0 if getattr(node, name) is None else getattr(node, name)
            pieces[name] = jp.Piecewise(until=ends[:-1], values=ext.value_at(old, ends - 1e-9))
        return dataclasses.replace(node, **pieces)

    shaped = ["sigma", "rho"] if hasattr(model.volatility, "rho") else []
    model = dataclasses.replace(model, volatility=spread(model.volatility, ["scale", *shaped]))
    return (
        dataclasses.replace(model, jumps=spread(model.jumps, ["intensity", "mean", "stdev"]))
        if jumps and model.jumps
        else model
    )
