"""What a kind of volatility must write."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import Search
from jaxpricer.core.node import Node
from jaxpricer.core.piecewise import TimeDependent
from jaxpricer.core.registry import Registry
from jaxpricer.core.types import Values
from jaxpricer.models.dynamics import Scales
from jaxpricer.models.transform import Problem, Transform

# Where calibration looks for the parameters that the kinds share.
KAPPA_SEARCH = Search(0.0, 50.0, unit=0.1)
THETA_SEARCH = Search(0.0, 4.0, unit=1e-3)
SIGMA_SEARCH = Search(0.0, 10.0, unit=0.02)
SCALE_SEARCH = Search(0.02, 50.0, unit=1e-2)
# And where it looks when a leverage is to follow. With so small a unit, it moves them by ratios alone.
BY_RATIOS = 1e-12
ORDINARY_KAPPA = Search(0.02, 20.0, BY_RATIOS)
ORDINARY_SIGMA = Search(1e-4, 5.0, BY_RATIOS)
ORDINARY_RHO = Search(-0.85, 0.85, unit=0.7)


class OrdinaryProduct(NamedTuple):
    """A product of powers of fields, and the value near which it lies in an ordinary model."""

    powers: Mapping[str, float]
    value: float


class TimeStep(NamedTuple):
    """What a simulation gives a volatility for one step."""

    time: Array
    """A time on the step's piece, at which to read piecewise parameters."""
    length: Array
    """In years."""
    normal: Array
    """A standard normal for each path."""
    loading: Array
    """`scale * rho`: the index's exposure to the volatility's own Brownian motion. A leverage makes it vary by path."""
    scheme: str


class VolatilityStep(NamedTuple):
    """One simulated step of the volatility `y`, with an entry for each path."""

    state: Array
    mean: Array
    """The integral of `y` over the step."""
    variance: Array
    """The integral of `y^2`."""
    shock: Array
    """The integral of `y dW`, against the volatility's own Brownian motion."""
    compensator: Array
    """`log E[exp(loading shock - loading^2 variance / 2)]` under the scheme, which keeps the forward exact."""
    weight: Array | float = 1.0
    """Always 1. It may carry, as a likelihood ratio, the derivative of a draw that has none."""


class Diffusion(NamedTuple):
    """The coefficients of `d state = drift dt + volatility dW`."""

    drift: Array
    volatility: Array


class LevelRange(NamedTuple):
    """Where `y` goes up to some horizon."""

    lowest_centre: Array
    highest_centre: Array
    """Those of today's value and of the levels to which it reverts."""
    deviation: Array
    floor: float
    """It never falls below this."""


class Diffusive(abc.ABC):
    """A volatility whose state is one diffusion, and so one axis of a grid."""

    @abc.abstractmethod
    def diffusion(self, state: Array, time: Array) -> Diffusion: ...

    @abc.abstractmethod
    def level_range(self, times: Array) -> LevelRange:
        """Up to the last of these times, among which each piece of its parameters has one."""

    @abc.abstractmethod
    def state_at(self, level: Array) -> Array:
        """The inverse of `Volatility.level`."""


class SmileSummary(NamedTuple):
    """What calibration reads off the quotes, from which a volatility suggests its own start."""

    short_vol: float
    """At the money, at the first expiry."""
    long_vol: float
    """At the money, at the last."""
    kappa: float
    """A mean reversion that suits the expiries."""
    rho: float
    """A correlation that suits the skew."""


class Volatility(Node):
    """The process `y` of a `Hybrid`, whose index has the volatility `scale * y`.

    A subclass declares its numbers with `jaxpricer.core.number`, and writes the abstract methods. A field called
    `rho` is its correlation with the index, and one called `scale` multiplies it. One that sets `kind` is known to
    model files by that name; one that does not is saved as its parent.

    Examples:
        >>> import jaxpricer as jp
        >>> class Quiet(jp.Constant):
        ...     kind = "quiet"
        >>> jp.Volatility.kinds["quiet"](sigma=0.01)
        Quiet(sigma=0.01)
    """

    kind: ClassVar[str]
    """Its name in the model file."""
    kinds: ClassVar[Registry[type["Volatility"]]] = Registry("kind of volatility")
    """Every kind, by name."""
    term_structure: ClassVar[tuple[str, ...]] = ()
    """The fields that a term-structure fit makes piecewise."""
    ordinary_ranges: ClassVar[Mapping[str, Search]] = {}
    """By field: where it is kept by a fit that a leverage is to follow."""
    needs_pde_with_rates: ClassVar[bool] = False
    """Whether correlation with the rates takes its true transform out of closed form."""
    integrates_each_frequency: ClassVar[bool] = False
    """Whether its transform takes an integral over time for each `s`."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            cls.kinds.add(cls.kind, cls)

    @abc.abstractmethod
    def transform(self, problem: Problem) -> Transform:
        """Solve the five-coefficient problem, and join the parts with `problem.transform`."""

    @abc.abstractmethod
    def raised_by(self, bump: Array) -> Self:
        """With today's `y` higher by `bump`, which defines vega."""

    @abc.abstractmethod
    def initial_state(self) -> Array:
        """The number from which each path's state begins."""

    @abc.abstractmethod
    def advance(self, state: Array, step: TimeStep) -> VolatilityStep:
        """Take one simulated step from `state`, which has an entry for each path."""

    def level(self, state: Array) -> Array:
        """The volatility `y` in a state. By default the state is `y` itself."""
        return state

    def least_steps(self, time: Array) -> Array | float:
        """How many steps a year the scheme needs near `time`. By default any number will do."""
        return 0.0

    def typical_scales(self, time: Values) -> Scales:
        """The rough sizes of `y` near each time. By default it stays at today's level."""
        return Scales(volatility=abs(self.level(self.initial_state())))

    @classmethod
    def suggested_start(cls, smile: SmileSummary) -> dict[str, float]:
        """Values, by field, from which to fit such a smile. By default there are none."""
        return {}

    @classmethod
    def ordinary_products(cls, kappa: float) -> list[OrdinaryProduct]:
        """Towards which such a fit is pulled, given a mean reversion that suits the expiries. By default none."""
        return []

    def mixed(self, mixing: float) -> Self:
        """With its own randomness times `mixing`. By default it has none to scale."""
        if mixing != 1:
            raise InputError(f"mixing is {mixing}, but the {type(self).__name__} volatility has no randomness to scale")
        return self

    @property
    def index_correlation(self) -> TimeDependent:
        return getattr(self, "rho", 0.0)

    @property
    def multiplier(self) -> TimeDependent:
        scale = getattr(self, "scale", None)
        return 1.0 if scale is None else scale
