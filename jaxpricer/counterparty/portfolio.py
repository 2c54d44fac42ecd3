"""The trades of an exposure, from a file or from Python: their netting sets, their holdings and their true prices."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.notices import notify
from jaxpricer.core.status import Status
from jaxpricer.core.types import FilePath, is_traced
from jaxpricer.engines.accuracy import Valuation
from jaxpricer.engines.choice import refusal
from jaxpricer.engines.engine import ENGINE_NAMES, Engine, Extras
from jaxpricer.engines.simulation.engine import SimulationEngine
from jaxpricer.engines.simulation.exposure.holdings import Holding, holdings_of
from jaxpricer.files import load_trades
from jaxpricer.files.tables import Reading
from jaxpricer.files.trade_columns import names_of_trades
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products import Payoff, Product
from jaxpricer.products.assets import OnAssets
from jaxpricer.products.dated.dispatch import check_valuation_date
from jaxpricer.verbs import Pricer

NETTING_KEYS = ("nettingset", "nettingsetid", "netting", "counterparty")
WHOLE_BOOK = "all"
_TOLERANCE = 1e-4


class TruePrices(NamedTuple):
    """NaN for a trade that only a simulation can price."""

    price: np.ndarray
    error: np.ndarray
    engine: np.ndarray


class _Declining(Engine):
    """It stands in for the simulation, which the exposure's own paths will do."""

    name = "simulation"

    def supports(self, product: Product) -> bool:
        return True

    def value(self, product: Product, extras: Extras) -> Valuation:
        unknown = np.full(product.shape, np.nan)
        return Valuation._make([unknown, unknown, np.full(product.shape, Status.INACCURATE.value), {}])


class Portfolio(NamedTuple):
    names: list[str]
    set_names: list[str]
    """Of each trade."""
    products: list[tuple[np.ndarray, Product]]
    """Each with its trades' numbers."""

    @classmethod
    def from_file(cls, path: FilePath, model: Model, reading: Reading, fixings: FilePath | None) -> Self:
        """A netting set's exposure means nothing without any of its trades, so every row must be valid."""
        trades = load_trades(path, model, reading, simulated=True, fixings=fixings)
        trades.require_readable(and_valid=True)
        for notice in trades.notices:
            notify(notice)
        table = trades.table
        sets = [WHOLE_BOOK] * len(table)
        if (column := table.find(NETTING_KEYS)) is not None:
            sets = table.text(column).str.strip_chars().to_list()
            if "" in sets:
                raise table.error("is empty, but must name the trade's netting set", sets.index(""), column)
        return cls(names_of_trades(table), sets, trades.products)

    @classmethod
    def from_products(cls, book: Mapping[str, Product | Iterable[Product]], model: Model) -> Self:
        portfolio = cls([], [], [])
        for name, own in book.items():
            for product in [own] if isinstance(own, Product) else own:
                if not isinstance(product, Product) or is_traced(product):
                    raise InputError(f"the netting set {name!r} must hold products with concrete terms")
                check_valuation_date(model, OnAssets.of(product).product)
                if reason := refusal(model, type(product), is_simulated=True):
                    raise InputError(f"a {type(product).__name__} cannot be valued: {reason}")
                rows = len(portfolio.names) + np.arange(math.prod(product.shape))
                portfolio.names.extend(map(str, rows))
                portfolio.set_names.extend([str(name)] * len(rows))
                portfolio.products.append((rows, product))
        return portfolio

    def holdings(self, model: CrossAsset) -> list[Holding]:
        found: dict[int, Holding] = {}
        for rows, product in self.products:
            placed = OnAssets.of(product)
            placement = placed.placement.in_full(model, type(placed.product))
            own = holdings_of(placed.product, placement, placement.model_in(model).undated())
            found |= zip(rows.tolist(), own, strict=True)
        return [found[row] for row in range(len(self.names))]

    def true_prices(self, model: CrossAsset, on_curves: np.ndarray) -> TruePrices:
        """`on_curves` has the prices of the trades that today's curves give, and NaN for the others."""
        is_known = ~np.isnan(on_curves)
        prices = TruePrices(on_curves.copy(), 0 * abs(on_curves), np.where(is_known, "curves", "paths").astype(object))
        for rows, product in self.products:
            placed = OnAssets.of(product)
            if placed.product.payoff is Payoff.PATH or is_known[rows].all():
                continue
            placement = placed.placement.in_full(model, type(placed.product))
            pricer = Pricer(placement.model_in(model), "auto", _TOLERANCE)
            pricer.engines = [
                _Declining(own.request) if isinstance(own, SimulationEngine) else own for own in pricer.engines
            ]
            found = pricer.value(placed.product)
            rate = model.exchange_rate(str(placement.currency))
            prices.price[rows] = rate * np.ravel(found.price)
            prices.error[rows] = rate * np.ravel(found.error)
            prices.engine[rows] = np.where(
                np.ravel(found.status), "paths", np.take(ENGINE_NAMES, np.ravel(found.columns["engine"]))
            )
        return prices
