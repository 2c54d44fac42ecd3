"""The one volatility, Black's or Bachelier's, at which a trade's options have their value."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values, namespace, nan_where
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.numerics import bachelier, black, loops
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.runtime import kernel, kernel_result

_NEWTON_STEPS = 12
_DIFFERENTIATED_STEPS = 2  # from the root, which carry its implicit derivatives to the third
_SMALLEST_BATCH = 256


@kernel_result
class FlatVol(NamedTuple):
    vol: Array
    relative_error: Array

    def if_within(self, limit: float) -> Array:
        """The volatility, or NaN where the price's error leaves it undetermined."""
        return self.vol * nan_where(~(self.relative_error <= limit))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Formula:
    """For options that are out of the money. `x` is the log of strike over forward; or if normal, their difference."""

    is_normal: bool

    def time_value(self, x: Array, deviation: Array) -> Array:
        if self.is_normal:
            return bachelier.time_value(x, deviation)
        return black.price(x, deviation, jnp.where(x >= 0, 1.0, -1.0))

    def implied_deviation(self, time_value: Array, x: Array) -> Array:
        if self.is_normal:
            return bachelier.implied_deviation(time_value, x)
        return black.implied_deviation(time_value, x, jnp.where(x >= 0, 1.0, -1.0))

    def vega(self, x: Array, deviation: Array) -> Array:
        return bachelier.vega(x, deviation) if self.is_normal else black.vega(x, deviation)


BLACK = Formula(is_normal=False)
BACHELIER = Formula(is_normal=True)


class OptionRows(NamedTuple):
    """With a row for each trade, and a column for each of its options."""

    formula: Formula
    time_value: Array
    """In `unit`s."""
    x: Array
    unit: Array
    error: Array
    term: Array
    """The years over which the volatility acts."""

    @classmethod
    def of_legs(cls, book: Book, legs: LegValues) -> Self:
        xp = namespace(book.legs, legs)
        term = book.legs.expiry if book.legs.start is None else book.legs.expiry - xp.maximum(book.legs.start, 0.0)
        fields = legs.time_value, legs.log_moneyness, legs.unit, legs.error, term
        return cls(BLACK, *(field.reshape(-1, book.periods) for field in fields))

    def flat_vol(self) -> FlatVol:
        xp = namespace(self)
        count = len(self.x)
        rows = self
        if xp is np and count:  # padded, so that a few compiled sizes serve every book
            size = max(_SMALLEST_BATCH, 2 ** math.ceil(math.log2(count)))
            rows = jax.tree.map(lambda field: field.take(np.arange(size), 0, mode="clip"), self)
        return FlatVol._make(xp.asarray(result)[:count] for result in _solve(rows))

    def at_prices(self, prices: Values, own_prices: Array, floor: float = 0.0) -> Self:
        """With the time values that give `prices` in place of `own_prices`, and `floor` more. NaN where none does."""
        xp = namespace(self, prices, own_prices)
        intrinsic = own_prices - (self.time_value * self.unit).sum(1)
        time_value = xp.maximum(prices - intrinsic, 0) + floor * self.unit.sum(1)
        # Only the total matters, so share it among the options as the model does.
        shares = xp.where(self.term > 0, self.time_value + 1e-12, 0.0)
        multiple = xp.where(time_value > 0, time_value, np.nan) / (shares * self.unit).sum(1)
        return self._replace(time_value=shares * multiple[:, None])


def flat_vol(book: Book, legs: LegValues) -> FlatVol:
    """Black's, in the product's shape."""
    return FlatVol._make(result.reshape(book.shape[:-1]) for result in OptionRows.of_legs(book, legs).flat_vol())


@kernel(purpose="implied volatilities")
def _solve(rows: OptionRows) -> FlatVol:
    formula, time_value, x, unit, error, term = rows
    root_time = safe_sqrt(term)
    is_open = root_time > 0
    vol = formula.implied_deviation(time_value, x) / root_time
    if x.shape[1] > 1:
        weight = jnp.where(is_open, abs(unit), 0.0)
        target = (weight * time_value).sum(1, keepdims=True)

        def value_at(vol: Array) -> Array:
            return (weight * formula.time_value(x, vol * root_time)).sum(1, keepdims=True)

        def improve(_: Array, vol: Array) -> Array:
            """Newton's step for the log of the value, in the log of the volatility."""
            value, slope = jax.jvp(value_at, (vol,), (vol,))
            return vol * jnp.exp(jnp.clip(jnp.log(target / value) * value / slope, -1, 1))

        largest_leg = jnp.nanargmax(weight * time_value, 1, keepdims=True)
        vol = jnp.take_along_axis(lax.stop_gradient(vol), largest_leg, 1)
        vol = loops.count_up(0, _NEWTON_STEPS, improve, vol)
        vol = loops.count_up(0, _DIFFERENTIATED_STEPS, improve, lax.stop_gradient(vol))
    vega = jnp.where(is_open, abs(unit) * formula.vega(x, vol * root_time) * vol * root_time, 0.0).sum(1)
    return FlatVol(vol[:, 0], lax.stop_gradient(error.sum(1) / vega))
