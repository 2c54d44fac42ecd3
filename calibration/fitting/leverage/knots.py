"""Where a fitted leverage has its slices and levels, and how rough a set of values on them is."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from calibration.fitting.structure import evenly_chosen
from calibration.quotes import Quotes
from calibration.quotes.curves import forwards
from jaxpricer import Leverage, Model

_MOST_SLICES = 20
_MOST_LEVELS = 9  # among the strikes of one slice
# These are in standard deviations of the index's log at the slice's end.
_CLOSEST = 0.2
_BEYOND = 0.5  # the outer levels' distance from the last strikes, so that the wings go on and need no kink
# What each counts for in the roughness, beside the bending within a slice.
_SLOPE = 0.3
_CHANGE_IN_TIME = 1.0
_SIZE = 0.1
_FALL = 0.03


class Knots(NamedTuple):
    ends: np.ndarray
    """Of the slices, in years."""
    levels: list[np.ndarray]
    places: list[np.ndarray]
    """The same levels, as standard deviations from the forward."""

    @classmethod
    def of(cls, model: Model, quotes: Quotes) -> Self:
        """A slice up to each expiry, with levels at its strikes."""
        assert quotes.vol is not None
        is_counted = quotes.weight > 0
        ends = evenly_chosen(quotes.expiry[is_counted], _MOST_SLICES)
        levels = []
        places = []
        for end, forward in zip(ends, forwards(model, ends), strict=True):
            rows = np.flatnonzero(is_counted & (quotes.expiry == end))
            rows = rows[np.argsort(quotes.strike[rows])]
            deviation = np.interp(forward, quotes.strike[rows], quotes.vol[rows]) * np.sqrt(end)
            strikes = _spread_out(quotes.strike[rows], deviation)
            if len(strikes) > 1:
                reach = np.exp(_BEYOND * deviation)
                strikes = np.concatenate([strikes[:1] / reach, strikes, strikes[-1:] * reach])
            levels.append(strikes)
            places.append(np.log(strikes / forward) / deviation)
        return cls(ends, levels, places)

    @property
    def edges(self) -> np.ndarray:
        """Where each slice begins among the flat values, and where the last ends."""
        return np.cumsum([0, *map(len, self.levels)])

    def slice_of(self, expiry: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ends[:-1], expiry)

    def leverage(self, log_values: np.ndarray) -> Leverage:
        rows = np.split(np.exp(log_values), self.edges[1:-1])
        return Leverage(until=self.ends[:-1], levels=self.levels, values=rows)

    def roughness(self, may_fall: Iterable[int] = ()) -> np.ndarray:
        """Takes the logs of the values to numbers whose squares add up to a mean over the surface.

        That is the mean of the squared bending, slope, change from the slice before, and size of `log L`.
        In the slices that `may_fall`, the mean of `log L` hardly counts.
        """
        own = np.split(np.eye(self.edges[-1]), self.edges[1:-1])
        for number in may_fall:
            own[number] = own[number] - (1 - _FALL) * own[number].mean(0)
        shares = [np.gradient(places) if len(places) > 1 else np.ones(1) for places in self.places]
        rows = []
        for values, places, share in zip(own, self.places, shares, strict=True):
            widths = np.diff(places)[:, None]
            slopes = np.diff(values, axis=0) / widths
            rows.append(np.diff(slopes, axis=0) / np.sqrt(share[1:-1, None]))
            rows.append(_SLOPE * slopes * np.sqrt(widths))
            rows.append(_SIZE * values * np.sqrt(share[:, None]))
        for before, after in itertools.pairwise(range(len(own))):
            carried = [np.interp(self.places[after], self.places[before], column) for column in own[before].T]
            rows.append(_CHANGE_IN_TIME * (own[after] - np.transpose(carried)) * np.sqrt(shares[after][:, None]))
        return np.vstack(rows) / np.sqrt(sum(share.sum() for share in shares))


def _spread_out(strikes: np.ndarray, deviation: float) -> np.ndarray:
    """A few of the sorted strikes, none too near another."""
    kept = [strikes[0]]
    for strike in strikes[1:]:
        if np.log(strike / kept[-1]) >= _CLOSEST * deviation:
            kept.append(strike)
    return evenly_chosen(np.array(kept), _MOST_LEVELS)
