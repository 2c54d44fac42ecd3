"""The model's volatilities as the optimiser sees them: traced, quick, and finite whatever the parameters."""

import abc
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer import Contour, European, Model, Product
from jaxpricer.core import Node, static
from jaxpricer.engines import Fourier, flat_vol, quoted_flat_vol
from jaxpricer.verbs import Pricer

LOOSE_TOLERANCE = 1e-2  # a rough price is better than none, since the correction mends it
_LEAST_TIME_VALUE = 1e-9  # of the forward: it is added to each, so that every price has a volatility
_FEW_PARAMETERS = 10

ModelAt: TypeAlias = Callable[[Array], Model]


class FastVols(Node):
    """A pytree, so that tomorrow's quotes compile nothing unless they change a static field."""

    settings: Fourier = static()
    reversible: bool = static(default=False)
    """Whether the optimiser may ask for reverse-mode derivatives, as a line search does."""

    @abc.abstractmethod
    def at(self, model_at: ModelAt, point: Array) -> Array:
        """For each quote: the model's volatility, less the market's if that is given as a price."""

    def _vols(self, model: Model, product: Product, prices: np.ndarray | None = None) -> Array:
        reversible = self.reversible or isinstance(self.settings, Contour)
        book, legs = Pricer(model, self.settings, LOOSE_TOLERANCE, reversible=reversible).value_legs(product)
        most = jnp.minimum(1, jnp.exp(legs.log_moneyness)) * (1 - _LEAST_TIME_VALUE)
        vols = flat_vol(book, legs._replace(time_value=jnp.minimum(legs.time_value + _LEAST_TIME_VALUE, most))).vol
        return vols if prices is None else vols - quoted_flat_vol(book, legs, prices, _LEAST_TIME_VALUE)


class ProductVols(FastVols):
    """Of any options. Their dates stay concrete, so that trades share each period's transform."""

    products: tuple[tuple[tuple[int, ...], Product], ...] = static()
    prices: np.ndarray | None

    def at(self, model_at: ModelAt, point: Array) -> Array:
        model = model_at(point)
        vols = [
            self._vols(model, product, None if self.prices is None else self.prices[np.array(rows)])
            for rows, product in self.products
        ]
        return jnp.concatenate(vols)[np.argsort(np.concatenate([rows for rows, _ in self.products]))]


class SurfaceVols(FastVols):
    """Of calls in rows of one expiry, or in a flat list for contours."""

    calls: European
    places: np.ndarray
    """Of each quote among the calls."""

    def at(self, model_at: ModelAt, point: Array) -> Array:
        if not isinstance(self.settings, Contour) or len(point) <= _FEW_PARAMETERS:
            return self._vols(model_at(point), self.calls).ravel()[self.places]

        # Each quote has its own contour, so its gradient in reverse costs the same however many parameters there are.
        def one_vol(point: Array, call: European) -> Array:
            return self._vols(model_at(point), call)

        fixed = lax.stop_gradient(point)
        vols, slopes = jax.vmap(jax.value_and_grad(one_vol), (None, 0))(fixed, self.calls)
        return vols + slopes @ (point - fixed)
