"""The times of a simulation: blocks of equally many steps, which end on every date of some trades."""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxpricer.engines.simulation.brownian import Bridge, block_ends

SOONEST = 1e-8
"""Years. An earlier date is taken to be then."""
_DECIMALS = 9
_LEAST_BLOCKS = 16
_MOST_STEPS_IN_A_BLOCK = 16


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
        ends = block_ends(stops, steps * longest_step)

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
