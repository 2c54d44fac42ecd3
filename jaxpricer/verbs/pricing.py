"""`price`, `evaluate` and `implied_vol`."""

from __future__ import annotations

from jax import Array

from jaxpricer.core.types import ArrayLike
from jaxpricer.engines import Method
from jaxpricer.models import Model
from jaxpricer.models.rates import Rates
from jaxpricer.products import Product
from jaxpricer.runtime.compiling import as_jax_arrays
from jaxpricer.verbs.pricer import Evaluation, Pricer, require_ok


def price(
    model: Model | Rates, product: Product, method: Method = "auto", *, tolerance: ArrayLike | None = None
) -> Array:
    """Today's value of each trade.

    An eager call refines until the tolerance is met. Under `jit`, `vmap` or `grad`, a price that misses it is NaN,
    and so are its derivatives.

    Args:
        model: One model. For a stack of them, use `jax.vmap`. For swaptions and rate caps, a `Rates` will do.
        product: The trades. Those with the same dates share one transform.
        method: "auto" for the true price, by the quickest engine that can give it; "expansion", "h1hw", "contour",
            "grid", "mc", "freeze1" or "freeze2"; or settings, which are `Cosine`, `Contour`, `Grid` or `MonteCarlo`.
        tolerance: The error allowed, relative to the larger of the payoff's forward and strike. By default it is 1e-8.
            For Heston's model with correlated rates it is 2e-6 (1e-5 for digitals), and by "expansion" 5e-3 (2e-2).
            On a grid it is 5e-5 of the larger of spot and strike (2e-4 for touches and digitals).
            For a simulation there is none by default; with one, an eager call adds paths and steps until the error
            meets it.

    Returns:
        An array of the product's shape, in domestic currency, times the notional.

    Raises:
        PricingError: If an eager call cannot have a price. `evaluate` gives the others.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> round(float(jp.price(model, jp.European(strike=100.0, expiry=1.0))), 6)
        9.413403
    """
    return Pricer(model, method, tolerance).price(product)


def evaluate(
    model: Model | Rates, product: Product, method: Method = "auto", *, tolerance: ArrayLike | None = None
) -> Evaluation:
    """Each trade's price, error estimate and status. It does not raise for a price that fails.

    Args:
        model: As for `price`.
        product: The trades.
        method: As for `price`.
        tolerance: As for `price`.

    Returns:
        Arrays of the product's shape. A price whose status is not OK is NaN.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> jp.evaluate(model, jp.European(strike=[90.0, 110.0], expiry=1.0)).words.tolist()
        ['ok', 'ok']
    """
    return as_jax_arrays(Pricer(model, method, tolerance).evaluate(product))


def implied_vol(
    model: Model | Rates, product: Product, method: Method = "auto", *, tolerance: ArrayLike | None = None
) -> Array:
    """Black's volatility of each price: on the index or its ratio, and for a cap one flat volatility.

    For a swaption, or a cap or floor on the interest rate, it is Bachelier's normal volatility instead. For an
    `American` it is the constant volatility at which the grid gives that price, on the model's curves and dividends.

    Far wings are priced along contours, where a cosine series would leave the volatility undetermined. Under `jit` or
    `vmap` that needs a transform in closed form.

    Args:
        model: As for `price`.
        product: The trades.
        method: As for `price`.
        tolerance: As for `price`.

    Returns:
        Decimals for a year, in the product's shape. They are NaN for digitals and swaps, and where the price's error
        estimate moves the volatility by more than 0.1% of itself (5% by simulation, a grid or "expansion").

    Raises:
        PricingError: As `price` does.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> round(float(jp.implied_vol(model, jp.European(strike=120.0, expiry=2.0))), 12)
        0.2
    """
    result, vol = Pricer(model, method, tolerance).evaluate_with_vol(product)
    require_ok(result.status)
    return as_jax_arrays(vol)
