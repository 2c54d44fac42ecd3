"""What a fit adds to a model before it starts: pieces in time, jumps, and a rate factor."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from calibration.quotes import QuoteKind
from jaxpricer import Factor, Hybrid, Jumps, Model, Piecewise, Volatility
from jaxpricer.core import InputError, fields_of, knots_of, value_at

Part = TypeVar("Part", Volatility, Jumps, Factor)

_MOST_PIECES = 16
_MOST_RATE_PIECES = 64
_USUAL_FACTOR = Factor(mean_reversion=0.03, sigma=0.008)


def evenly_chosen(values: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the distinct values, with the first and the last."""
    distinct = np.unique(values)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, min(len(distinct), most)).round().astype(int))]


def piece_ends(kind: QuoteKind) -> np.ndarray:
    return evenly_chosen(kind.last_exercise, _MOST_RATE_PIECES if kind.fits_rates else _MOST_PIECES)


def with_jumps(model: Model, ends: np.ndarray, vols: np.ndarray) -> Model:
    """Rare falls of a few deviations, on a piece up to each of `ends`. Small frequent ones only mimic the diffusion."""
    if not isinstance(model, Hybrid):
        raise InputError(f"jumps are for the hybrid model; {type(model).__name__} has none")
    if model.jumps is not None:
        return model

    def on_pieces(values: np.ndarray) -> Piecewise | float:
        return Piecewise(until=ends[:-1], values=values) if len(values) > 1 else values[0]

    fall = np.minimum(3 * vols * np.sqrt(ends), 4)
    jumps = Jumps(intensity=on_pieces(np.minimum(0.1 / ends, 1)), mean=on_pieces(-fall), stdev=on_pieces(fall / 2))
    return dataclasses.replace(model, jumps=jumps)


def with_term_structure(model: Model, ends: np.ndarray, jumps: bool) -> Model:
    """A piece up to each of `ends`: of the fields that the volatility names, and of the jumps if they are fitted."""
    if not isinstance(model, Hybrid) or len(ends) == 1:
        return model
    model = dataclasses.replace(model, volatility=_cut(model.volatility, model.volatility.term_structure, ends))
    if jumps and model.jumps is not None:
        return dataclasses.replace(model, jumps=_cut(model.jumps, [field.name for field in fields_of(Jumps)], ends))
    return model


def with_rate_factors(model: Model, side: str, ends: np.ndarray) -> Model:
    """With a factor on that side if it has none, and a piece of each factor's `sigma` up to each of `ends`."""
    if not model.has_gaussian_rates:
        raise InputError(f"quotes on interest rates fit Gaussian factors, which {type(model).__name__} lacks")
    rates = getattr(model, side)
    factors = rates.factors or [_USUAL_FACTOR]
    if len(ends) > 1:
        factors = [_cut(factor, ["sigma"], ends) for factor in factors]
    return dataclasses.replace(model, **{side: dataclasses.replace(rates, factors=factors)})


def free_rate_parameters(model: Model, side: str, quote_count: int) -> list[str]:
    """The factors' and their correlations; or only the volatilities, if the quotes can tell no more than those."""
    factors = getattr(model, side).factors
    names = [f"{side[0]}{n + 1}" for n in range(len(factors))]
    if quote_count <= sum(len(knots_of(factor)) + 1 for factor in factors):
        return [f"{name}.sigma" for name in names]
    return names + [f"correlation.{first}.{second}" for first, second in itertools.combinations(names, 2)]


def _cut(part: Part, names: Iterable[str], ends: np.ndarray) -> Part:
    pieces: dict[str, object] = {}
    for name in names:
        old = 1.0 if getattr(part, name) is None else getattr(part, name)
        pieces[name] = Piecewise(until=ends[:-1], values=value_at(old, ends - 1e-9))
    return dataclasses.replace(part, **pieces)  # type: ignore[arg-type]
