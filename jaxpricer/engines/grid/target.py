"""How close a grid's prices must come, and how much closer it is worth bringing small ones."""

from typing import NamedTuple

from jax import Array

from jaxpricer.core.types import Values, namespace
from jaxpricer.engines.grid.levels import MOST_WORK, MOST_WORK_ON_REQUEST, Wanted

_DIGITS = 2e-3  # of a price
_TRUNCATION = 4e-8  # of the scale: the chance of reaching the end of an axis


class Target(NamedTuple):
    scales: Values
    """For each price, the amount to which the tolerance is relative."""
    tolerance: Values | float
    is_default: bool

    @property
    def limit(self) -> Values:
        return self.tolerance * self.scales

    @property
    def least_error(self) -> Values:
        return _TRUNCATION * self.scales

    @property
    def most_work(self) -> int:
        return MOST_WORK if self.is_default else MOST_WORK_ON_REQUEST

    def floor(self, deviation: Values) -> Values:
        """An error that is small beside any price on a grid of this deviation."""
        return namespace(self, deviation).maximum(self.limit * deviation.clip(max=1) / 2, 2 * self.least_error)

    def wants(self, value: Array, error: Array, deviation: Values) -> Wanted:
        """Nothing mends a price that is not a number."""
        is_rough = (error > _DIGITS * abs(value)) & (error > self.floor(deviation))
        return Wanted(needed=(error > self.limit) & (self.limit > self.least_error), welcome=is_rough & self.is_default)  # type: ignore[arg-type]
