"""The engine that solves the pricing equation by finite differences."""

import math
from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.piecewise import knots_of
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.accuracy import (
    GRID_TOLERANCE,
    GRID_TOLERANCE_FOR_CASH,
    ROUGH_VOL_TOLERANCE,
    Valuation,
    if_ok,
    meets,
    status_of,
)
from jaxpricer.engines.black_terms import intrinsic_values, tolerance_scales, unit_and_log_moneyness, with_base
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.contract_book import ContractBook
from jaxpricer.engines.engine import Engine, Extras, Request
from jaxpricer.engines.flat_vol import flat_vol
from jaxpricer.engines.grid import layout
from jaxpricer.engines.grid.claims import ClaimSums
from jaxpricer.engines.grid.launches import ClaimRun
from jaxpricer.engines.grid.levels import MOST_WORK, MOST_WORK_ON_REQUEST, Ladder
from jaxpricer.engines.grid.options import Option
from jaxpricer.engines.grid.settings import Grid
from jaxpricer.engines.grid.surface import GridSurface
from jaxpricer.engines.grid.target import Target
from jaxpricer.engines.limits import check_model
from jaxpricer.market.dates import LONGEST
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.model import dividends_of
from jaxpricer.products import Claim, Contract, Payoff, Product

_TRACED_ALLOWANCE = 40  # times the default tolerance, which is about the error of a traced simulation


