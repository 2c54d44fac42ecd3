"""What a fit adds to a model before it starts: pieces in time, and jumps."""

import dataclasses
from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from jaxpricer import Hybrid, Jumps, Model, Piecewise, Volatility
from jaxpricer.core import InputError, fields_of, value_at

Part = TypeVar("Part", Volatility, Jumps)

_MOST_PIECES = 16


def evenly_chosen(values: np.ndarray, most: int) -> np.ndarray:
    """At most so many of the distinct values, with the first and the last."""
    distinct = np.unique(values)
    return distinct[np.unique(np.linspace(0, len(distinct) - 1, min(len(distinct), most)).round().astype(int))]


def piece_ends(expiries: np.ndarray) -> np.ndarray:
    return evenly_chosen(expiries, _MOST_PIECES)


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

    def cut(part: Part, names: Iterable[str]) -> Part:
        pieces = {}
        for name in names:
            old = 1.0 if getattr(part, name) is None else getattr(part, name)
            pieces[name] = Piecewise(until=ends[:-1], values=value_at(old, ends - 1e-9))
        return dataclasses.replace(part, **pieces)

    model = dataclasses.replace(model, volatility=cut(model.volatility, model.volatility.term_structure))
    if jumps and model.jumps is not None:
        return dataclasses.replace(model, jumps=cut(model.jumps, [field.name for field in fields_of(Jumps)]))
    return model
