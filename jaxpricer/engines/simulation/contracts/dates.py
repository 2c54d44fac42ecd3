"""The dates on which contracts are observed, and which trades can share their paths."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import is_traced
from jaxpricer.engines.simulation.time_grid import SOONEST, on_grid
from jaxpricer.products import Contract

TILE_SIZES = (1, 4, 16, 128)
"""The last is for trades with the very same dates, and no policy or barrier of their own."""
MOST_MIXED = TILE_SIZES[-2]
JUST_BEFORE = 1e-6
"""Years before a dividend, when a call is exercised for it."""
_INSTANTS = (128, 1024)  # the fewest and the most dates that stand in for all, before any refinement
_WIDEST_EXPIRIES = 2.0  # the ratio between a tile's last expiry and its first
_MOST_DATES_SHARED = 1.5  # times those of a tile's longest trade


def dates_of(contracts: Contract, count: int) -> np.ndarray:
    """Those of so many flat trades, with a row for each, on the time grid."""
    name = type(contracts).__name__
    dates = contracts.dates()
    if is_traced(dates):
        raise InputError("the dates of a contract cannot be traced; keep them out of the arguments of jit")
    dates = np.broadcast_to(dates, (count, np.shape(dates)[-1]))
    rises = np.diff(dates) > 0
    if not ((dates >= 0).all() and (np.diff(dates) >= 0).all()):
        raise InputError(f"the dates of a {name} must rise from today along their last axis")
    if (is_repeated := ~rises & (dates[:, 1:] < dates[:, -1:])).any():
        raise InputError(
            f"the dates of a {name} have {dates[:, 1:][is_repeated][0]:g} twice, but only the last may be repeated"
        )
    rounded = on_grid(np.maximum(dates, SOONEST))
    collisions = np.cumsum(rises & (np.diff(rounded) == 0), 1)
    return on_grid(rounded + SOONEST * np.pad(collisions, ((0, 0), (1, 0))))


def instants(expiries: np.ndarray, payouts: np.ndarray, steps_a_year: int, refinement: int) -> np.ndarray:
    """Dates that stand in for all from today to each expiry. They are closest near today, where a miss costs most."""
    count = refinement * np.clip(math.ceil(steps_a_year * expiries.max() / 2), *_INSTANTS)
    share = np.linspace(0, 1, count)
    eves = payouts[payouts <= expiries.min()] - JUST_BEFORE
    dates = np.hstack([expiries[:, None] * (share**2 * (2 - share))[None], np.tile(eves, (len(expiries), 1))])
    return on_grid(np.maximum(np.sort(dates), SOONEST))


def without_padding(dates: np.ndarray) -> np.ndarray:
    """Without the last columns, where these repeat the one before in every row."""
    return dates[:, : (dates < dates[:, -1:]).sum(1).max() + 1]


def tiles(dates: np.ndarray, is_continuous: bool, is_light: bool) -> Iterator[np.ndarray]:
    """The rows of trades whose expiries are near each other, and whose dates are mostly the same."""
    is_left = np.ones(len(dates), bool)
    _, schedule, counts = np.unique(dates, axis=0, return_inverse=True, return_counts=True)
    for shared in np.flatnonzero(is_light & (counts > TILE_SIZES[-1] // 2)):
        own = np.flatnonzero(schedule.ravel() == shared)
        is_left[own] = False
        yield from np.array_split(own, math.ceil(len(own) / TILE_SIZES[-1]))
    rows: list[int] = []
    order = np.argsort(dates[:, -1], kind="stable")
    for row in order[is_left[order]].tolist():
        if rows and not _can_share(dates[[*rows, row]], is_continuous):
            yield np.array(rows)
            rows = []
        rows.append(row)
    if rows:
        yield np.array(rows)


def _can_share(dates: np.ndarray, is_continuous: bool) -> bool:
    """The rows are in the order of their expiries."""
    widest = 1.0 if is_continuous else _WIDEST_EXPIRIES
    if len(dates) > MOST_MIXED or dates[-1, -1] > widest * dates[0, -1]:
        return False
    return len(np.unique(dates)) <= max(_MOST_DATES_SHARED * without_padding(dates).shape[1], MOST_MIXED)
