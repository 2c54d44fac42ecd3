"""From coarse grids to fine ones: Richardson's extrapolation, its error, and when to stop.

A grid's level multiplies its time steps and its intervals along every axis, so its error goes as the level's inverse
square.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer.core.types import Values, is_traced, namespace, without_gradient
from jaxpricer.engines.grid.layout import Layout

FIRST_LEVELS = (3, 4, 6)
MOST_WORK = 2**26
"""Nodes times time steps, on one grid. A reverse pass keeps two numbers for each."""
MOST_WORK_ON_REQUEST = 2**29
"""The same for a price alone, where the caller has chosen the tolerance or the first grids."""
_MOST_WORK_BY_CHOICE = 2**22
_MOST_NODES_WITH_JUMPS = 2**11
_FEW_SOLVES = 64
_LEAST_SHARE = 0.1  # of the extrapolation's own correction, which counts as error even if two of them agree

Solve = Callable[[Sequence[int], np.ndarray], Values]
"""From some levels and the numbers of some rows to their results, of shape (levels, rows, quantities)."""


class Estimate(NamedTuple):
    """Each has the shape (rows, quantities)."""

    value: Array
    error: Array


class Noise(NamedTuple):
    """What is not even in the level, for each row and quantity."""

    is_erratic: Values | bool = False
    """Then levels may agree by chance, so the error is at least their spread."""
    size: Values | float = 0.0
    """On the finest level, where it is known. Extrapolation would only add to it."""


_NO_NOISE = Noise()


class Wanted(NamedTuple):
    """For each row, whether a finer grid is."""

    needed: np.ndarray
    """To meet the tolerance."""
    welcome: np.ndarray
    """For more digits, while they cost little."""


class Ladder(NamedTuple):
    layout: Layout
    refinement: int
    has_jumps: bool

    @property
    def first_levels(self) -> list[int]:
        return [self.refinement * level for level in FIRST_LEVELS]

    def room(self, level: int, solves: int = 1) -> int:
        """Each compiled size serves several levels; and twice as many for a few small solves, which cost little."""
        is_small = len(self.layout.motions) == 1 and not self.has_jumps and solves <= _FEW_SOLVES
        room = self.first_levels[-1]
        while room < level:
            room *= 4 if is_small else 2
        return room

    def work(self, level: int, steps: Values | int) -> np.ndarray:
        """Infinite for a grid whose matrix of jumps would be too large. `steps` are those at level 1."""
        is_too_wide = self.has_jumps and level * self.layout.intervals[0] > _MOST_NODES_WITH_JUMPS
        with_jumps = 1 + self.has_jumps * level * self.layout.intervals[0] / 256
        return np.asarray(steps) * (np.inf if is_too_wide else with_jumps * level * self.layout.nodes(level))

    def climb(
        self,
        solve: Solve,
        steps: np.ndarray,
        wants: Callable[[Estimate], Wanted],
        most_work: int,
        noise: Callable[[Values], Noise] = lambda _: _NO_NOISE,
    ) -> Estimate:
        """A traced call has only the first levels. `noise` takes the results."""
        levels = self.first_levels
        results = solve(levels, np.arange(len(steps)))
        estimate = extrapolated(levels, results, noise(results))
        if is_traced(results):
            return estimate
        results = np.array(results)
        is_open = np.ones(len(steps), bool)
        while True:
            levels = [*levels[1:], 2 * levels[1]]
            wanted = wants(estimate)
            if is_traced(wanted):
                return estimate
            work = self.work(levels[-1], steps)
            is_open &= (wanted.needed & (work <= most_work)) | (wanted.welcome & (work <= _MOST_WORK_BY_CHOICE))
            rows = np.flatnonzero(is_open)
            if not len(rows):
                return estimate
            results[:, rows] = np.concatenate([results[1:, rows], solve(levels[-1:], rows)])
            refined = extrapolated(levels, results[:, rows], noise(results[:, rows]))
            for old, new in zip(estimate, refined, strict=True):
                np.asarray(old)[rows] = new


def extrapolated(levels: Sequence[int], results: Values, noise: Noise = _NO_NOISE) -> Estimate:
    xp = namespace(results)

    def from_pair(finer: int) -> Array:
        return results[finer] + (results[finer] - results[finer - 1]) / ((levels[finer] / levels[finer - 1]) ** 2 - 1)

    with np.errstate(invalid="ignore", over="ignore"):
        best = from_pair(len(levels) - 1)
        error = xp.maximum(abs(best - from_pair(1)), _LEAST_SHARE * abs(best - results[-1]))
        error = xp.maximum(error, xp.where(noise.is_erratic, results.max(0) - results.min(0), 0.0))
        best = xp.where(4 * noise.size > abs(best - results[-1]), results[-1], best)
        error = xp.maximum(error, noise.size)
    return Estimate(best, without_gradient(error))
