"""`price` and `evaluate`."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpricer import status as statuses
from jaxpricer.compiled import poll
from jaxpricer.engines.fourier import SMALL_TILE, Valued, value_tile
from jaxpricer.errors import PricingError
from jaxpricer.models.model import Model
from jaxpricer.node import Values, is_traced
from jaxpricer.products.product import Product
from jaxpricer.status import Status
from jaxpricer.verbs import driver, methods, simulation
from jaxpricer.verbs.layout import Layout
from jaxpricer.verbs.methods import Method


class Evaluation(NamedTuple):
    """Arrays of the product's shape."""

    price: Array
    """Today's value in domestic currency, times the notional. NaN unless the status is OK."""
    error: Array
    """An estimate of the price's numerical error; from simulation, its standard error."""
    status: Array
    """Values of `Status`."""

    @property
    def ok(self) -> Array:
        return self.status == Status.OK.value

    @property
    def words(self) -> np.ndarray:
        """The statuses as tables show them."""
        return statuses.words(self.status)


def value_legs(
    model: Model, product: Product, method: Method, tolerance: Values, **more: Any
) -> tuple[driver.Book, Any]:
    methods.check_arguments(model, product)
    settings = methods.simulation(method)
    if settings is not None:
        return simulation.value_legs(model, product, settings)
    return driver.run(value_tile, model, product, method, tolerance, **more)


def summarise(book: driver.Book, legs: Any) -> Evaluation:
    return Evaluation(book.spoil(book.total(legs.value)), book.total(legs.error), book.status(legs.status))


@jax.jit
def as_array(values: Values) -> Any:
    """The quickest way from NumPy to JAX."""
    return values


def evaluate(model: Model, product: Product, method: Method = "auto", *, tolerance: Values = None) -> Evaluation:
    """Each option's price, error estimate and status. It does not raise for a price that fails.

    `tolerance` is relative to the larger of the payoff's forward and strike. It is 1e-8 by default, and 2e-6 where a
    PDE is solved (1e-5 for its digitals).

    >>> import jaxpricer as jp
    >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.0))
    >>> jp.evaluate(model, jp.European(strike=[90.0, 110.0], expiry=1.0)).words.tolist()
    ['ok', 'ok']
    """
    return as_array(summarise(*value_legs(model, product, method, tolerance)))


def price(model: Model, product: Product, method: Method = "auto", *, tolerance: Values = None) -> Array:
    """Today's value of each option in domestic currency, times its notional.

    Called bare, it refines until the tolerance is met, or raises `PricingError`. Under `jit`, `vmap` or `grad`, a
    price that misses the tolerance is NaN, and so are its derivatives.

    >>> import jaxpricer as jp
    >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.0))
    >>> round(float(jp.price(model, jp.European(strike=100.0, expiry=1.0))), 6)
    7.965567
    """
    book, legs = value_legs(model, product, method, tolerance, shortcut=_prices_if_all_ok)
    if not isinstance(legs, Valued):
        return legs
    require_ok(book.status(legs.status))
    return as_array(book.spoil(book.total(legs.value)))


def _prices_if_all_ok(book: driver.Book, plan: Layout, parts: list[Valued]) -> Array | None:
    if book.valid is not None:
        return None
    if len(parts) == 1 and plan.take.size <= SMALL_TILE:  # queued while the kernel still runs
        prices = poll(_totals(parts[0].value, plan.put.reshape(book.shape)))
    else:
        prices = as_array(book.total(plan.gather([part.value for part in parts])))
    return None if any(np.count_nonzero(np.asarray(part.status)) for part in parts) else prices


@jax.jit
def _totals(tile: Array, places: Array) -> Array:
    return tile.ravel()[places].sum(-1)


def require_ok(status: Values) -> None:
    """Raise for the first failure, unless a caller's `jit` is tracing, even if only with concrete arguments."""
    if not isinstance(status, jax.core.Tracer) and np.count_nonzero(status) and not is_traced(as_array(status)):
        failed = np.argwhere(np.atleast_1d(status))
        first = Status(int(np.atleast_1d(status)[tuple(failed[0])]))
        raise PricingError(
            f"{len(failed)} of {status.size} prices failed, the first at {failed[0].tolist()} with the status "
            f"{first.name.lower()!r}: {first.message}. `evaluate` returns the others"
        )
