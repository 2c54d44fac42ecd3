"""What the two ways of inverting a transform share. Settings are structure: a new value compiles again."""

import abc
import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.errors import unknown
from jaxpricer.core.ranges import check_count
from jaxpricer.core.types import Values
from jaxpricer.models.transform import Moment, Resolution, Transform

APPROXIMATIONS = ("expansion", "h1hw", "proxy", "freeze1", "freeze2")
LEAST_POINTS = 8
_LEAST_STEPS = 3


class Request(NamedTuple):
    """What an inversion is asked for."""

    x: Array
    """Rows of log strikes, relative to the ratio of the forwards."""
    is_digital: Array | float
    deviation: Array
    """Roughly, that of each row's log. Never zero."""
    wanted: Array
    """The rows whose answers will be used."""
    aim: Array
    """The error to work towards."""
    smooth: bool
    """Second derivatives must be accurate too."""
    reversible: bool
    """Reverse-mode derivatives may be asked for."""


def choose(flag: Array | float, if_set: Values | float, otherwise: Values | float) -> Array:
    """By a part of the payoff, which may be data or be known as the program is traced."""
    if isinstance(flag, Array):
        return jnp.where(flag != 0, if_set, otherwise)
    return jnp.asarray(if_set if flag else otherwise)


class Answer(NamedTuple):
    """Undiscounted values of whichever of the call and the put the inversion finds best."""

    value: Array
    is_call: Array
    error: Array
    diverged: Array
    ends: Moment


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fourier(Resolution, abc.ABC):
    """A way of inverting the transform, with its settings."""

    def __post_init__(self) -> None:
        if self.approximation not in (None, *APPROXIMATIONS):
            raise unknown("approximation", self.approximation, APPROXIMATIONS)
        for name in ("nodes", "grid", "frequencies"):
            check_count(name, getattr(self, name), LEAST_POINTS)
        check_count("steps", self.steps, _LEAST_STEPS)

    @abc.abstractmethod
    def invert(self, transform: Transform, request: Request) -> Answer:
        """The options' values."""
