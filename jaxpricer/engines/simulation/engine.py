"""The engine that simulates the full model."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable

import jax
import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import Values, is_traced
from jaxpricer.engines import limits
from jaxpricer.engines.accuracy import ROUGH_VOL_TOLERANCE, Valuation, if_ok
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.contract_book import ContractBook, joined
from jaxpricer.engines.engine import Engine, Extras, Request
from jaxpricer.engines.flat_vol import flat_vol
from jaxpricer.engines.simulation.contracts.dates import dates_of, tiles
from jaxpricer.engines.simulation.contracts.tile import Tile
from jaxpricer.engines.simulation.derivatives import NO_DERIVATIVES
from jaxpricer.engines.simulation.estimates import Effort, Estimate
from jaxpricer.engines.simulation.gradient import Trade
from jaxpricer.engines.simulation.greeks import estimate_greeks
from jaxpricer.engines.simulation.legs import Control, LegsBook
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.surface import SurfaceRun, is_surface
from jaxpricer.models import Model
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.model import why_no_transform
from jaxpricer.products import Contract, Payoff, Product
from jaxpricer.products.log_returns import GeometricMean

_AUTOMATIC = MonteCarlo(steps=12)
_AUTOMATIC_FOR_LEGS = MonteCarlo(paths=2**18, steps=12)


def check_differentiable(model: Model) -> None:
    if not isinstance(model, FactorModel):
        raise InputError(NO_DERIVATIVES)


class SimulationEngine(Engine):
    """Quasi-random paths, with the bias of their time steps and of any exercise policy counted in the error."""

    name = "simulation"

    def __init__(
        self,
        request: Request,
        settings: MonteCarlo | None,
        exact_prices: Callable[[Model, Product], Values],
        mean_prices: Callable[[GeometricMean], Values | None],
    ) -> None:
        """Without `settings` it chooses them, and adds steps by itself. The prices are for control variates."""
        super().__init__(request)
        self.settings = settings
        self.exact_prices = exact_prices
        self.mean_prices = mean_prices

    def supports(self, product: Product) -> bool:
        return True

    def value(self, product: Product, extras: Extras) -> Valuation:
        if extras.has_greeks:
            check_differentiable(self.model)
            if is_traced(self.model, product, self.settings):
                raise InputError(
                    "greeks of a simulated trade cannot be traced; under jit or vmap, use jax.grad of its price"
                )
        if not math.prod(product.shape):
            return Valuation.empty(product.shape)
        if isinstance(product, Contract):
            return self._contracts(ContractBook.of(self.request, product), extras)
        if extras.has_greeks:
            return self._legs_with_greeks(product, extras)
        book = Book.of(product)
        legs, step_bias = self._legs(product)
        columns = {"step_bias": step_bias.reshape(*product.shape, -1).sum(-1)}
        if extras is Extras.IMPLIED_VOL and product.payoff is Payoff.OPTION:
            columns["implied_vol"] = book.nan_if_invalid(flat_vol(book, legs).if_within(ROUGH_VOL_TOLERANCE))
        return book.summary(legs)._replace(columns=columns)

    def value_legs(self, product: Product) -> LegValues:
        if Book.of(product).is_empty:
            return LegValues._make(np.zeros(0, np.int8 if name == "status" else float) for name in LegValues._fields)
        return self._legs(product)[0]

    def _effort(self, automatic: MonteCarlo = _AUTOMATIC) -> Effort:
        limits.check_model(self.model)
        request = self.request
        return Effort(self.settings or automatic, request.tolerance, self.settings is None, request.progress)

    def _legs(self, product: Product) -> tuple[LegValues, Values]:
        """With the steps' bias, for each leg or for each trade."""
        book = Book.of(product)
        book.check_model(self.model)
        effort = self._effort(_AUTOMATIC_FOR_LEGS)
        model = self.model.undated()
        if is_surface(model, book, effort.settings):
            legs, estimate = SurfaceRun.of(model, book, effort.settings).refined_values(model, effort)
        else:
            control = self._control(product) if effort.settings.control_variate else None
            legs, estimate = LegsBook.of(model, product, effort.settings, control).values(effort)
        return legs, estimate.step_bias

    def _control(self, product: Product) -> Control:
        model = self.model.control_model()
        if model is None or product.payoff is Payoff.PATH:
            raise InputError(
                "control_variate needs a hybrid model whose rates are correlated with the index or its volatility, "
                "and a product with a Fourier price"
            )
        return Control(model.undated(), self.exact_prices(model, product).reshape(-1))

    def _legs_with_greeks(self, product: Product, extras: Extras) -> Valuation:
        book = Book.of(product)
        book.check_model(self.model)
        effort = self._effort()
        legs = LegsBook.of(self.model.undated(), product, dataclasses.replace(effort.settings, antithetic=False))
        count = math.prod(product.shape)
        estimate, columns, is_smooth = self._greeks(map(legs.one_trade, range(count)), count, extras)
        status = legs.status(estimate, effort.tolerance, is_smooth)
        status = book.worst_status(np.repeat(status, book.periods))  # type: ignore[arg-type]
        price, columns = jax.tree.map(
            lambda each: if_ok(each.reshape(product.shape), status), (estimate.value, columns)
        )
        return Valuation(price, estimate.error.reshape(product.shape), status, columns)  # type: ignore[arg-type]

    def _contracts(self, book: ContractBook, extras: Extras) -> Valuation:
        effort = self._effort()
        model = self.model.undated()
        contracts = book.contracts.as_decided_at(model.spot_or_one)
        whole = Tile(model, effort.settings, contracts, dates_of(contracts, book.size), effort.progress)
        if extras.has_greeks:
            trades = (whole.rows(np.array([row])) for row in range(book.size))
            estimate, columns, is_smooth = self._greeks(trades, book.size, extras)
            return book.valuation(estimate.value, estimate.error, columns, is_smooth)
        if why_no_transform(model) is None and not is_traced(model, contracts, effort.settings):
            option_prices = functools.partial(self.exact_prices, model)
            whole = dataclasses.replace(whole, option_prices=option_prices, mean_prices=self.mean_prices)
        is_light = not (contracts.may_be_exercised() or contracts.watches_steps())
        groups = list(tiles(whole.dates, contracts.is_continuous, is_light))
        parts: list[Estimate] = []
        for rows, done in zip(groups, np.cumsum([len(rows) for rows in groups]), strict=True):
            effort.progress(f"simulating {done:,} of {book.size:,} trades")
            parts.append(effort.refined(whole.rows(rows).experiment).estimate)
        estimate = joined(parts, groups)
        return book.valuation(estimate.value, estimate.error, {"step_bias": estimate.step_bias})

    def _greeks(
        self, trades: Iterable[Trade], count: int, extras: Extras
    ) -> tuple[Estimate, dict[str, np.ndarray], np.ndarray]:
        """The prices' estimate, the columns, and whether each trade's payoff is smooth enough for them."""
        effort = self._effort()
        found = []
        for number, trade in enumerate(trades, 1):
            effort.progress(f"differentiating trade {number:,} of {count:,}")
            found.append(estimate_greeks(trade, effort, extras))
        estimate, columns, is_smooth = jax.tree.map(lambda *each: np.hstack(each), *found)
        return estimate, columns | {"step_bias": estimate.step_bias}, is_smooth
