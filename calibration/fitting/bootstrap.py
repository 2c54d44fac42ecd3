"""Curves on which quoted instruments reprice exactly, and the way back from a curve's risk to theirs."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.quotes.basis_swaps import BasisSwaps
from calibration.quotes.instruments import Instruments, LaggedInflationSwaps, Pillars
from jaxpricer import Model
from jaxpricer.core import InputError, Role
from jaxpricer.core.node import with_fields
from jaxpricer.models import describe_parameters, with_unchecked_parameters

_REPRICED = 1e-10  # of a rate; or of a larger quote, relatively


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
    _overnight: tuple[Instruments, ...] = dataclasses.field(default=(), repr=False)
    """Those that give only the overnight curve of the basis swaps."""


def bootstrap(model: Model, side: str, instruments: Sequence[Instruments]) -> tuple[Model, Sequence[Instruments]]:
    """The model with a pillar for each of one side's instruments, and those as they stand on it."""
    if not instruments:
        return model, instruments
    first = instruments[0]
    if isinstance(first, Pillars):
        return _with_curve(model, side, first.pillars, first.field, first.quotes), instruments
    field = "zc_swap_rates" if isinstance(first, LaggedInflationSwaps) else "zero_rates"
    return _solve(model, side, instruments, field), instruments


def _with_curve(model: Model, side: str, times: np.ndarray, field: str, values: np.ndarray) -> Model:
    return dataclasses.replace(model, **{side: getattr(model, side).with_curve(times, **{field: values})})


def _solve(model: Model, side: str, instruments: Sequence[Instruments], field: str) -> Model:
    from scipy import optimize

    times = np.sort(np.concatenate([each.pillars for each in instruments]))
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


def back_through_curves(curves: Curves) -> Callable[[Mapping[str, float]], np.ndarray]:
    """From a value's derivatives in the pillars, by name, to those in the quotes of `_instruments` and `_overnight`."""
    names = pillar_names(curves)
    if not names:
        return lambda _: np.zeros(0)
    described = describe_parameters(curves.model)
    start = [described[name].value for name in names]
    basis = next((each for each in curves._instruments if isinstance(each, BasisSwaps)), None)
    field = next((each.field for each in curves._overnight if isinstance(each, Pillars)), "zero_rates")
    if basis is not None and curves._overnight:
        start += list(getattr(basis.overnight, field))

    def quotes_at(pillars: Array) -> Array:
        model = with_unchecked_parameters(curves.model, dict(zip(names, pillars[: len(names)], strict=True)))
        if basis is None or not curves._overnight:
            return jnp.concatenate([each.implied(model) for each in curves._instruments])
        moved = dataclasses.replace(basis, overnight=with_fields(basis.overnight, **{field: pillars[len(names) :]}))
        on_overnight = with_fields(model, **{basis.side: moved.overnight})
        own = [(moved if each is basis else each).implied(model) for each in curves._instruments]
        return jnp.concatenate(own + [each.implied(on_overnight) for each in curves._overnight])

    jacobian = np.asarray(jax.jit(jax.jacfwd(quotes_at))(np.array(start)))
    padding = 0, len(start) - len(names)
    return lambda gradient: np.linalg.solve(jacobian.T, np.pad([gradient[name] for name in names], padding))
