"""The moves in which Greeks are taken, for engines that differentiate a trade's value as a whole."""

from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxpricer.core.node import with_fields
from jaxpricer.core.types import Values
from jaxpricer.models.names import SomeModel, parameters, with_unchecked_parameters

_OWN = 4


class Bumps(NamedTuple):
    """Or the derivatives in them."""

    time: Array
    vol: Array
    domestic: Array
    foreign: Array
    parameters: Array
    """In the model's order."""

    @classmethod
    def of(cls, flat: Values) -> Self:
        """From all of them along the first axis."""
        return cls._make([*flat[:_OWN], flat[_OWN:]])

    @staticmethod
    def flat(model: SomeModel, spot: float = 0.0, vol: float = 0.0) -> np.ndarray:
        return np.array([0.0, vol, 0.0, 0.0, *(spot * (name == "spot") for name in parameters(model))])

    def applied_to(self, model: SomeModel) -> SomeModel:
        """All but the time, which moves the trade."""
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


def greek_columns(model: SomeModel, slopes: Bumps, second: SecondOrder) -> dict[str, Array]:
    """Under the names that tables give them."""
    by_name = dict(zip(parameters(model), slopes.parameters, strict=True))
    lacking = 1.0 if model.has_index else np.nan
    return {
        "delta": by_name.get("spot", slopes.time) * lacking,
        "gamma": second.gamma * lacking,
        "vega": slopes.vol * lacking,
        "volga": second.volga * lacking,
        "vanna": second.vanna * lacking,
        "theta": slopes.time,
        "rho_domestic": slopes.domestic,
        "rho_foreign": slopes.foreign,
        **{f"d_{name}": slope for name, slope in by_name.items()},
    }
