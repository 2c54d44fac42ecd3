"""`density` and `cos_density`."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.ranges import POSITIVE, as_numbers, check_count, check_double_precision
from jaxpricer.core.types import ArrayLike, is_traced
from jaxpricer.engines import Method
from jaxpricer.engines.fourier.density import cosine_series, density_tile
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.models.model import why_no_transform
from jaxpricer.products import Digital
from jaxpricer.runtime.compiling import as_jax_arrays
from jaxpricer.verbs.pricer import Pricer, require_ok


def density(
    model: Model, level: ArrayLike, expiry: ArrayLike, method: Method = "auto", *, tolerance: ArrayLike | None = None
) -> Array:
    """The density of the index at a date, under that date's forward measure: a digital put's slope in its strike.

    Args:
        model: One model.
        level: Of the index, in the unit of the spot.
        expiry: Years from today. It broadcasts with `level`.
        method: As for `price`, but simulation is refused.
        tolerance: That of the digital put, as for `price`.

    Returns:
        The probability for a unit of the index.

    Raises:
        PricingError: As `price` does.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> round(float(jp.density(model, 100.0, 1.0)), 6)
        0.019922
    """
    strike = as_numbers("level", level, POSITIVE)
    puts = Digital(strike=strike, expiry=as_numbers("expiry", expiry, POSITIVE), is_call=False)
    pricer = Pricer(model, method, tolerance)
    require_one_index(pricer.model, "a density")
    if pricer.simulates:
        lacking = ", which a model with a leverage or with 'spot' dividends does not have"
        lacking *= why_no_transform(pricer.model) is not None
        raise InputError(f"a density needs a Fourier method{lacking}; for a histogram, use simulate")
    run = pricer.fourier.run(density_tile, puts, smooth=True)
    result = run.book.summary(run.results())
    require_ok(result.status)
    return as_jax_arrays(result.price)


def cos_density(
    characteristic: Callable[[Array], Array], x: ArrayLike, *, low: ArrayLike, high: ArrayLike, terms: int
) -> Array:
    """The density of any distribution from its characteristic function, by Fang and Oosterlee's (2008) cosine series.

    Args:
        characteristic: Takes real frequencies `u` to `E[exp(i u X)]`.
        x: Where the density is wanted.
        low: The lower end of a range that holds nearly all the mass.
        high: Its upper end.
        terms: Of the series.

    Returns:
        The density at each `x`, which is 0 outside the range.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxpricer as jp
        >>> round(float(jp.cos_density(lambda u: jnp.exp(-u**2 / 2), 0.0, low=-10, high=10, terms=64)), 12)
        0.398942280401
    """
    check_double_precision()
    check_count("terms", terms, 1)
    points = jnp.asarray(as_numbers("x", x))
    lower = as_numbers("low", low)
    upper = as_numbers("high", high)
    if not is_traced(lower, upper) and lower >= upper:
        raise InputError(f"low is {lower}, but must be below high, {upper}")
    return cosine_series(characteristic, points, lower, upper, terms)
