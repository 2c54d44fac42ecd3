"""What a model must write, and the market that every model shares."""

from __future__ import annotations

import abc
import datetime
from typing import ClassVar, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import Field, fields_of, number, part, static
from jaxpricer.core.node import Node, in_range, with_fields
from jaxpricer.core.ranges import POSITIVE, as_numbers
from jaxpricer.core.registry import Registry
from jaxpricer.core.types import ArrayLike, Numbers, Values, namespace
from jaxpricer.market.conventions import Conventions
from jaxpricer.models.dividends import Dividends
from jaxpricer.models.dynamics import Dynamics
from jaxpricer.models.rates import Currency, Rates
from jaxpricer.models.transform import Dates, Resolution, Solver, Transform
from jaxpricer.models.volatility import SmileSummary, Variance, Volatility

SomeModel = TypeVar("SomeModel", bound="Model")


class Model(Node):
    """An index, its curves, and how they move: the base of `Hybrid` and `MercurioMoreni`.

    Models are frozen pytrees, so `jax.grad` in a model returns one of sensitivities. A subclass declares its numbers
    with `jaxpricer.core.number` and writes `transform`, which gives it every Fourier price, Greek, fit and batch. One
    that sets `kind` is known to model files as `model = "<kind>"`; one that does not is saved as its parent.

    Args:
        spot: The index today. For FX it is domestic currency for one unit of foreign.
        volatility: The process that vega moves, if there is one.
        domestic: The rates of the currency in which prices are given. For inflation they are the nominal ones.
        foreign: The foreign rates, the dividend yield or the real rates. By default they are 0.
        valuation_date: Today, which lets tables give dates in place of years.
        conventions: Calendars, day counts and fixings, for trades and quotes that are given by date or tenor.

    Examples:
        >>> import jaxpricer as jp
        >>> isinstance(jp.Hybrid(spot=1.0, volatility=jp.Constant(sigma=0.1), domestic=jp.Rates(rate=0.0)), jp.Model)
        True
    """

    kind: ClassVar[str]
    """Its name in the model file."""
    kinds: ClassVar[Registry[type[Model]]] = Registry("model")
    """Every kind of model, by name."""
    has_theta: ClassVar[bool] = True
    """False if trades cannot leave the model's own dates."""
    has_index: ClassVar[bool] = True
    """False for a model of rates alone."""
    has_gaussian_rates: ClassVar[bool] = False
    """Whether it writes `currency`, which prices swaptions, and its transform heeds a payment after the expiry."""

    spot: Numbers = number(POSITIVE)
    volatility: Volatility | Variance | None = part(Volatility, default=None)
    domestic: Rates = part(Rates)
    foreign: Rates = part(Rates, default=Rates(rate=0.0))
    valuation_date: datetime.date | None = static(default=None)
    conventions: Conventions | None = part(Conventions, default=None)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            cls.kinds.add(cls.kind, cls)

    def check(self) -> None:
        if self.domestic.zc_swap_rates is not None:
            raise InputError("domestic.zc_swap_rates cannot be: inflation swap rates give the foreign (real) curve")
        if self.valuation_date is not None and type(self.valuation_date) is not datetime.date:
            raise InputError(f"valuation_date is {self.valuation_date!r}, but must be a date such as 2024-03-15")
        if self.conventions is not None and self.valuation_date is None:
            raise InputError("conventions need a valuation_date, from which to count")

    def discount(self, time: ArrayLike) -> Array:
        """The domestic discount factor.

        Args:
            time: Years from today.

        Returns:
            Today's value of one unit of domestic currency paid then.
        """
        return jnp.exp(self.domestic.log_discount(as_numbers("time", time)))

    def foreign_discount(self, time: ArrayLike) -> Array:
        """The foreign, dividend or real discount factor.

        Args:
            time: Years from today.

        Returns:
            Today's value of one unit of the index delivered then, in units of the index.
        """
        return jnp.exp(self.foreign.log_discount(as_numbers("time", time), self.domestic))

    def forward(self, time: ArrayLike) -> Array:
        """The forward index, `spot * foreign_discount / discount`, less what any dividends take.

        Args:
            time: Years from today.

        Returns:
            The forward, in the unit of `spot`.
        """
        return self.spot_or_one * jnp.exp(self.log_growth(as_numbers("time", time)))

    # What a subclass writes.

    @abc.abstractmethod
    def transform(self, dates: Dates, resolution: Resolution) -> Transform:
        """The moments of the forward index's growth, for each row of dates. It must serve dates with a start too."""

    def dynamics(self, scheme: str) -> Dynamics:
        """Its steps, for simulation. By default it has none."""
        raise InputError(f"{type(self).__name__} does not define its dynamics, so it cannot be simulated")

    def currency(self, side: str) -> Currency:
        """The "domestic" or the "foreign" rates apart from the rest, for a model that `has_gaussian_rates`."""
        raise NotImplementedError

    def check_approximation(self, approximation: str | None) -> None:
        """Raise `InputError` for a method that the model does not have. By default it has only its true transform."""
        if approximation is not None:
            raise InputError(f"method {approximation!r} is not for {type(self).__name__}; use 'auto'")

    def fast_approximation(self) -> str | None:
        """One that calibration may iterate on and then correct. By default there is none."""
        return None

    def solver(self, approximation: str | None) -> Solver:
        """How that transform is found. By default in closed form."""
        return Solver.CLOSED_FORM

    def integrates_each_frequency(self) -> bool:
        """Whether the transform's time goes as `Resolution.nodes`, so that fewer are worth a try. By default not."""
        return False

    def transform_reads_domestic_curve(self) -> bool:
        """False if the curves reach a price only through its forward and discount factor, which speeds up Greeks."""
        return False

    def correlation_pivots(self) -> Values:
        """Smooth numbers that are all positive if the correlations can hold together."""
        return np.ones(1)

    def covers(self, time: Array) -> Array:
        """Whether a payoff may depend on the index at each of these times. By default at any."""
        return jnp.ones(time.shape, bool)

    def with_volatility_raised(self, bump: Array) -> Self:
        """With today's volatility higher by `bump`, which defines vega."""
        if self.volatility is None:
            return self
        return with_fields(self, volatility=self.volatility.raised_by(bump))

    def control_model(self) -> Model | None:
        """A near model with a quick true price, for a simulation's control variate. By default there is none."""
        return None

    def free_by_default(self, term_structure: bool) -> list[str]:
        """The names, or their prefixes, that calibration fits unless told otherwise. By default, a subclass's own."""
        shared = {field.name for field in fields_of(Model)} - {"volatility"}
        return [field.name for field in fields_of(self) if field.name not in shared and _holds_numbers(self, field)]

    def suggested_start(self, smile: SmileSummary) -> dict[str, float]:
        """Values, by name or prefix, from which to fit such a smile. By default there are none."""
        return {}

    # What the engines ask of every model.

    @property
    def spot_or_one(self) -> Array | float:
        return 1.0 if self.spot is None else self.spot

    @property
    def is_levered(self) -> bool:
        """Whether its volatility depends on the index's level, so that the index's options have no Fourier price."""
        return False

    def without_leverage(self) -> Self:
        """The same model, with a volatility that does not depend on the index's level."""
        return self

    def log_carry(self, time: Values) -> Array:
        """The log of the growth that the curves give the index. It compiles nothing for concrete values."""
        return self.foreign.log_discount(time, self.domestic) - self.domestic.log_discount(time)

    def log_growth(self, time: Values) -> Array:
        """The log of the forward over spot: the carry, less the dividends."""
        dividends = dividends_of(self)
        if dividends is None:
            return self.log_carry(time)
        paid = dividends.total(dividends.present_values(self.log_carry), time) / self.spot
        return self.log_carry(time) + dividends.log_kept(time) + namespace(paid).log1p(-paid)

    def is_valid(self) -> Values | np.bool_:
        """The constructors' checks, for traced values."""
        is_valid = in_range(self) & (self.correlation_pivots() > 0).all()
        if (dividends := dividends_of(self)) is None:
            return is_valid
        return is_valid & (dividends.present_values(self.log_carry).sum(-1) < self.spot)

    def undated(self) -> Self:
        """The valuation date and the conventions have no part in the numerics, and must not cause a compilation."""
        return self if self.valuation_date is None else with_fields(self, valuation_date=None, conventions=None)

    # What a model of several indices answers otherwise.

    def _after(self, elapsed: Values | float) -> Self:
        dividends = dividends_of(self)
        return self if dividends is None else with_fields(self, dividends=dividends.after(elapsed))

    def _with_curves_shifted(self, domestic: Values | float, foreign: Values | float) -> Self:
        return with_fields(self, domestic=self.domestic.shifted(domestic), foreign=self.foreign.shifted(foreign))

    def _of_own_index(self) -> Model:
        """The model of the index in which delta and vega are taken."""
        return self

    def _spot_name(self) -> str:
        return "spot"


