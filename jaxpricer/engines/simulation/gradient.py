"""A simulated trade's first derivatives, all from one reverse pass; and what that pass needs to know of the trade."""

from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.engines.bumps import Bumps
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.estimates import Experiment, Means
from jaxpricer.engines.simulation.launches import Runs, run_means, with_simulation
from jaxpricer.engines.simulation.paths import Simulation
from jaxpricer.models import Model
from jaxpricer.products import Product


class Profile(NamedTuple):
    """What the size of a bump depends on, in a trade."""

    dates: np.ndarray
    """After today."""
    kind: type[Product]
    needs_index: bool = True
    is_watched: bool = False
    """Whether a level is watched all the time."""
    barrier_distance: float = np.inf
    """From spot to such a level, where the value has a kink."""
    may_be_exercised: bool = False

    @property
    def is_users_own(self) -> bool:
        """Whether its class is from outside the library, so that its payoff may jump unseen."""
        return not self.kind.__module__.startswith("jaxpricer.")


class MovableTask(Protocol):
    @property
    def simulation(self) -> Simulation: ...

    def on_chunk(self, draw: Draw) -> Means: ...

    def moved(self, model: Model, time: Array) -> Self: ...


SomeTask = TypeVar("SomeTask", bound=MovableTask)


class Trade(Protocol[SomeTask]):
    @property
    def model(self) -> Model: ...

    def profile(self) -> Profile: ...

    def experiment(self, refinement: int, elapsed: float = 0.0) -> Experiment: ...

    def refitted(self, task: SomeTask, model: Model, stream: int) -> SomeTask: ...


class GradientTask(NamedTuple, Generic[SomeTask]):
    """Its results' details are the derivatives in each of the flat `Bumps`."""

    simulation: Simulation
    valuation: SomeTask
    model: Model
    bumps: np.ndarray

    @classmethod
    def of(cls, valuation: SomeTask, model: Model) -> Self:
        simulation = valuation.simulation
        return cls(simulation.with_plan(capacity=int(simulation.grid.steps.max())), valuation, model, Bumps.flat(model))

    def on_chunk(self, draw: Draw) -> Means[Array]:
        def value(flat: Array) -> tuple[Array, Means]:
            bumps = Bumps.of(flat)
            task = with_simulation(self.valuation, self.simulation).moved(bumps.applied_to(self.model), bumps.time)
            means = task.on_chunk(draw)
            return means.value[0], means

        gradient, means = jax.grad(value, has_aux=True)(jnp.asarray(self.bumps))
        return means._replace(details=gradient)


class Pass(NamedTuple):
    """The value and its derivatives, with an entry for each run."""

    value: np.ndarray
    gradient: Bumps

    @classmethod
    def of(cls, means: Means[Array]) -> Self:
        return cls(np.asarray(means.value)[:, 0], Bumps.of(means.details.T))

    @classmethod
    def run(cls, task: GradientTask, runs: Runs, stride: int = 1) -> Self:
        return cls.of(run_means(task, runs, stride))
