"""What a product must write: its terms as legs, each an option or a swap on one ratio of the index."""

from __future__ import annotations

import abc
import enum
from collections.abc import Iterator, Mapping
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import fields_of, number
from jaxpricer.core.node import Node
from jaxpricer.core.registry import Registry
from jaxpricer.core.types import ArrayLike, Numbers, Values, is_traced, namespace

# Programs that were written before these types existed may define their own under the same names.
_SHARED_TYPES = (
    "forward payer_swap receiver_swap asian_call asian_put geometric_asian_call geometric_asian_put variance_swap "
    "volatility_swap tarf_buy tarf_sell accumulator autocall cliquet worst_of_call worst_of_put best_of_call "
    "best_of_put basket_call basket_put spread_call spread_put"
).split()


class Payoff(enum.StrEnum):
    """What each leg pays, given its gain `sign * (I(expiry) / reference - strike)`."""

    OPTION = enum.auto()
    """The gain, if it is positive."""
    DIGITAL = enum.auto()
    """1 if the gain is positive."""
    SWAP = enum.auto()
    """The gain."""
    PATH = enum.auto()
    """Nothing by itself: see `PathProduct`."""
    RATES = enum.auto()
    """Nothing on the index: see `RateProduct`."""
    CONTRACT = enum.auto()
    """What its events say: see `Contract`."""


class Legs(NamedTuple):
    """Each pays `weight` times the product's `Payoff`, at its `payment` or else its `expiry`.

    The reference is `I(start)` for a start after today, and otherwise `base`, or spot where that is None.
    The arrays broadcast to the product's shape and one more axis, for its periods. Unused periods have no weight.
    """

    start: Array | None
    expiry: Array
    strike: Array
    sign: Array
    """1 for a call, and -1 for a put."""
    weight: Array
    base: Array | None
    payment: Array | None = None
    spot_date: Array | None = None
    """For an FX rate that is delivered at the payment, and so is the forward for then: when today's is delivered."""

    @property
    def has_two_dates(self) -> bool:
        """Whether the underlying's mean may differ from the ratio of its forwards."""
        return self.start is not None or (self.payment is not None and self.spot_date is None)

    @classmethod
    def single(
        cls,
        *,
        expiry: ArrayLike,
        strike: ArrayLike,
        is_call: ArrayLike,
        weight: ArrayLike,
        start: ArrayLike | None = None,
        base: ArrayLike | None = None,
    ) -> Self:
        """One leg for each trade. With `base=1.0` and no start, the strike is a level of the index."""
        sign = namespace(is_call).where(is_call, 1.0, -1.0)
        fields = start, expiry, strike, sign, weight, base
        return cls(*(None if field is None else namespace(field).asarray(field)[..., None] for field in fields))  # type: ignore[arg-type]


class Conflict(NamedTuple):
    """Trades whose terms are each in range, but do not hold together."""

    where: Values
    field: str
    """The term to blame."""
    rule: str
    """What it must be, as in "must not be after the expiry"."""


class Product(Node):
    """An array of trades of one kind: the base of `European`, `YearOnYearCap` and the rest.

    Fields broadcast as in NumPy, and times are years from today. A subclass declares its terms with
    `jaxpricer.core.number`, sets `payoff` and writes `legs`. With `trade_types` it is known to trades files too, whose
    columns are its fields' names.

    Args:
        notional: Multiplies the payoff. It is negative for a short position.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Product.by_trade_type["put"].__name__
        'European'
    """

    payoff: ClassVar[Payoff]
    """What each leg pays."""
    pays_reference: ClassVar[bool] = False
    """Whether that is multiplied by the reference."""
    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {}
    """Its names in the `type` column, each with the flags that it sets."""
    stepping_terms: ClassVar[tuple[str, ...] | None] = ()
    """Those that may be a list, with a value for each period. None is for all but the notional and the times."""
    underlying_counts: ClassVar[range] = range(1, 2)
    """How many indices it may be on. Only a `Contract` may be on several."""
    _takes_negative_weights: ClassVar[bool] = False
    by_trade_type: ClassVar[Registry[type[Product]]] = Registry("type of trade", _SHARED_TYPES)
    """Every product, by those names."""

    notional: Numbers = number(default=1.0)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in vars(cls).get("trade_types", ()):
            cls.by_trade_type.add(name, cls)

    @abc.abstractmethod
    def legs(self) -> Legs:
        """Its terms as legs. Every field has the product's rank here, and may be traced."""

    def conflicts(self) -> Iterator[Conflict]:
        """Rules among the terms. Constructors raise for them, and files and traced calls give `invalid_trade`."""
        return iter(())

    @property
    def shape(self) -> tuple[int, ...]:
        """That to which the fields broadcast, and so that of the prices."""
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in jax.tree.leaves(self)))

    def check(self) -> None:
        try:
            shape = self.shape
        except ValueError:
            shapes = {field.name: np.shape(getattr(self, field.name)) for field in fields_of(self)}
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
            raise InputError(f"the fields' shapes do not broadcast: {listed}") from None
        for where, field, rule in self.conflicts():
            if not is_traced(where) and np.any(where):
                values = getattr(self, field)
                value = (
                    values if is_traced(values) else np.broadcast_to(values, shape)[np.broadcast_to(where, shape)][0]
                )
                raise InputError(f"{field} is {value}, but {rule}")

    def aligned(self) -> Self:
        """With every field of the product's rank, and in NumPy unless it is traced."""
        rank = len(self.shape)
        return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[(None,) * (rank - np.ndim(leaf))], self)

    def is_valid(self) -> Values | np.bool_:
        """The constructor's checks for each trade of an aligned product, for traced values."""
        valid: Values | np.bool_ = np.True_
        for field in fields_of(self):
            if field.allowed is not None and getattr(self, field.name) is not None:
                valid = valid & field.allowed.holds(getattr(self, field.name))
        for conflict in self.conflicts():
            valid = valid & ~conflict.where
        return valid


class Expanded(Product):
    """Trades whose terms have been checked. Every array has their shape in front, and then any axes of its own."""

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.notional)

    def aligned(self) -> Self:
        return self

    def is_valid(self) -> Values | np.bool_:
        return np.True_

    def reshaped(self, shape: tuple[int, ...]) -> Self:
        rank = len(self.shape)
        return jax.tree.map(lambda leaf: namespace(leaf).reshape(leaf, (*shape, *np.shape(leaf)[rank:])), self)
