"""The shifts in which Greeks are taken, and the names that tables give the results."""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxpricer.core.node import with_fields
from jaxpricer.core.types import Values
from jaxpricer.models import Model
from jaxpricer.models.names import SomeModel, parameters, with_unchecked_parameters

NAMED_GREEKS = ("delta", "gamma", "vega", "volga", "vanna", "theta", "rho_domestic", "rho_foreign")
_SHIFTS_BEFORE_PARAMETERS = 4


class Bumps(NamedTuple):
    """Shifts in time, volatility, curves and parameters. The same type holds dV/d(shift)."""

    time: Array
    vol: Array
    domestic: Array
    foreign: Array
    parameters: Array
    """In the model's order."""

    @classmethod
    def of(cls, flat: Values) -> Self:
        """From an array that has all the shifts along its first axis."""
        return cls._make([*flat[:_SHIFTS_BEFORE_PARAMETERS], flat[_SHIFTS_BEFORE_PARAMETERS:]])

    @staticmethod
    def flat(model: Model, spot: float = 0.0, vol: float = 0.0, domestic: float = 0.0) -> np.ndarray:
        """Such an array, which shifts only spot, today's volatility and the domestic curve."""
        return np.array([0.0, vol, domestic, 0.0, *(spot * (name == "spot") for name in parameters(model))])

    def applied_to(self, model: SomeModel) -> SomeModel:
        """The model with every shift but that in time, which moves the trade instead."""
        moved = {
            name: value + bump for (name, value), bump in zip(parameters(model).items(), self.parameters, strict=True)
        }
        model = with_unchecked_parameters(model, moved).with_volatility_raised(self.vol)
        return with_fields(
            model, domestic=model.domestic.shifted(self.domestic), foreign=model.foreign.shifted(self.foreign)
        )


class SecondOrder(NamedTuple):
    gamma: Array
    vanna: Array
    volga: Array


def greek_names(model: Model) -> list[str]:
    return [*NAMED_GREEKS, *(f"d_{name}" for name in parameters(model))]


def greek_columns(model: Model, gradient: Bumps, second: SecondOrder) -> dict[str, Array]:
    """Every Greek, under `greek_names`. Those in the index are NaN for a model that has none."""
    by_parameter = {f"d_{name}": each for name, each in zip(parameters(model), gradient.parameters, strict=True)}
    named = dict.fromkeys(NAMED_GREEKS, gradient.time * np.nan)
    if model.has_index:
        named |= {"delta": by_parameter["d_spot"], "vega": gradient.vol, **second._asdict()}
    named |= {"theta": gradient.time, "rho_domestic": gradient.domestic, "rho_foreign": gradient.foreign}
    return named | by_parameter
