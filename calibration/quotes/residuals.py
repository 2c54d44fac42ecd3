"""The model's volatilities as the optimiser sees them: traced, quick, and finite whatever the parameters."""

import abc
from collections.abc import Callable
from typing import Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer import Contour, European, Model, Product
from jaxpricer.core import Node, static
from jaxpricer.core.node import with_fields
from jaxpricer.engines import Fourier, OptionRows
from jaxpricer.runtime.padding import padded_size, with_last_repeated
from jaxpricer.verbs import Pricer

LOOSE_TOLERANCE = 1e-2  # a rough price is better than none, since the correction mends it
_LEAST_TIME_VALUE = 1e-9  # of the forward: it is added to each, so that every price has a volatility
_FEW_PARAMETERS = 10
_FEWEST_PLACES = 128

ModelAt: TypeAlias = Callable[[Array], Model]


def with_a_volatility(rows: OptionRows, least: float) -> OptionRows:
    """With a little more time value, and within its bounds."""
    time_value = rows.time_value + least
    if not rows.formula.is_normal:
        time_value = jnp.minimum(time_value, jnp.minimum(1, jnp.exp(rows.x)) * (1 - least))
    return rows._replace(time_value=time_value)


class FastVols(Node):
    """A pytree, so that tomorrow's quotes compile nothing unless they change a static field."""

    reversible: bool = static(default=False)
    """Whether the optimiser may ask for reverse-mode derivatives, as a line search does."""

    @abc.abstractmethod
    def on(self, model: Model) -> Array:
        """For each quote: the model's volatility, less the market's if that is given as a price."""

    def at(self, model_at: ModelAt, point: Array) -> Array:
        """The same, as the optimiser differentiates it."""
        return self.on(model_at(point))

    def padded(self, count: int) -> tuple[Self, int]:
        """For so many quotes: the same with the last repeated up to one of a few sizes, and that size."""
        return self, count

    def for_derivatives(self, strike_factor: Array) -> Self:
        """With every order of derivative right, and with any strikes of calls times the factor."""
        return self


class _FourierVols(FastVols):
    settings: Fourier = static()

    def _vols(self, model: Model, product: Product, prices: np.ndarray | None = None) -> Array:
        """Flat."""
        reversible = self.reversible or isinstance(self.settings, Contour)
        book, legs = Pricer(model, self.settings, LOOSE_TOLERANCE, reversible=reversible).value_legs(product)
        rows = OptionRows.of_legs(book, legs)
        vols = with_a_volatility(rows, _LEAST_TIME_VALUE).flat_vol().vol
        if prices is None:
            return vols
        return vols - rows.at_prices(prices, book.total(legs.value), _LEAST_TIME_VALUE).flat_vol().vol


class ProductVols(_FourierVols):
    """Of any options. Their dates stay concrete, so that trades share each period's transform."""

    products: tuple[tuple[tuple[int, ...], Product], ...] = static()
    prices: np.ndarray | None

    def on(self, model: Model) -> Array:
        vols = [
            self._vols(model, product, None if self.prices is None else self.prices[np.array(rows)])
            for rows, product in self.products
        ]
        return jnp.concatenate(vols)[np.argsort(np.concatenate([rows for rows, _ in self.products]))]


class SurfaceVols(_FourierVols):
    """Of calls in rows of one expiry, or in a flat list for contours."""

    calls: European
    places: np.ndarray
    """Of each quote among the calls."""
    has_only_slopes: bool = static(default=True)
    """Whether first derivatives will do."""

    def on(self, model: Model) -> Array:
        return self._vols(model, self.calls)[self.places]

    def at(self, model_at: ModelAt, point: Array) -> Array:
        if not (self.has_only_slopes and isinstance(self.settings, Contour)) or len(point) <= _FEW_PARAMETERS:
            return self.on(model_at(point))

        # Each quote has its own contour, so its gradient in reverse costs the same however many parameters there are.
        def one_vol(point: Array, call: European) -> Array:
            return self._vols(model_at(point), call)[0]

        fixed = lax.stop_gradient(point)
        vols, slopes = jax.vmap(jax.value_and_grad(one_vol), (None, 0))(fixed, self.calls)
        return vols + slopes @ (point - fixed)

    def padded(self, count: int) -> tuple[Self, int]:
        """A place costs next to nothing, but a row costs a transform."""
        rows = len(self.calls.strike)
        padded_rows = padded_size(rows + (rows % 2 if rows > 1 else 0))
        size = padded_rows if isinstance(self.settings, Contour) else padded_size(count, 1, _FEWEST_PLACES)
        calls = jax.tree.map(lambda term: with_last_repeated(term, padded_rows) if term.ndim else term, self.calls)
        return with_fields(self, calls=calls, places=with_last_repeated(self.places, size)), size

    def for_derivatives(self, strike_factor: Array) -> Self:
        calls = with_fields(self.calls, strike=self.calls.strike * strike_factor)
        return with_fields(self, calls=calls, has_only_slopes=False)
