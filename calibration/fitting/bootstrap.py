"""Curves on which quoted instruments reprice exactly, and the way back from a curve's risk to theirs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.quotes.instruments import Instruments, LaggedInflationSwaps, Pillars
from jaxpricer import Model
from jaxpricer.core import InputError, Role
from jaxpricer.core.node import with_fields
from jaxpricer.models import describe_parameters, with_unchecked_parameters

_REPRICED = 1e-10  # of a rate; or of a larger quote, relatively
_MOST_PASSES = 12


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Curves:
    """The result of `build_curves`.

    Attributes:
        model: On the new curves.
        yoy_swap_rates: If the real curve must be stripped from year-on-year swap rates, those for `load_quotes`.
        notices: How the file was read.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> files = example_files("desk")
        >>> len(calibration.build_curves(jp.load_model(files["model.toml"]), files["curves.csv"]).model.domestic.times)
        12
    """

    model: Model
    yoy_swap_rates: dict[float, float] | None = None
    notices: tuple[str, ...] = ()
    _instruments: tuple[Instruments, ...] = dataclasses.field(default=(), repr=False)


def bootstrap(model: Model, side: str, instruments: Sequence[Instruments]) -> tuple[Model, Sequence[Instruments]]:
    """The model with a pillar for each of one side's instruments, and those as they stand on it."""
    first = instruments[0]
    if isinstance(first, Pillars):
        return _with_curve(model, side, first.pillars, first.field, first.quotes), instruments
    if not isinstance(first, LaggedInflationSwaps):
        return _solve(model, side, instruments, "zero_rates"), instruments
    # An interpolated index depends a little on the curve's shape between its two months.
    swaps = first
    for _ in range(_MOST_PASSES):
        model = _solve(model, side, [swaps], "zc_swap_rates")
        swaps = LaggedInflationSwaps.of(swaps.name, model, swaps.maturities, swaps.quotes)
        if abs(swaps.implied(model) - swaps.quotes).max() < _REPRICED / 100:
            return model, [swaps]
    raise InputError("no real curve reprices the zero-coupon swaps; are their maturities more than a month apart?")


def _with_curve(model: Model, side: str, times: np.ndarray, field: str, values: np.ndarray) -> Model:
    return dataclasses.replace(model, **{side: getattr(model, side).with_curve(times, **{field: values})})


def _solve(model: Model, side: str, instruments: Sequence[Instruments], field: str) -> Model:
    from scipy import optimize

    times = np.sort(np.concatenate([each.pillars for each in instruments]))
    if len(twice := times[1:][np.diff(times) <= 0]):
        raise InputError(f"two quotes of the {side} curve end at {twice[0]:.4g} years; remove one")
    quotes = np.concatenate([each.quotes for each in instruments])
    model = _with_curve(model, side, times, field, np.zeros(len(times)))

    def misses(growth: np.ndarray) -> np.ndarray:
        moved = with_fields(model, **{side: with_fields(getattr(model, side), **{field: growth - 1})})
        return (np.concatenate([each.implied(moved) for each in instruments]) - quotes) / np.maximum(abs(quotes), 1)

    # In the growth rather than the rate, since the solver's differences and its tolerance are relative.
    with np.errstate(all="ignore"):
        solution = optimize.root(misses, np.ones(len(times)), tol=1e-15, options={"factor": 0.1})
    if not abs(solution.fun).max() < _REPRICED:
        worst = np.nan_to_num(abs(solution.fun), nan=np.inf).argmax()
        name = np.concatenate([[each.name] * len(each.quotes) for each in instruments])[worst]
        raise InputError(f"no {side} curve reprices the {name} of {quotes[worst]:g}; check it and its neighbours")
    return _with_curve(model, side, times, field, solution.x - 1)


def pillar_names(curves: Curves) -> list[str]:
    """Those of the numbers that were built."""
    sides = tuple(f"{each.side}." for each in curves._instruments)
    return [
        name
        for name, parameter in describe_parameters(curves.model).items()
        if parameter.role is Role.CURVE and parameter.series != name and name.startswith(sides)
    ]


def risk_to_instruments(curves: Curves, gradient: Mapping[str, float]) -> np.ndarray:
    """From a value's derivatives in the pillars, by name, to those in each instrument's quote."""
    names = pillar_names(curves)
    if not names:
        return np.zeros(0)

    def quotes_at(pillars: Array) -> Array:
        model = with_unchecked_parameters(curves.model, dict(zip(names, pillars, strict=True)))
        return jnp.concatenate([each.implied(model) for each in curves._instruments])

    described = describe_parameters(curves.model)
    jacobian = jax.jit(jax.jacfwd(quotes_at))(np.array([described[name].value for name in names]))
    return np.linalg.solve(np.asarray(jacobian).T, [gradient[name] for name in names])