class GridEngine(Engine):
    """Grids of up to three state variables, with Richardson's extrapolation."""

    name = "grid"

    def __init__(self, request: Request, settings: Grid | None) -> None:
        """Without `settings` it is `auto`'s, and leaves to simulation what it cannot bring to a modest tolerance."""
        super().__init__(request)
        self.settings = settings or Grid()
        self.is_chosen = settings is not None
        tolerance = request.tolerance
        is_modest = tolerance is None or (not is_traced(tolerance) and bool(np.all(tolerance >= GRID_TOLERANCE)))
        self.passes_on_misses = settings is None and is_modest

    def supports(self, product: Product) -> bool | np.ndarray:
        reason = self._refusal(product)
        if reason is None:
            is_within_limits = self._is_within_limits(product)
            if not self.is_chosen or np.all(is_within_limits):
                return is_within_limits
            reason = (
                f"it takes expiries after today and within {LONGEST:g} years, and {MOST_WORK_ON_REQUEST:,} nodes times "
                "steps on its first grids, which many dates or a high refinement can pass"
            )
        if self.is_chosen:
            raise InputError(f"a {type(product).__name__} cannot be priced on a grid: {reason}; use the method 'auto'")
        return False

    def _refusal(self, product: Product) -> str | None:
        if isinstance(product, Contract):
            if not product.has_true_claims() or not product.claims():
                return "it declares no claims, as its value may depend on more than the market on each date"
            return layout.refusal(self.model, product.needs_index)
        if product.payoff not in (Payoff.OPTION, Payoff.DIGITAL, Payoff.SWAP) or Book.of(product).legs.has_two_dates:
            return "it is not a call, a put, a digital or a forward on the index's level"
        return layout.refusal(self.model, needs_index=True)

    def _is_within_limits(self, product: Product) -> bool | np.ndarray:
        """For each trade of a contract, and for any other product as a whole."""
        if not math.prod(product.shape):
            return True
        dates = product.dates() if isinstance(product, Contract) else Book.of(product).legs.expiry
        if is_traced(dates):
            return True
        dates = np.asarray(dates) if isinstance(product, Contract) else np.unique(dates)
        ladder = self._ladder(not isinstance(product, Contract) or product.needs_index)
        steps = ladder.layout.sizes.steps + (dates < dates[..., -1:]).sum(-1) + len(knots_of(self.model))
        most_work = MOST_WORK_ON_REQUEST if self.is_chosen else MOST_WORK
        is_within = ladder.work(ladder.first_levels[-1], steps) <= most_work
        is_within &= dates[..., -1] <= LONGEST
        if not isinstance(product, Contract):
            is_within &= dates[0] > 0
        if is_within.all() or not is_within.any():
            return bool(is_within.all())
        return np.broadcast_to(is_within, product.shape)

    def _ladder(self, needs_index: bool) -> Ladder:
        model = self.model
        assert isinstance(model, FactorModel)
        has_jumps = needs_index and isinstance(model, Hybrid) and model.jumps is not None
        return Ladder(layout.Layout.of(model, needs_index), self.settings.refinement, has_jumps)

    def value(self, product: Product, extras: Extras) -> Valuation:
        if not math.prod(product.shape):
            return Valuation.empty(product.shape)
        check_model(self.model)
        if isinstance(product, Contract):
            return self._contracts(ContractBook.of(self.request, product), extras)
        book = Book.of(product)
        legs, columns = self._legs(book, extras)
        columns = {name: book.by_trade(each) for name, each in columns.items()}
        if extras is Extras.IMPLIED_VOL and product.payoff is Payoff.OPTION:
            columns["implied_vol"] = book.nan_if_invalid(flat_vol(book, legs).if_within(ROUGH_VOL_TOLERANCE))
        return book.summary(legs)._replace(columns=columns)

    def value_legs(self, product: Product) -> LegValues:
        check_model(self.model)
        return self._legs(Book.of(product), Extras.NOTHING)[0]

    def _contracts(self, book: ContractBook, extras: Extras) -> Valuation:
        contracts = book.contracts
        target = self._target(book.scales(), contracts.pays_all_or_nothing)
        solved = self._sums(contracts.claims(), book.size, extras).solved(target)
        limit = self._limit(target, is_traced(solved))
        return book.valuation(solved.value, solved.error, solved.columns, limit=limit)

    def _legs(self, book: Book, extras: Extras) -> tuple[LegValues, dict[str, Array]]:
        model = self.model
        assert isinstance(model, Hybrid)
        legs = with_base(book.legs, model)
        assert legs.base is not None
        is_digital = book.payoff is Payoff.DIGITAL
        target = self._target(tolerance_scales(book.payoff, book.tilt, legs, model.spot), is_digital)
        has_one_sweep = book.payoff is Payoff.OPTION and dividends_of(model) is None
        if has_one_sweep and not (extras.has_greeks or is_traced(legs.expiry, legs.payment)):
            surface = GridSurface.of(model, book, self.settings.refinement)
            return surface.refined_values(model, target, self._limit(target, is_traced(model, legs))), {}
        weight = legs.weight * (legs.base if book.tilt else 1.0)
        amounts = weight if is_digital else weight / legs.base
        # The claims are for one unit each.
        scales = namespace(model, legs).maximum(model.spot, legs.strike * legs.base)
        target = target._replace(scales=np.ones(legs.expiry.shape) if is_digital else scales)
        solved = self._sums([Option.of(legs, book.payoff)], len(legs.expiry), extras).solved(target)
        status = status_of(meets(solved.value, solved.error, self._limit(target, is_traced(solved))), model.is_valid())
        columns = {
            name: if_ok(each * (abs(amounts) if name.endswith("_error") else amounts), status)
            for name, each in solved.columns.items()
        }
        unit, x = unit_and_log_moneyness(model, legs._replace(weight=weight))
        value = amounts * solved.value
        time_value = value / namespace(unit).where(unit == 0, 1.0, unit) - intrinsic_values(legs, x)
        found = LegValues._make([if_ok(value, status), abs(amounts) * solved.error, status, unit, x, time_value])
        return found, columns

    def _sums(self, claims: Sequence[Claim], count: int, extras: Extras) -> ClaimSums:
        model = self.model.undated()
        assert isinstance(model, FactorModel)
        ladder = self._ladder(claims[0].needs_index)
        return ClaimSums(model, ladder, ClaimRun.of_each(model, ladder, claims, count), extras, self.request.progress)

    def _target(self, scales: Values, pays_all_or_nothing: bool) -> Target:
        if self.request.tolerance is not None:
            return Target(scales, self.request.tolerance, is_default=False)
        return Target(scales, GRID_TOLERANCE_FOR_CASH if pays_all_or_nothing else GRID_TOLERANCE, is_default=True)

    def _limit(self, target: Target, is_traced_call: bool) -> Values:
        """A traced call can neither refine nor turn to simulation, so `auto` asks of it only what that would give."""
        is_lenient = is_traced_call and target.is_default and not self.is_chosen
        return target.limit * (_TRACED_ALLOWANCE if is_lenient else 1)
