"""The time steps of a grid: blocks between dates and knots, each cut into more steps as the level rises."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import Values, namespace, without_gradient
from jaxpricer.models.dividends import ROUNDING

_JUST_BEFORE = 1 - 1e-12  # so that a date on a knot moves with the piece before it, which is where it goes


class Step(NamedTuple):
    earlier: Array
    later: Array
    date: Array
    """The number of the date on which it ends; or -2 less that of the dividend; or else -1."""

    @property
    def length(self) -> Array:
        return self.later - self.earlier

    @property
    def middle(self) -> Array:
        return (self.earlier + self.later) / 2


class Timetable(NamedTuple):
    """Blocks in the order of time, along the last axis."""

    dates: Values
    ends: Values
    date_numbers: Values
    """As `Step.date`, for each block's end."""
    totals: Values
    """The steps from today to each block's end, at level 1."""
    grading: Values
    """From -1, where the steps shrink to nothing at the block's end, to 1, where they grow from nothing."""

    @classmethod
    def backwards(cls, dates: Values, knots: Values, payouts: Values, steps: int) -> Self:
        """Steps are shortest just before each date or dividend, where the value has a kink or a jump."""
        xp = namespace(dates, knots, payouts)
        blocks = cls._through(dates, knots, payouts)
        is_date = blocks.date_numbers != -1
        ends = without_gradient(blocks.ends)
        last = ends[..., -1:]
        following = xp.minimum.accumulate(xp.where(is_date, ends, last)[..., ::-1], -1)[..., ::-1]
        start, end = (-xp.sqrt(following - edge) for edge in (_from_zero(ends), ends))
        return blocks._even_in(start, end, steps / xp.sqrt(xp.maximum(last, 1e-300)))

    @classmethod
    def forwards(cls, dates: Values, knots: Values, steps: int) -> Self:
        """Steps are shortest today, when the density is a point."""
        blocks = cls._through(dates, knots, np.zeros(0))
        following = np.minimum.accumulate(np.where(blocks.date_numbers >= 0, blocks.ends, blocks.ends[-1])[::-1])[::-1]
        return blocks._even_in(np.sqrt(_from_zero(blocks.ends)), np.sqrt(blocks.ends), steps / np.sqrt(following))

    @classmethod
    def _through(cls, dates: Values, knots: Values, payouts: Values) -> Self:
        xp = namespace(dates, knots, payouts)
        dates = dates * _JUST_BEFORE
        knots = xp.minimum(xp.broadcast_to(knots, (*dates.shape[:-1], len(knots))), dates[..., -1:])
        is_new = xp.diff(dates, prepend=-1.0) > 0
        numbers = xp.where(is_new, np.arange(dates.shape[-1]).reshape((1,) * (dates.ndim - 1) + (-1,)), -1)
        # A date on a dividend's day comes after it.
        payouts = xp.broadcast_to(payouts - ROUNDING, (*dates.shape[:-1], len(payouts)))
        payout_numbers = xp.where(payouts < dates[..., -1:], -xp.ones(payouts.shape, int).cumsum(-1) - 1, -1)
        ends = xp.concatenate([dates, knots, xp.minimum(payouts, dates[..., -1:])], -1)
        numbers = xp.concatenate([numbers, xp.full(knots.shape, -1), payout_numbers], -1)
        order = xp.argsort(ends, axis=-1, stable=True)
        ends, numbers = (xp.take_along_axis(each, order, -1) for each in (ends, numbers))
        return cls(dates, ends, numbers, 0 * numbers, 0 * ends)

    def _even_in(self, start: Values, end: Values, density: Values) -> Self:
        """With steps that are even in a square root of time, which has these values at each block's two ends."""
        xp = namespace(self, start)
        is_needed = (self.date_numbers != -1) | (self.ends > _from_zero(self.ends))
        steps = is_needed * xp.maximum(xp.ceil((end - start) * density - 1e-6), 1).astype(int)
        return self._replace(
            totals=steps.cumsum(-1), grading=(end - start) / xp.where(start + end == 0, 1.0, start + end)
        )

    def blocks_ending_on(self, dates: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ends, dates * _JUST_BEFORE)

    def after(self, elapsed: Array) -> Self:
        """One trade's, when its dates have come nearer and the knots have not."""
        moves = (self.date_numbers != -1) | (self.ends >= self.dates[-1])
        return self._replace(dates=self.dates - elapsed, ends=self.ends - moves * elapsed)

    def step(self, number: Array, level: Array) -> Step:
        """One trade's, counted from today. A step before the first or after the last has no length."""
        totals = level * self.totals
        is_real = (number >= 0) & (number < totals[-1])
        block = jnp.minimum((totals <= number).sum(), len(totals) - 1)
        count = jnp.maximum(totals[block] - _from_zero(totals)[block], 1)
        left = jnp.where(is_real, totals[block] - number - jnp.arange(2), 0)
        share = 1 - left / count
        share += self.grading[block] * share * (share - 1)
        end = self.ends[block]
        earlier, later = end - (1 - share) * (end - _from_zero(self.ends)[block])
        return Step(earlier, later, jnp.where(left[0] == 1, self.date_numbers[block], -1))


def _from_zero(ends: Values) -> Values:
    """What each block starts from."""
    return namespace(ends).concatenate([0 * ends[..., :1], ends[..., :-1]], -1)
