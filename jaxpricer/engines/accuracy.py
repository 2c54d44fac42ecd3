"""What every engine returns, and the one place that says when that is accurate enough to be `ok`."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
from jax import Array

from jaxpricer.core.status import Status
from jaxpricer.core.types import Values, namespace, nan_where
from jaxpricer.models.transform import Solver
from jaxpricer.products import Payoff

RATE_TOLERANCE = 1e-8
"""The default for swaptions and rate caps, as a share of the notional."""
LOGNORMAL_TOLERANCE = 1e-8
"""The default for quantos and options on two lognormal indices, as a share of the larger of spot and strike."""
GRID_TOLERANCE = 5e-5
"""The default on a grid, as a share of the larger of spot and strike; or for a swaption, of the notional."""
GRID_TOLERANCE_FOR_CASH = 2e-4
"""The same for a touch or a digital, as a share of what it pays."""
_FOURIER_TOLERANCES = {Solver.CLOSED_FORM: 1e-8, Solver.EXPANSION: 5e-3, Solver.PDE: 2e-6}
_DIGITAL_TOLERANCES = _FOURIER_TOLERANCES | {Solver.EXPANSION: 2e-2, Solver.PDE: 1e-5}

VOL_TOLERANCE = 1e-3
"""An implied volatility is undetermined if the price's error moves it by more than this share of itself."""
ROUGH_VOL_TOLERANCE = 0.05
"""The same, for prices from simulation or from the expansion."""

Flags = Values | np.bool_ | bool


class Valuation(NamedTuple):
    """An engine's results for a product's trades, times their notionals. All but errors are NaN unless `ok`."""

    price: Array
    error: Array
    status: Array
    columns: Mapping[str, Array] = {}
    """Whatever else was asked for or found, under the names that tables give it, such as `delta` and `delta_error`."""

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Valuation":
        return cls._make([np.zeros(shape), np.zeros(shape), np.zeros(shape, np.int8), {}])


class Results(Protocol):
    """A named tuple of arrays, with an entry for each leg or option along their last axes."""

    @property
    def value(self) -> Array: ...
    @property
    def error(self) -> Array: ...
    @property
    def status(self) -> Array: ...
    def __iter__(self) -> Iterator[Array]: ...


SomeResults = TypeVar("SomeResults", bound=Results)


def fourier_tolerance(payoff: Payoff, solver: Solver) -> float:
    """The default, as a share of the larger of the forward and the strike."""
    return _DIGITAL_TOLERANCES[solver] if payoff is Payoff.DIGITAL else _FOURIER_TOLERANCES[solver]


def meets(value: Values, error: Values, limit: Values | float) -> Array:
    """Whether a value and its error are known, and the error is within a limit, which may be infinite."""
    return namespace(value, error).isfinite(value + error) & (error <= limit)


def status_of(
    is_accurate: Flags,
    is_valid_model: Flags,
    is_valid_trade: Flags = True,
    failure: Values | int = Status.INACCURATE.value,
) -> Array:
    """An invalid model is named before an invalid trade, and that before the `failure` of one that is not accurate."""
    xp = namespace(is_accurate, is_valid_model, is_valid_trade, failure)
    status = xp.where(is_accurate, Status.OK.value, failure)
    status = xp.where(is_valid_trade, status, Status.INVALID_TRADE.value)
    return xp.where(is_valid_model, status, Status.INVALID_MODEL.value).astype(np.int8)


def if_ok(values: Values, status: Values) -> Array:
    """The values, which are NaN with NaN derivatives where the status is not OK."""
    return nan_where(status != Status.OK.value) * values


def retry_misses(results: SomeResults, retry: Callable[[np.ndarray], SomeResults], also: Flags = False) -> None:
    """Value again those that are inaccurate, or that `also` picks, and keep in `results` whichever is better."""
    chosen = np.flatnonzero((results.status == Status.INACCURATE.value) | also)
    if not len(chosen):
        return
    retried = retry(chosen)
    is_kept = is_better(retried, type(results)(*(field[..., chosen] for field in results)))
    for old, new in zip(results, retried, strict=True):
        np.asarray(old)[..., chosen[is_kept]] = new[..., is_kept]


def is_better(retried: Results, first: Results) -> Array:
    xp = namespace(retried, first)
    had_failed = first.status != Status.OK.value
    is_closer = retried.error < xp.nan_to_num(first.error, nan=np.inf)
    return xp.where(retried.status == Status.OK.value, had_failed | is_closer, had_failed & is_closer)
