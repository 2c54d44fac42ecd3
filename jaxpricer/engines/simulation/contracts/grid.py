"""The times of a simulation: blocks of equally many steps, which end on every date of some trades."""

import math
from typing import NamedTuple, Self

import numpy as np

SOONEST = 1e-8
"""Years. An earlier date is taken to be then."""
_DECIMALS = 9
_MOST_ANCHORS = 32
_LEAST_BLOCKS = 16
_MOST_STEPS_IN_A_BLOCK = 16


class Bridge(NamedTuple):
    """Sobol points fix the Brownian motions at a few anchors, and each step goes part of the way to the next."""

    to_anchors: np.ndarray
    """Takes normals, in their order of importance, to the anchors' values."""
    anchor: np.ndarray
    """That at which each block aims."""
    pull: np.ndarray
    """For each step of each block: the share of the gap that it closes."""
    noise: np.ndarray
    """The deviation that is left to it."""
    length: np.ndarray
    """Of a step, for each block."""

    @classmethod
    def of(cls, ends: np.ndarray, steps: int) -> Self:
        count = min(_MOST_ANCHORS, len(ends))
        last_blocks = np.ceil(np.arange(1, count + 1) * len(ends) / count).astype(int) - 1
        times = ends[last_blocks]
        order = _by_bisection(count)
        to_anchors = np.empty((count, count))
        to_anchors[order] = np.linalg.cholesky(np.minimum.outer(times[order], times[order]))
        anchor = np.searchsorted(last_blocks, np.arange(len(ends)))
        length = np.diff(ends, prepend=0.0) / steps
        to_go = (times[anchor] - ends)[:, None] + length[:, None] * np.arange(steps, 0, -1)[None]
        pull = length[:, None] / to_go
        return cls(to_anchors, anchor, pull, np.sqrt(length[:, None] * np.maximum(1 - pull, 0)), length)


def _by_bisection(count: int) -> list[int]:
    """The last, and then the middles of the gaps."""
    order = [count - 1]
    gaps = [(-1, count - 1)]
    for low, high in gaps:
        if high - low > 1:
            order.append(middle := (low + high) // 2)
            gaps += [(low, middle), (middle, high)]
    return order


class Grid(NamedTuple):
    ends: np.ndarray
    """Of the blocks."""
    mobility: np.ndarray
    """How fast each comes nearer as time passes: 1 for a date, and 0 for a knot. NaN if one is both."""
    places: np.ndarray
    """For each trade, the block that ends on each of its dates."""
    numbers: np.ndarray
    """For each block and trade: the number of the date on which it ends, or -1."""
    bridge: Bridge

    @classmethod
    def of(cls, dates: np.ndarray, knots: np.ndarray, longest_step: float, is_continuous: bool) -> Self:
        """`dates` has a row for each trade."""
        dates = np.maximum(dates, SOONEST).round(_DECIMALS)
        knots = knots[knots < dates.max()].round(_DECIMALS)
        stops = np.union1d(dates, knots)
        gaps = np.diff(stops, prepend=0.0)
        usual_block = min(np.median(gaps), stops[-1] / _LEAST_BLOCKS)
        steps = min(2 * math.ceil(usual_block / longest_step / 2 - 1e-6), _MOST_STEPS_IN_A_BLOCK)
        steps = max(steps, 2)
        counts = np.maximum(np.ceil(gaps / (steps * longest_step) - 1e-6), 1).astype(int)
        for _ in range(_rounded_up(counts.sum()) - counts.sum()):
            counts[(gaps / counts).argmax()] += 1
        ends = np.concatenate(
            [np.linspace(stop - gap, stop, count + 1)[1:] for stop, gap, count in zip(stops, gaps, counts, strict=True)]
        )

        places = np.searchsorted(ends, dates)
        numbers = np.full((len(ends), len(dates)), -1)
        for number in range(dates.shape[1] - 1, -1, -1):
            numbers[places[:, number], np.arange(len(dates))] = number
        moving = np.unique(dates[:, -1] if is_continuous else dates[dates > SOONEST])
        fixed = np.concatenate([[0.0], knots, dates[dates <= SOONEST][:1]])
        marks = np.concatenate([fixed, moving])
        order = np.argsort(marks)
        mobility = np.interp(ends, marks[order], (order >= len(fixed)) * 1.0)
        if np.isin(moving, knots).any():
            mobility *= np.nan
        return cls(ends, mobility, places, numbers, Bridge.of(ends, steps))


def _rounded_up(count: int) -> int:
    """To one of a few sizes, so that few programs compile."""
    unit = 2 ** max(int(count).bit_length() - 3, 0)
    return -(-count // unit) * unit
