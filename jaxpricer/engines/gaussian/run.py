"""A product's options on swaps as flat arrays, valued in a few sizes of chunk, and summed into its trades."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import ArrayLike, Values, is_traced, namespace
from jaxpricer.engines import accuracy
from jaxpricer.engines.book import Trades
from jaxpricer.engines.flat_vol import Formula, OptionRows
from jaxpricer.engines.gaussian.valuation import Job, OptionGreeks, OptionValues
from jaxpricer.models import Model
from jaxpricer.products.rates import RateProduct, SwapOptions

Result = TypeVar("Result", OptionValues, OptionGreeks)

_FINER_ORDERS = (24, 12, 6, 4)
_CHUNKS = (32, 1024)
_FEWEST_PERIODS = 16  # to which a swap is padded; a caplet is not


@dataclasses.dataclass(frozen=True)
class RateBook(Trades):
    options: SwapOptions
    """Flat, along the first axis."""

    @classmethod
    def of(cls, product: RateProduct, model: Model) -> Self:
        if not model.has_gaussian_rates:
            raise InputError(f"swaptions and rate caps need Gaussian rate factors, which {type(model).__name__} lacks")
        aligned = product.aligned()
        options = aligned.swap_options()
        shape = (*product.shape, options.expiry.shape[-1])

        def flat(field: Values) -> Array:
            periods = field.shape[len(shape) :]
            return namespace(field).broadcast_to(field, shape + periods).reshape(math.prod(shape), *periods)

        valid = aligned.is_valid()
        all_valid = not is_traced(valid) and np.all(valid)
        return cls(shape, None if all_valid else valid, jax.tree.map(flat, options))

    def run(
        self, function: Callable[..., Result], model: Model, tolerance: ArrayLike | None, side: str = "domestic"
    ) -> Result:
        """For each option: NumPy arrays from an eager call, which tries finer rules on those that miss."""
        model = model.undated()
        limit = accuracy.RATE_TOLERANCE if tolerance is None else tolerance
        if is_traced(model, self.options, limit) or not len(self.options.expiry):
            return function(Job(side), model, self.options, limit)
        results = _in_chunks(lambda chunk: function(Job(side), model, chunk, limit), self.options)

        def with_finer_rules(missed: np.ndarray) -> Result:
            again = jax.tree.map(lambda field: field[missed], self.options)
            return _in_chunks(lambda chunk: function(Job(side, _FINER_ORDERS), model, chunk, limit), again)

        accuracy.retry_misses(results, with_finer_rules)
        return results

    def in_terms_of(self, formula: Formula, found: OptionValues, shift: Values | float = 0.0) -> OptionRows:
        """For Bachelier's formula; or for Black's, on the rates plus each trade's shift."""
        xp = namespace(self.options, found, shift)
        time_value, annuity, rate, error, strike, expiry = (
            xp.reshape(field, (-1, self.periods))
            for field in (*found[3:], found.error, self.options.strike, self.options.expiry)
        )
        if formula.is_normal:
            return OptionRows(formula, time_value, strike - rate, annuity, error, expiry)
        shift = xp.reshape(xp.asarray(shift), (-1, 1))
        is_open = (expiry > 0) & (annuity != 0)
        forward = xp.where(is_open, xp.where(rate + shift > 0, rate + shift, np.nan), 1.0)
        x = xp.log(xp.where(is_open, xp.where(strike + shift > 0, strike + shift, np.nan), 1.0) / forward)
        return OptionRows(formula, time_value / forward, x, annuity * forward, error, expiry)


def _in_chunks(value: Callable[[SwapOptions], Result], options: SwapOptions) -> Result:
    """Padded with repeats and with periods of no length, so that few shapes compile."""
    count, periods = options.accruals.shape
    if periods > 1:
        spare = max(_FEWEST_PERIODS, 2 ** math.ceil(math.log2(periods))) - periods
        dates = np.concatenate([options.dates[:, :1].repeat(spare, 1), options.dates], 1)
        accruals = np.concatenate([np.zeros((count, spare)), options.accruals], 1)
        options = options._replace(dates=dates, accruals=accruals)  # type: ignore[arg-type]
    if options.floating is not None and (periods := options.floating.shape[1]) > 1:
        spare = max(_FEWEST_PERIODS, 2 ** math.ceil(math.log2(periods))) - periods
        nothing = np.broadcast_to(options.floating[:, :1, :1], (count, spare, 3))
        options = options._replace(floating=np.concatenate([nothing, options.floating], 1))  # type: ignore[arg-type]
    size = _CHUNKS[count > 8 * _CHUNKS[0]]
    chunks = [
        value(
            jax.tree.map(
                functools.partial(np.take, indices=np.arange(first, first + size), axis=0, mode="clip"), options
            )
        )
        for first in range(0, count, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *chunks)
