"""The times at which an exposure is measured."""

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.ranges import NON_NEGATIVE, as_numbers
from jaxpricer.core.types import ArrayLike
from jaxpricer.counterparty.netting import JUST_BEFORE_AN_END
from jaxpricer.market.dates import LONGEST

MOST_TIMES = 2000
_USUAL_TIMES = 60
_MOST_ENDS = 12


def measured_times(times: ArrayLike | None, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the places among them of the `times` that were asked for. `ends` are the trades' distinct last dates."""
    horizon = ends[-1]
    if times is None:
        times = np.linspace(0, horizon, _USUAL_TIMES + 1)
    asked = np.unique(as_numbers("times", times, NON_NEGATIVE))
    if not 0 < len(asked) <= MOST_TIMES or asked[-1] > LONGEST:
        raise InputError(f"times must be 1 to {MOST_TIMES:,} numbers of years, each at most {LONGEST:g}")
    found = np.union1d(asked, [0.0, *ends] if len(ends) <= _MOST_ENDS else [0.0, horizon])
    if len(ends) <= _MOST_ENDS:  # the exposure jumps there
        found = np.union1d(found, np.maximum(ends - JUST_BEFORE_AN_END, 0))
    # The CVA's integral and the regressions' hedges need more dates. Short trades end early, so there they are closest.
    while horizon > JUST_BEFORE_AN_END:
        gaps = np.diff(found)
        is_wide = (gaps > np.clip(found[:-1] / 4, horizon / 200, horizon / 50)) & (found[:-1] < horizon)
        if not is_wide.any():
            break
        found = np.union1d(found, (found[:-1] + gaps / 2)[is_wide])
    return found, np.searchsorted(found, asked)
