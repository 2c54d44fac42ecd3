"""Starts read off the quotes."""

from __future__ import annotations

from typing import TypeVar

import numpy as np

from calibration.fitting.space import Space, is_correlation, matching
from calibration.quotes import Quotes
from calibration.quotes.curves import on_quoted_curves
from jaxpricer import Model, with_parameters
from jaxpricer.core import Role
from jaxpricer.models import Parameter, describe_parameters, with_unchecked_parameters

SomeModel = TypeVar("SomeModel", bound=Model)

_SCATTER = 0.7  # of further starts about the guess, in the optimiser's coordinates


def guess(model: SomeModel, quotes: Quotes, names: list[str] | None = None) -> SomeModel:
    """A start for a fit, read off the quotes' level and skew.

    Args:
        model: It gives the kind of volatility, and all that is not guessed.
        quotes: The quotes to be fitted.
        names: The dotted names to guess. By default all of the volatility's; or for quotes on interest rates, all of
            their side's factors'.

    Returns:
        The model with those values.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.5), domestic=jp.Rates(rate=0.03))
        >>> calibration.guess(model, calibration.Quotes(expiry=1.0, strike=100.0, vol=0.2)).volatility
        Constant(sigma=0.2)
    """
    values = {
        name: value
        for prefix, value in quotes.kind.suggested_start(on_quoted_curves(model, quotes)).items()
        for name in matching(model, [prefix]).names
        if names is None or name in names
    }
    if not (with_unchecked_parameters(model, values).correlation_pivots() > 0).all():
        described = describe_parameters(model)
        values = {name: value for name, value in values.items() if not is_correlation(described[name])}
    return with_parameters(model, values)


def starting_points(model: Model, quotes: Quotes, free: list[Parameter], space: Space, count: int) -> np.ndarray:
    """The model's own; then the guess; then seeded ones around that, in which a parameter's pieces move together."""
    names = [parameter.name for parameter in free]
    own = space.point_of(model, names)
    if count == 1:
        return own[None]
    guessed = space.point_of(guess(model, quotes, names), names)
    _, series = np.unique([parameter.series for parameter in free], return_inverse=True)
    is_scattered = np.array([parameter.role is not Role.CURVE for parameter in free])
    noise = np.random.default_rng(0).normal(size=(count - 2, len(free)))[:, series] * is_scattered
    return space.clip(np.array([own, guessed, *(guessed + _SCATTER * noise)]))
