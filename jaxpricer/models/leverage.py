"""A factor on the volatility that depends on the time and on the index's level."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import Role, number
from jaxpricer.core.piecewise import Pieces, piece_at
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE, as_numbers, check_length
from jaxpricer.core.types import ArrayLike, Values, is_traced, namespace
from jaxpricer.runtime.fusion import materialise

if TYPE_CHECKING:
    from jaxpricer.core.types import Converted

    Rows = Converted[Sequence[ArrayLike] | Values, tuple[Array, ...]]
else:
    Rows = Sequence[ArrayLike] | Values

_MOST_SUMMED = 20  # levels, beyond which a search is quicker than a sum over the kinks
_NOTABLE_RISE = 0.25  # in log L
_LEAST_PROBE = 1e-6  # in the index's log


class Leverage(Pieces):
    """`L(t, I)`, which makes a `Hybrid`'s volatility `scale(t) L(t, I) y`: local-stochastic volatility.

    In each slice of time `log L` is linear in `log I` between the levels, and flat outside them. Such a model has no
    characteristic function, so it takes a grid or a simulation. `calibration.calibrate` finds one with
    `fit="leverage"`.

    Args:
        until: The years up to which each slice holds, increasing. The last slice goes on for ever.
        levels: For each slice, and so one more than there are dates: increasing levels of the index.
        values: For each slice, `L` at each of its levels. They are named `leverage.values.0.0` and so on.

    Examples:
        >>> import jaxpricer as jp
        >>> leverage = jp.Leverage(until=[1.0], levels=[[80.0, 125.0], [100.0]], values=[[1.44, 1.0], [0.9]])
        >>> print(leverage.at([0.5, 2.0], 100.0))
        [1.2 0.9]
    """

    levels: Rows = number(POSITIVE, is_table=True, role=Role.KNOT)
    values: Rows = number(POSITIVE, is_table=True)

    def check(self) -> None:
        super().check()
        for name, rows in (("levels", self.levels), ("values", self.values)):
            if len(rows) != len(self.until) + 1:
                raise InputError(
                    f"{name} has {len(rows)} slices, but must have {len(self.until) + 1}: one more than until"
                )
        for number_of_slice, (levels, values) in enumerate(zip(self.levels, self.values, strict=True)):
            if not is_traced(levels) and (np.diff(levels) <= 0).any():
                raise InputError(f"levels.{number_of_slice} is {levels.tolist()}, but must be increasing")
            check_length(f"values.{number_of_slice}", values, len(levels), "one for each level")

    def at(self, time: ArrayLike, level: ArrayLike) -> Array:
        """Its value.

        Args:
            time: Years from today. A date of `until` belongs to the slice that it ends.
            level: Of the index. It broadcasts with `time`.

        Returns:
            The factor on the volatility.
        """
        times, levels = jnp.broadcast_arrays(
            as_numbers("time", time, NON_NEGATIVE), as_numbers("level", level, POSITIVE)
        )
        return _values_at(self, times.ravel(), levels.ravel()).reshape(times.shape)

    def slices(self) -> Slices:
        """In logs, as one table."""
        xp = namespace(self)
        width = max(map(len, self.levels))

        def table(rows: tuple[Array, ...]) -> Array:
            return xp.log(xp.stack([row[np.minimum(np.arange(width), len(row) - 1)] for row in rows]))

        return Slices(self._knots(), table(self.levels), table(self.values))


@jax.jit
def _values_at(leverage: Leverage, times: Array, levels: Array) -> Array:
    slices = leverage.slices()
    return jnp.exp(jax.vmap(lambda time, level: slices.at(time).log_at(jnp.log(level)))(times, levels))


class Slices(NamedTuple):
    """A short row repeats its last entry."""

    until: Values
    log_levels: Array
    log_values: Array

    def at(self, time: Array) -> Slice:
        piece = piece_at(self.until, time)
        return Slice(jnp.asarray(self.log_levels)[piece], jnp.asarray(self.log_values)[piece])

    def near(self, time: Values, log_index: Values) -> Values:
        """`L` at each time, at the level that is nearest to the index."""
        xp = namespace(self, time, log_index)
        nearest = abs(self.log_levels - log_index).argmin(1)
        return xp.exp(xp.asarray(self.log_values)[np.arange(len(nearest)), nearest])[piece_at(self.until, time)]

    def steepness(self, time: Values) -> Values:
        """At each time, the largest `L d(log L)/d(log I)` over any span of levels in which `L` changes notably."""
        xp = namespace(self, time)
        steepest = xp.zeros(len(self.log_levels))
        for power in range((self.log_levels.shape[1] - 1).bit_length()):
            span = 2**power
            width = self.log_levels[:, span:] - self.log_levels[:, :-span]
            rise = abs(self.log_values[:, span:] - self.log_values[:, :-span])
            middle = xp.exp((self.log_values[:, span:] + self.log_values[:, :-span]) / 2)
            slopes = xp.where(rise > _NOTABLE_RISE, middle * rise / xp.maximum(width, 1e-12), 0.0)
            steepest = xp.maximum(steepest, slopes.max(1))
        return steepest[piece_at(self.until, time)]


class StepLeverage(NamedTuple):
    """What stands for the leverage over one step, for each path."""

    factor: Array
    slope: Array
    """Of its log in the index's log."""

    def skew(self, shock: Array, variance: Array) -> Array:
        """What the index's log gains as the leverage moves with it: Milstein's term, made to keep the forward.

        The shock and its variance are the index's own, with `factor` in them.
        """
        size = self.slope * variance / 2
        return self.slope * (shock - variance) ** 2 / 2 - size * (1 + size)


class Slice(NamedTuple):
    log_levels: Array
    log_values: Array

    def log_at(self, log_index: Array) -> Array:
        if len(self.log_levels) > _MOST_SUMMED:
            return jnp.interp(log_index, self.log_levels, self.log_values)
        # Each kink is a multiple of the distance from it, which takes a third of the work of a clipped ramp.
        widths = jnp.diff(self.log_levels)
        slopes = jnp.diff(self.log_values) / jnp.where(widths > 0, widths, 1.0)
        half_kinks = jnp.diff(slopes, prepend=0.0, append=0.0) / 2
        middle, half_kinks = materialise(((self.log_values[0] + self.log_values[-1]) / 2, half_kinks))
        return sum((half_kinks[n] * abs(log_index - self.log_levels[n]) for n in range(len(half_kinks))), middle)

    def over_step(self, log_index: Array, deviation: Array) -> StepLeverage:
        """The step is then of weak order 2 in the leverage, as in Platen's scheme (Kloeden and Platen 1992, 15.1).

        `log_index` has had half of the step's drift, and `deviation` is that of the step without the leverage.
        Differences over a deviation stand for derivatives, which gives each kink its due weight.
        """
        log_index, here = materialise((log_index, self.log_at(log_index)))
        probe = materialise(deviation * jnp.exp(here) + _LEAST_PROBE)
        above, below = materialise((self.log_at(log_index + probe), self.log_at(log_index - probe)))
        rise = (above - below) / 2
        return StepLeverage(jnp.exp(here + (above + below - 2 * here + rise * (rise + probe)) / 4), rise / probe)
