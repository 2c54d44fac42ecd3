"""`simulate`."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.ranges import NON_NEGATIVE, Range, as_numbers
from jaxpricer.core.types import ArrayLike, is_traced
from jaxpricer.engines.simulation.recording import recorded_paths
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.market.dates import LONGEST
from jaxpricer.models import Model
from jaxpricer.models.dynamics import GaussianDynamics
from jaxpricer.models.gaussian import GaussianRates
from jaxpricer.models.joining import as_cross_asset
from jaxpricer.runtime.compiling import as_jax_arrays
from jaxpricer.verbs.pricer import as_model

TENORS = Range(1e-4, LONGEST)


class Estimate(NamedTuple):
    """A mean over paths.

    Attributes:
        mean: In the unit of the values.
        error: Its standard error.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Estimate._fields
        ('mean', 'error')
    """

    mean: Array
    error: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Paths:
    """Simulated paths under the domestic bank account, with a row for each path and a column for each time.

    Attributes:
        times: In years, in the order in which they were given.
        index: Its level, in the unit of the spot. Of several, it is the first.
        discount: The reciprocal of the domestic bank account: a payment times this, averaged, is today's value.
        volatility: The index's instantaneous volatility, as a decimal for a year.
        antithetic: Whether rows `2k` and `2k + 1` mirror each other.
        indices: Each one's level, by name. A `Hybrid` has `index`.
        volatilities: The same for their volatilities.
        short_rates: By the rates' names, where they are Gaussian. A `Hybrid` has `domestic` and `foreign`.
        yield_curves: The same for continuously compounded zero rates, with a last axis for the tenors.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> jp.simulate(model, [1.0, 2.0], jp.MonteCarlo(paths=10_000)).index.shape
        (10000, 2)
    """

    times: Array
    index: Array
    discount: Array
    volatility: Array
    antithetic: bool = dataclasses.field(metadata={"static": True})
    indices: dict[str, Array] = dataclasses.field(default_factory=dict)
    volatilities: dict[str, Array] = dataclasses.field(default_factory=dict)
    short_rates: dict[str, Array] = dataclasses.field(default_factory=dict)
    yield_curves: dict[str, Array] = dataclasses.field(default_factory=dict)

    @property
    def deflator(self) -> Array:
        """`discount`, as insurers call it."""
        return self.discount

    def estimate(self, values: Array) -> Estimate:
        """The mean of a quantity over the paths.

        Args:
            values: With a row for each path.

        Returns:
            The mean, and a standard error that allows for the antithetic pairs.
        """
        samples = (values[::2] + values[1::2]) / 2 if self.antithetic else values
        return Estimate(samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples)))


def simulate(model: Model, times: ArrayLike, method: MonteCarlo | None = None, *, tenors: ArrayLike = ()) -> Paths:
    """Paths of the full model, for a payoff of your own. Derivatives through them are refused.

    Args:
        model: One model.
        times: At which to observe, in years from today, in any order.
        method: The settings. By default `MonteCarlo()`.
        tenors: Of the yield curves, in years. By default there are none.

    Returns:
        The indices, the discount factor, the volatilities and the rates on each path at each time.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> paths = jp.simulate(model, [1.0, 2.0], jp.MonteCarlo(key=1, paths=10_000))
        >>> mean, error = paths.estimate(paths.discount[:, -1] * paths.index[:, -1])
        >>> bool(abs(mean - 100) < 3 * error)
        True
    """
    model = as_model(model)
    years = as_numbers("times", times, NON_NEGATIVE).reshape(-1)
    if not isinstance(method, MonteCarlo | None) or not years.size:
        raise InputError("simulate takes a model, at least one time, and MonteCarlo settings")
    is_covered = model.covers(years)
    if not is_traced(years, is_covered) and not is_covered.all():
        raise InputError(f"times has {years[~np.asarray(is_covered)][0]}, which is not among the model's")
    settings = method or MonteCarlo()
    lengths = as_numbers("tenors", tenors, TENORS).reshape(-1)
    if isinstance(model, GaussianRates):
        model = as_cross_asset(model, "a simulation of rates alone")
    if len(lengths) and not isinstance(model.dynamics(settings.scheme), GaussianDynamics):
        raise InputError(
            f"tenors need Gaussian rates, whose bonds are known on each path; {type(model).__name__} lacks them"
        )
    seen, economy = recorded_paths(model.undated(), years, settings, lengths)
    paths = Paths(as_jax_arrays(years), seen.level, seen.discount, seen.volatility, settings.antithetic)
    if economy is None:
        return dataclasses.replace(paths, indices={"index": seen.level}, volatilities={"index": seen.volatility})
    short_rates, curves = _split_off_short_rates(economy.yields)
    named = {"indices": economy.indices, "volatilities": economy.volatilities}
    return dataclasses.replace(paths, short_rates=short_rates, yield_curves=curves, **named)  # type: ignore[arg-type]


@jax.jit
def _split_off_short_rates(yields: dict[str, Array]) -> tuple[dict[str, Array], dict[str, Array]]:
    return {name: own[..., 0] for name, own in yields.items()}, {name: own[..., 1:] for name, own in yields.items()}
