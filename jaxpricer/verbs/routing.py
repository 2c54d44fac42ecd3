"""A trade on a model of several assets goes to the least part of it that will do, and its value is converted."""

import functools
from collections.abc import Callable

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.engines import Fourier, Method
from jaxpricer.engines.accuracy import Valuation
from jaxpricer.engines.bumps import NAMED_GREEKS
from jaxpricer.engines.engine import Engine, Extras, Request, scatter_columns
from jaxpricer.engines.grid.settings import Grid
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.models.names import names_in_whole
from jaxpricer.products import Payoff, Product
from jaxpricer.products.assets import OnAssets, Placement

ValueOn = Callable[[Model, Method | Fourier, Product, Extras], Valuation]

_OF_ANY_TRADE = ("theta", "rho_domestic")


class Router(Engine):
    """It values nothing itself. Each trade's `engine` is the one that did."""

    name = "simulation"
    model: CrossAsset

    def __init__(self, request: Request, method: Method | Fourier, value_on: ValueOn) -> None:
        super().__init__(request)
        self.method = method
        self.value_on = value_on

    def supports(self, product: Product) -> bool:
        return True

    def value(self, product: Product, extras: Extras) -> Valuation:
        placed = OnAssets.of(product)
        product = placed.product
        placement = placed.placement.in_full(self.model, type(product))
        method = self.method
        if product.payoff is Payoff.PATH and not isinstance(method, MonteCarlo):
            method = "mc"
        if not placement.is_own(self.model):
            if isinstance(method, Grid) or method == "grid":
                raise InputError("a quanto, or a trade on several indices, has no grid; use the method 'auto'")
            if extras is Extras.IMPLIED_VOL:
                extras = Extras.NOTHING
            if extras is Extras.GREEKS and len(placement.underlying) > 1:
                extras = Extras.FIRST_ORDER_GREEKS
        found = self.value_on(placement.model_in(self.model), method, product, extras)
        assert placement.currency is not None
        rate = self.model.exchange_rate(placement.currency)
        columns = {name: each for name, each in found.columns.items() if name in ("engine", "implied_vol")}
        columns["step_bias"] = rate * found.columns["step_bias"]
        if extras.has_greeks:
            columns |= {name: rate * each for name, each in self._greeks(placement, found).items()}
        return Valuation(rate * found.price, rate * found.error, found.status, columns)

    def _greeks(self, placement: Placement, found: Valuation) -> dict[str, Array]:
        """In the trade's own currency, under the whole model's names. Those in FX spots count the conversion."""
        columns: dict[str, Array] = {}
        for name in NAMED_GREEKS:
            one_or_nan = 1.0 if name in _OF_ANY_TRADE or len(placement.underlying) == 1 else np.nan
            columns |= {each: found.columns[each] * one_or_nan for each in (name, f"{name}_error")}
        for own, whole in names_in_whole(self.model, functools.partial(Placement.model_in, placement)).items():
            olds, news = ([f"d_{name}", f"d_{name}_error", *scatter_columns(name)] for name in (own, whole))
            columns |= {new: found.columns[old] for old, new in zip(olds, news, strict=True) if old in found.columns}
        assert placement.currency is not None
        for index, sign in self.model.links()[placement.currency]:
            name = f"d_indices.{index}.spot"
            spot = self.model.indices[index].spot
            columns[name] = columns.get(name, 0.0) + sign * found.price / spot
            columns[f"{name}_error"] = columns.get(f"{name}_error", 0.0) + found.error / spot
        return columns