def dividends_of(model: Model) -> Dividends | None:
    found = getattr(model, "dividends", None)
    return found if isinstance(found, Dividends) else None


def escrowed_dividends(model: Model) -> Dividends | None:
    """If it has any cash in escrow."""
    found = dividends_of(model)
    return found if found is not None and found.are_escrowed else None


def random_spot(model: Model) -> Array | float:
    """The part of the spot that has the volatility."""
    dividends = escrowed_dividends(model)
    return model.spot_or_one if dividends is None else model.spot - dividends.present_values(model.log_carry).sum(-1)


def after_time(model: SomeModel, elapsed: Values | float) -> SomeModel:
    """When so much has passed: its dividends come nearer, and all else stays put in time to maturity."""
    return model._after(elapsed)


def why_no_transform(model: Model) -> str | None:
    """If the index's options have no Fourier price."""
    if model._of_own_index() is not model:
        cause = "several indices"
    elif model.is_levered:
        cause = "a leverage, whose volatility depends on the index's level"
    elif (dividends := dividends_of(model)) is not None and dividends.drop_the_spot:
        cause = "cash dividends of the kind 'spot', unlike 'escrowed' ones"
    else:
        return None
    return (
        f"the model has {cause}, so it has no characteristic function for a Fourier method; use the method 'auto', "
        "'grid' or 'mc'"
    )


def _holds_numbers(model: Model, field: Field) -> bool:
    return not field.is_static and getattr(model, field.name) is not None
