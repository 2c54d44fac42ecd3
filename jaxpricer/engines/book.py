"""A product's legs as flat arrays, and the way back from their values to its trades."""

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.status import Status
from jaxpricer.core.types import Values, is_traced, namespace, nan_where
from jaxpricer.engines.accuracy import Results, Valuation
from jaxpricer.engines.tiling import Layout, TileSizes, arrange
from jaxpricer.models import Model
from jaxpricer.products import Legs, Payoff, Product
from jaxpricer.runtime import kernel_result


@kernel_result
class LegValues(NamedTuple):
    """What an engine finds for each leg. Values are NaN unless the status is OK."""

    value: Array
    error: Array
    status: Array
    unit: Array
    """The value of a leg that pays its forward."""
    log_moneyness: Array
    """The log of the strike over that forward."""
    time_value: Array
    """That of the option that is out of the money, in `unit`s."""


@dataclasses.dataclass(frozen=True)
class Trades:
    """The way back from flat values to a product's trades."""

    shape: tuple[int, ...]
    """The product's, and one more axis for its periods."""
    valid: Values | np.bool_ | None
    """For each trade, or None if all are."""

    @property
    def periods(self) -> int:
        return self.shape[-1]

    def total(self, values: Array) -> Array:
        """The sum over each trade's legs, which lie along the last axis."""
        by_trade = values.reshape(values.shape[:-1] + self.shape)
        return by_trade[..., 0] if self.periods == 1 else by_trade.sum(-1)

    def worst_status(self, statuses: Array) -> Array:
        by_trade = statuses.reshape(self.shape)
        worst = by_trade[..., 0] if self.periods == 1 else by_trade.max(-1)
        if self.valid is None:
            return worst
        return namespace(worst, self.valid).where(self.valid, worst, Status.INVALID_TRADE.value)

    def by_trade(self, values: Array) -> Array:
        """The totals, which are NaN for an invalid trade."""
        return self.nan_if_invalid(self.total(values))

    def summary(self, legs: Results) -> Valuation:
        return Valuation(self.by_trade(legs.value), self.total(legs.error), self.worst_status(legs.status))

    def nan_if_invalid(self, values: Array) -> Array:
        return values if self.valid is None else values * nan_where(~self.valid)


@dataclasses.dataclass(frozen=True)
class Book(Trades):
    payoff: Payoff
    tilt: int
    """1 if the payoff is multiplied by the reference, and otherwise 0."""
    legs: Legs
    date_groups: np.ndarray
    """A number for each leg, which is shared by those with the same dates."""
    is_traced: bool
    _tilings: dict[TileSizes, tuple[Layout, Legs]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, product: Product) -> Self:
        """It is kept on a concrete product, so that pricing that again starts at once."""
        if "_book" in vars(product):
            return vars(product)["_book"]
        aligned = product.aligned()
        legs = aligned.legs()
        if legs.start is not None and not is_traced(legs.start) and (np.asarray(legs.start) <= 0).all():
            legs = legs._replace(start=None)
        shape = (*product.shape, legs.expiry.shape[-1])
        valid = aligned.is_valid()
        is_concrete = not is_traced(product)
        book = cls(
            shape=shape,
            payoff=product.payoff,
            tilt=int(product.pays_reference),
            legs=Legs._make(None if field is None else _flat(field, shape) for field in legs),
            date_groups=_flat(_date_groups(legs), shape),
            valid=None if is_concrete and np.all(valid) else valid,
            is_traced=not is_concrete,
        )
        if is_concrete:
            vars(product)["_book"] = book
        return book

    @property
    def is_empty(self) -> bool:
        return not self.date_groups.size

    def check_model(self, model: Model) -> None:
        if model.spot is None and self.legs.base is not None:
            raise InputError("these trades refer to a level of the index, so the model needs a spot")
        if self.legs.payment is not None and not model.has_gaussian_rates:
            raise InputError(
                f"{type(model).__name__} prices no payment that follows its fixing; give the times in years"
            )

    def tiled(self, sizes: TileSizes) -> tuple[Layout, Legs]:
        if sizes not in self._tilings:
            layout = arrange(self.date_groups, sizes)
            self._tilings[sizes] = layout, layout.tiles(self.legs)
        return self._tilings[sizes]


def _flat(field: Values, shape: tuple[int, ...]) -> np.ndarray:
    return namespace(field).broadcast_to(field, shape).reshape(-1)


def _date_groups(legs: Legs) -> np.ndarray:
    """Traced dates cannot be compared, so only their broadcasting shows which are shared."""
    dates = [date for date in (legs.expiry, legs.start, legs.payment, legs.spot_date) if date is not None]
    if is_traced(dates):
        shape = np.broadcast_shapes(*map(np.shape, dates))
        return np.arange(math.prod(shape)).reshape(shape)
    groups = np.unique(legs.expiry, return_inverse=True)[1].reshape(legs.expiry.shape)
    for date in dates[1:]:
        keys = groups + 1j * np.maximum(date, 0)
        groups = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    return groups
