"""A mean-reverting process on the segments of a clock, as the backward solves take it."""

from typing import NamedTuple, Protocol, Self

from jax import Array

from jaxpricer.core.piecewise import TimeDependent
from jaxpricer.models.transform import Clock
from jaxpricer.models.transform.polynomials import Term


class MeanReverting(Protocol):
    @property
    def kappa(self) -> TimeDependent: ...
    @property
    def theta(self) -> TimeDependent: ...
    @property
    def sigma(self) -> TimeDependent: ...


class Process(NamedTuple):
    """The parameters, and the time for which they hold."""

    kappa: Array
    theta: Array
    sigma: Array
    length: Array

    @classmethod
    def on(cls, clock: Clock, process: MeanReverting) -> Self:
        parameters = map(clock.on_segments, (process.kappa, process.theta, process.sigma))
        return cls._make([*parameters, clock.length])

    def by_node_and_frequency(self) -> Self:
        """One segment's rows, between an axis for the nodes in time and one for `s`."""
        return type(self)(*(value[None, :, None] for value in self))


class Segment(NamedTuple):
    """All that a solve needs. A fold takes the segments one by one, from the expiry back to today."""

    process: Process
    p2: Array
    q1: Array
    p1: list[Term]
    q0: list[Term]
