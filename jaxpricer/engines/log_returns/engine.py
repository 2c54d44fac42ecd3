"""The engine for contracts that declare their payoff in log returns."""

from typing import cast

import jax
import numpy as np
from jax import Array

from jaxpricer.core.node import is_built_in
from jaxpricer.core.types import is_traced, namespace
from jaxpricer.engines.accuracy import Valuation, fourier_tolerance
from jaxpricer.engines.contract_book import ContractBook, take
from jaxpricer.engines.engine import Engine, Extras
from jaxpricer.engines.log_returns import valuation
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.model import dividends_of
from jaxpricer.models.names import check_single
from jaxpricer.models.transform import Solver
from jaxpricer.products import Contract, Payoff, Product
from jaxpricer.products.log_returns import GeometricMean, LogPayoff, SquaredReturns
from jaxpricer.runtime.padding import padded_size

_TOLERANCE = cast(Array, fourier_tolerance(Payoff.OPTION, Solver.CLOSED_FORM))
_TRADES_AT_ONCE = 4
_FEWEST_TIMES = 16


class LogReturnsEngine(Engine):
    """The moments of each period's return, and the cosine series of a sum of returns."""

    name = "fourier"
    passes_on_misses = True

    def supports(self, product: Product) -> bool:
        if not isinstance(product, Contract) or 0 in product.shape:
            return False
        payoff = product._as_log_payoff()
        return payoff is not None and self._takes(payoff)

    def _takes(self, payoff: LogPayoff) -> bool:
        model = self.model
        dividends = dividends_of(model)
        if not isinstance(model, Hybrid) or not is_built_in(model) or model.is_levered:
            return False
        if dividends is not None and dividends.cash is not None:
            return False
        if not model.factors:
            return True
        # With random rates a sum of returns needs every date's bond, and a delivery's lag is random too.
        is_delivered = is_traced(payoff.fixings.lags) or bool(np.any(payoff.fixings.lags))
        return isinstance(payoff, SquaredReturns) and model.solver(None) is Solver.CLOSED_FORM and not is_delivered

    def value(self, product: Product, extras: Extras) -> Valuation:
        book = ContractBook.of(self.request, product)
        payoffs = book.contracts._as_log_payoff()
        assert payoffs is not None
        tolerance = _TOLERANCE if self.request.tolerance is None else self.request.tolerance
        columns = self._columns(payoffs, tolerance, extras.has_greeks)
        price = columns.pop("price")
        return book.valuation(price, columns.pop("error"), columns, limit=tolerance * book.scales())

    def control_prices(self, options: GeometricMean) -> Array | None:
        """For a simulation. None if they cannot be had."""
        if not self._takes(options):
            return None
        prices = self._columns(options, _TOLERANCE, has_greeks=False)["price"]
        return prices if np.isfinite(prices).all() else None

    def _columns(self, payoffs: LogPayoff, tolerance: Array, has_greeks: bool) -> dict[str, Array]:
        model = self.model.undated()
        assert isinstance(model, Hybrid)
        if not is_traced(model):
            check_single(model)
        count = len(payoffs.fixings.times)
        payoffs = _padded(payoffs, count)
        job = valuation.Job(has_greeks, is_reversible=self.request.reversible and is_traced(model, payoffs))
        size = count if is_traced(model, payoffs) else _TRADES_AT_ONCE
        chunks = [np.minimum(np.arange(first, first + size), count - 1) for first in range(0, count, size)]
        parts = [valuation.value(job, model, take(payoffs, rows), tolerance) for rows in chunks]
        return jax.tree.map(lambda *each: namespace(each).concatenate(each)[:count], *parts)


def _padded(payoffs: LogPayoff, count: int) -> LogPayoff:
    """With an entry for each trade in every field, and one of a few numbers of times."""
    xp = namespace(payoffs)
    width = payoffs.fixings.times.shape[-1]
    places = np.minimum(np.arange(1 + padded_size(width - 1, 1, _FEWEST_TIMES)), width - 1)
    fixings = payoffs.fixings._replace(times=payoffs.fixings.times[:, places], lags=payoffs.fixings.lags[:, places])
    return type(payoffs)(fixings, *(xp.broadcast_to(field, count) for field in payoffs[1:]))
