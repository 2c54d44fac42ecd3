"""The shifts in which Greeks are taken, and the names that tables give the results."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import Values
from jaxpricer.models import Model
from jaxpricer.models.model import SomeModel, after_time
from jaxpricer.models.names import parameters, with_unchecked_parameters
from jaxpricer.numerics.quadrature import Integral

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
        return np.array([0.0, vol, domestic, 0.0, *(spot * (name == model._spot_name()) for name in parameters(model))])

    def applied_to(self, model: SomeModel) -> SomeModel:
        """The model with every shift. That in time moves only its dividends, and otherwise the trade."""
        moved = {
            name: value + bump for (name, value), bump in zip(parameters(model).items(), self.parameters, strict=True)
        }
        model = after_time(with_unchecked_parameters(model, moved), self.time).with_volatility_raised(self.vol)
        return model._with_curves_shifted(self.domestic, self.foreign)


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
        named |= {"delta": by_parameter[f"d_{model._spot_name()}"], "vega": gradient.vol, **second._asdict()}
    named |= {"theta": gradient.time, "rho_domestic": gradient.domestic, "rho_foreign": gradient.foreign}
    return named | by_parameter


def with_greeks(value: Callable[[Bumps], Integral], model: Model, is_reversible: bool) -> dict[str, Array]:
    """The "price", the "error" and every Greek, from a smooth formula for the first two."""

    def with_gradient(flat: Array) -> tuple[Array, Integral]:
        def price(flat: Array) -> tuple[Array, Integral]:
            found = value(Bumps.of(flat))
            return found.value, found

        return (jax.grad if is_reversible else jax.jacfwd)(price, has_aux=True)(flat)

    directions = np.stack([Bumps.flat(model, spot=1.0), Bumps.flat(model, vol=1.0)])
    along = functools.partial(jax.jvp, with_gradient, (jnp.asarray(Bumps.flat(model)),), has_aux=True)
    gradient, hessian, found = jax.vmap(lambda direction: along((direction,)), out_axes=(None, 0, None))(directions)
    (gamma, vanna), (_, volga) = hessian @ directions.T
    greeks = greek_columns(model, Bumps.of(gradient), SecondOrder(gamma, vanna, volga))
    return {"price": found.value, "error": found.error, **greeks}
