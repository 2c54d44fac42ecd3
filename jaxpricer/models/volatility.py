"""What a volatility model must provide."""

import importlib
import pkgutil
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

from jax import Array

from jaxpricer.models.problem import Problem, Transform
from jaxpricer.node import Node, Values


class Move(NamedTuple):
    """One simulated step of the volatility `y`."""

    state: Array
    mean: Array
    """The integral of `y` over the step."""
    variance: Array
    """The integral of `y^2`."""
    shock: Array
    """The integral of `y dW`, against the volatility's own Brownian motion."""
    compensator: Array
    """`log E[exp(c shock - c^2 variance / 2)]` under the scheme, for the index's loading `c`."""


class Volatility(Node):
    """A subclass with a `kind` is known to the model file, and to every engine, by that alone."""

    kind: ClassVar[str]

    def _transform(self, problem: Problem) -> Transform:
        raise NotImplementedError

    def _bumped(self, bump: Values) -> Self:
        """With today's volatility raised, for vega."""
        raise NotImplementedError

    def _start(self) -> Values:
        """The state from which paths begin."""
        raise NotImplementedError

    def _move(self, state: Array, normal: Array, dt: Array, loading: Array, scheme: str) -> Move:
        """Step from `state`. Every parameter is a plain number here."""
        raise NotImplementedError

    def _level(self, state: Array) -> Array:
        """The volatility `y` in a state."""
        return state

    def _needs_pde(self) -> bool:
        """Whether correlation with the rates takes the model out of closed form."""
        return False


def kinds() -> dict[str, Any]:
    """Every volatility model in this package, by its name in the model file."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")
    return {cls.kind: cls for cls in Volatility.__subclasses__() if hasattr(cls, "kind")}
