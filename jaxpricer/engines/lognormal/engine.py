"""The engine for quanto vanillas and options on two indices, where every volatility is constant."""

import math

import jax
import numpy as np

from jaxpricer.core.types import Values, namespace
from jaxpricer.engines.accuracy import LOGNORMAL_TOLERANCE, Valuation, if_ok, meets, status_of
from jaxpricer.engines.black_terms import tolerance_scales, with_base
from jaxpricer.engines.book import Book
from jaxpricer.engines.contract_book import ContractBook, take
from jaxpricer.engines.engine import Engine, Extras
from jaxpricer.engines.lognormal.valuation import Job, value_trades
from jaxpricer.models.cross_asset import TradeView
from jaxpricer.models.volatility import Constant
from jaxpricer.products import Legs, Payoff, Product
from jaxpricer.products.rainbows import OnSeveral
from jaxpricer.runtime.padding import padded_size

_SMALLEST_BATCH = 4


class LognormalEngine(Engine):
    """Black's formula on the forwards, under Gaussian rates; for two indices, inside one integral."""

    name = "closed_form"
    passes_on_misses = True
    model: TradeView

    def supports(self, product: Product) -> bool:
        for index in self.model.indices.values():
            has_cash = index.dividends is not None and index.dividends.cash is not None
            if type(index.volatility) is not Constant or index.jumps or index.leverage or has_cash:
                return False
        if not math.prod(product.shape):
            return False
        if isinstance(product, OnSeveral):
            return len(self.model.underlying) == 2 and type(product).__module__ == OnSeveral.__module__
        if product.payoff not in (Payoff.OPTION, Payoff.DIGITAL, Payoff.SWAP) or product.pays_reference:
            return False
        legs = Book.of(product).legs
        return legs.start is None and legs.payment is None

    def value(self, product: Product, extras: Extras) -> Valuation:
        job = Job(product.payoff, extras.has_greeks)
        tolerance = LOGNORMAL_TOLERANCE if self.request.tolerance is None else self.request.tolerance
        if isinstance(product, OnSeveral):
            contracts = ContractBook.of(self.request, product)
            assert isinstance(contracts.contracts, OnSeveral)
            columns = self._columns(job, contracts.contracts)
            price, error = columns.pop("price"), columns.pop("error")
            return contracts.valuation(price, error, columns, limit=tolerance * contracts.scales())
        book = Book.of(product)
        legs = with_base(book.legs, self.model)
        columns = self._columns(job, legs)
        limit = tolerance * tolerance_scales(book.payoff, book.tilt, legs, self.model.spot_or_one)
        error = columns.pop("error")
        status = book.worst_status(status_of(meets(columns["price"], error, limit), self.model.is_valid()))
        columns = {name: if_ok(book.total(each), status) for name, each in columns.items()}  # type: ignore[arg-type]
        return Valuation(columns.pop("price"), book.total(error), status, columns)  # type: ignore[arg-type]

    def _columns(self, job: Job, trades: Legs | OnSeveral) -> dict[str, Values]:
        """The trades are padded, so that a few compiled sizes serve every book."""
        count = len(jax.tree.leaves(trades)[0])
        padded = take(trades, np.minimum(np.arange(padded_size(count, 1, _SMALLEST_BATCH)), count - 1))
        found = value_trades(job, self.model.undated(), padded)
        return {name: namespace(each).asarray(each)[:count] for name, each in found.items()}
