"""The engine for barriers that are watched all the time, on a model that is Black and Scholes's."""

import math

import numpy as np

from jaxpricer.core.piecewise import knots_of
from jaxpricer.core.types import is_traced, namespace
from jaxpricer.engines.accuracy import Valuation
from jaxpricer.engines.closed_form import images
from jaxpricer.engines.contract_book import ContractBook, take
from jaxpricer.engines.engine import Engine, Extras
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.names import check_single
from jaxpricer.models.volatility import Constant
from jaxpricer.products import Contract, Product
from jaxpricer.products.barriers import BarrierContract
from jaxpricer.products.dated.resolved import ResolvedContract

_SMALLEST_BATCH = 4


class ClosedFormEngine(Engine):
    """The method of images."""

    name = "closed_form"

    def supports(self, product: Product) -> bool | np.ndarray:
        contract = product.contract if isinstance(product, ResolvedContract) and product.is_simple else product
        if not isinstance(contract, BarrierContract) or not contract.has_standard_events():
            return False
        begin = product.timeline.begin if isinstance(product, ResolvedContract) else 0.0
        if is_traced(contract.monitoring, begin) or not _is_black_scholes(self.model) or not math.prod(product.shape):
            return False
        return np.broadcast_to((contract.monitoring == 0) & (begin <= 0), product.shape)

    def value(self, product: Product, extras: Extras) -> Valuation:
        model = self.model.undated()
        assert isinstance(model, Hybrid)
        if not is_traced(model):
            check_single(model)
        book = ContractBook.of(self.request, product)
        # The book is padded, so that a few compiled sizes serve every one.
        size = max(_SMALLEST_BATCH, 2 ** math.ceil(math.log2(book.size)))
        padded = take(_barriers(book.contracts), np.minimum(np.arange(size), book.size - 1))
        found = images.prices_and_greeks(model, padded) if extras.has_greeks else images.prices(model, padded)
        columns = {name: namespace(each).asarray(each)[: book.size] for name, each in found.items()}
        price = columns.pop("price")
        error = columns.pop("error")
        return book.valuation(price, error, columns)


def _barriers(contracts: Contract) -> images.Barriers:
    if isinstance(contracts, BarrierContract):
        none = np.zeros(contracts.shape)
        return images.Barriers(contracts.parts(), contracts.lower, contracts.upper, contracts.expiry, none, none)
    assert isinstance(contracts, ResolvedContract)
    plain = _barriers(contracts.contract)
    fixings, has_past, _ = contracts.timeline.remainder()
    times = {"expiry": fixings.times[:, -1], "lag": fixings.lags[:, -1], "spot_date": fixings.spot_date}
    return plain._replace(holdings=plain.holdings.after(contracts.past, has_past), **times)  # type: ignore[arg-type]


def _is_black_scholes(model: Model) -> bool:
    """By its structure: one constant volatility, flat curves, and nothing else."""
    if type(model) is not Hybrid or type(model.volatility) is not Constant or model.leverage or model.dividends:
        return False
    is_flat = model.domestic.rate is not None and model.foreign.rate is not None
    return is_flat and not model.factors and model.jumps is None and not len(knots_of(model))
