"""What a model must write in order to be simulated."""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import Values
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


@kernel_result
class Scales(NamedTuple):
    """Rough sizes near some times, from which a simulation chooses its first time steps. 0 says nothing."""

    volatility: Values | float = 0.0
    """The index's, as a root mean square over the paths."""
    volatility_of_volatility: Values | float = 0.0
    """The absolute volatility of that volatility."""
    resolving_steps: Values | float = 0.0
    """The steps in a year below which doubling them may not reveal their bias."""


class Dynamics(abc.ABC, Generic[State]):
    """A model's steps under the domestic bank account. A state is any pytree, with paths along the last axis."""

    knots: Values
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

    def on_arrival(self, state: State, time: Array) -> State:
        """The state after anything that happens on a knot, such as a dividend. By default nothing does."""
        return state

    def least_steps(self, time: Array) -> Array | float:
        """How many steps a year the scheme needs near `time`. By default any number will do."""
        return 0.0

    def typical_scales(self, time: Values) -> Scales:
        """Its rough sizes near each time. By default none is known."""
        return Scales()

    def index_direction(self, time: Array) -> Array:
        """The weights on a step's normals that give the index's own Brownian motion. By default all are 0."""
        return jnp.zeros(self.normals)

    def with_likelihood_ratios(self) -> Self:
        """Steps whose paths may carry weights, which give derivatives to discrete draws. By default the same ones."""
        return self

    def likelihood_ratio(self, state: State) -> Array | float:
        """The weight of each such path. By default it is 1."""
        return 1.0


@kernel_result
class Economy(NamedTuple):
    """Everything by its name, with the paths along the last axis."""

    indices: dict[str, Array]
    volatilities: dict[str, Array]
    yields: dict[str, Array]
    """Continuously compounded zero rates, with a row for each tenor."""


class IndexMove(NamedTuple):
    """One time step of an index's log, after any jump with which it began."""

    log_before: Array
    log_after: Array
    variance: Array


class GaussianDynamics(Dynamics[State]):
    """Steps under Gaussian rates, whose state gives every bond."""

    payouts: Values = np.zeros(0)
    """The times of any dividends."""

    @abc.abstractmethod
    def log_discount(self, state: State, time: Array) -> Array:
        """The log of the reciprocal of the bank account."""

    @abc.abstractmethod
    def economy(self, state: State, time: Array, tenors: Array) -> Economy: ...


class MarketDynamics(GaussianDynamics[State]):
    """All that a contract is shown of the paths."""

    @abc.abstractmethod
    def log_index(self, state: State, time: Array) -> Array: ...

    @abc.abstractmethod
    def bond(self, side: str, state: State, time: Array, maturity: Array) -> Array:
        """That side's zero-coupon bond, with the paths along a new last axis."""

    @abc.abstractmethod
    def index_move(self, before: State, after: State, time: Array, dt: Array) -> IndexMove: ...

    @abc.abstractmethod
    def rate_factors(self, state: State) -> Array:
        """A row for each, the domestic ones first."""

    @abc.abstractmethod
    def other_states(self, state: State, time: Array) -> list[Array]:
        """Beside the index and the factors, those on which a trade's value depends."""

    @abc.abstractmethod
    def with_index_shifted(self, state: State, log_shifts: Array) -> State: ...

    @abc.abstractmethod
    def index_per_value(self, state: State, time: Array) -> Array:
        """The index over today's value of its delivery at that time. Discounted, its true mean is 1."""

    def weighted_indices(self, state: State, time: Array) -> Array | None:
        """A row for each, where a trade is on several."""
        return None
