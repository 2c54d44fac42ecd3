"""What a model must write in order to be simulated."""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

from jaxpricer.runtime.traces import kernel_result

State = TypeVar("State")


@kernel_result
class Observation(NamedTuple):
    """What payoffs may see at a date, with an entry for each path."""

    level: Array
    """Of the index."""
    discount: Array
    """The reciprocal of the domestic bank account."""
    volatility: Array


class Dynamics(abc.ABC, Generic[State]):
    """A model's steps under the domestic bank account. A state is any pytree, with paths along the last axis."""

    knots: np.ndarray
    """The times on which steps must end, because a parameter changes there."""
    normals: int
    """How many independent standard normals a step takes for each path."""

    @abc.abstractmethod
    def start(self, paths: int) -> State:
        """The state today."""

    @abc.abstractmethod
    def stepper(self, time: Array, dt: Array) -> Callable[[State, Array], State]:
        """The function that takes a state and its normals one step of `dt` years, on the piece that holds `time`."""

    @abc.abstractmethod
    def observe(self, state: State, time: Array) -> Observation:
        """What the state means at `time`."""

    def least_steps(self, time: Array) -> Array | float:
        """How many steps a year the scheme needs near `time`. By default any number will do."""
        return 0.0
