"""`greeks`."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpricer.core.status import status_words
from jaxpricer.core.types import ArrayLike, is_traced
from jaxpricer.engines import Method
from jaxpricer.engines.bumps import NAMED_GREEKS
from jaxpricer.engines.engine import Extras
from jaxpricer.models import Model
from jaxpricer.models.names import parameters
from jaxpricer.models.rates import Rates
from jaxpricer.products import Product
from jaxpricer.runtime.compiling import as_jax_arrays
from jaxpricer.runtime.display import as_html
from jaxpricer.verbs.pricer import Pricer

if TYPE_CHECKING:
    import polars as pl


class Greeks(NamedTuple):
    """Plain derivatives of the value V, in domestic currency and times the notional, as arrays of the product's shape.

    Each holds the model's other numbers and the trade's `base`, also where that defaults to spot. One that the model
    lacks is NaN, as are all those of a trade whose status is not OK.

    Attributes:
        price: V itself.
        status: Values of `Status`.
        delta: dV/dS, for a unit of spot.
        gamma: d²V/dS², for a unit of spot squared.
        vega: dV/dy, where y is today's volatility (`sqrt(v0)`, `vol0` or `sigma`). It is for a move of 1, which is
            100 volatility points.
        volga: d²V/dy².
        vanna: d²V/dS dy.
        theta: dV/dt for a year, as the trade's dates come nearer while curves and knots stay put in time to maturity.
        rho_domestic: For a parallel rise of 1, which is 10,000 bp, in the continuous domestic zero rates. Zero-coupon
            inflation swap rates are held.
        rho_foreign: The same for the foreign, dividend or real curve.
        parameters: For a rise of 1 in each of the model's numbers, by dotted name.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Greeks._fields[2:5]
        ('delta', 'gamma', 'vega')
    """

    price: Array
    status: Array
    delta: Array
    gamma: Array
    vega: Array
    volga: Array
    vanna: Array
    theta: Array
    rho_domestic: Array
    rho_foreign: Array
    parameters: dict[str, Array]

    def to_frame(self) -> pl.DataFrame:
        """As a table.

        Returns:
            A row for each trade, flattened, with the columns of `jaxpricer greeks`.
        """
        import polars as pl

        named = {name: getattr(self, name) for name in ("price", "status", *NAMED_GREEKS)}
        columns = named | {f"d_{name}": values for name, values in self.parameters.items()}
        columns["status"] = status_words(self.status)
        return pl.DataFrame({name: np.ravel(values) for name, values in columns.items()}, nan_to_null=True)

    def __repr__(self) -> str:
        def brief(values: Array) -> str:
            if is_traced(values) or not isinstance(values, jax.Array | np.ndarray):
                return repr(values)
            return np.array2string(np.ravel(values), precision=5, threshold=4, edgeitems=2)

        lines = [f"    {name}={brief(getattr(self, name))},\n" for name in ("price", "status", *NAMED_GREEKS)]
        return f"Greeks(\n{''.join(lines)}    parameters=<{len(self.parameters)} by name>,\n)"

    def _repr_html_(self) -> str:
        return as_html("Greeks", self.to_frame())


def greeks(
    model: Model | Rates, product: Product, method: Method = "auto", *, tolerance: ArrayLike | None = None
) -> Greeks:
    """The price, its status and every Greek of each trade, by autodiff. It does not raise for a price that fails.

    Args:
        model: As for `price`.
        product: The trades.
        method: As for `price`.
        tolerance: As for `price`.

    Returns:
        The Greeks, each with the unit that `Greeks` gives.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> round(float(jp.greeks(model, jp.European(strike=100.0, expiry=1.0)).delta), 6)
        0.598706
    """
    pricer = Pricer(model, method, tolerance)
    result, columns = pricer.evaluate_with_greeks(product)
    return _as_greeks(pricer.model, result.price, result.status, columns)


def greeks_with_errors(
    model: Model | Rates, product: Product, method: Method = "auto", *, tolerance: ArrayLike | None = None
) -> tuple[Greeks, Greeks]:
    """`greeks`, and the error of each where it comes from a simulation or a grid.

    Args:
        model: As for `price`.
        product: The trades.
        method: As for `price`.
        tolerance: As for `price`.

    Returns:
        The Greeks; and in the same form their errors, which from simulation are standard errors with the steps' bias
        added, and are 0 from the exact engines. The second's `price` is the price's error.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> greeks, errors = jp.greeks_with_errors(model, jp.European(strike=100.0, expiry=1.0), "mc")
        >>> bool(abs(greeks.delta - 0.598706) < 4 * errors.delta)
        True
    """
    pricer = Pricer(model, method, tolerance)
    found = pricer.value(product, Extras.GREEKS)
    values = {name: found.columns[name] for name in pricer.greek_columns()}
    errors = {name: found.columns[f"{name}_error"] for name in values}
    greeks = _as_greeks(pricer.model, found.price, found.status, values)
    return greeks, _as_greeks(pricer.model, found.error, found.status, errors)


def _as_greeks(model: Model, price: Array, status: Array, columns: dict[str, Array]) -> Greeks:
    price, status, columns = as_jax_arrays((price, status, columns))
    named = {name: columns[name] for name in NAMED_GREEKS}
    return Greeks(price, status, parameters={name: columns[f"d_{name}"] for name in parameters(model)}, **named)
