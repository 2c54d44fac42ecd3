"""A book's sensitivity to each quote, through the fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.fitting.adjoint import WayBack, back_through_fit
from calibration.fitting.leverage.adjoint import back_through_both
from calibration.fitting.leverage.solution import LeverageSolution
from calibration.fitting.result import AnySolution, Fit, Solution
from jaxpricer import Model, PricingError, Product, Status, parameters
from jaxpricer.core import InputError
from jaxpricer.engines import Extras, Method
from jaxpricer.engines.accuracy import Valuation
from jaxpricer.runtime.display import as_html
from jaxpricer.verbs import Pricer


class QuoteRisk(NamedTuple):
    """A book's value and its derivatives in the quotes, in domestic currency, as the model is fitted again.

    Attributes:
        value: Of the whole book.
        vols: For a rise of 1, which is 100 points, in each quote's volatility, at its strike and with the others held.
        yoy_swap_rates: For a rise of 1 in each year-on-year swap rate from which the real curve is stripped, by
            maturity.

    Examples:
        >>> import calibration
        >>> calibration.QuoteRisk._fields
        ('value', 'vols', 'yoy_swap_rates')
    """

    value: float
    vols: np.ndarray
    yoy_swap_rates: dict[float, float]

    def to_frame(self) -> pl.DataFrame:
        """As a table. `trade_risk` gives one with the quotes' names.

        Returns:
            A row for each quote, in order, and then for each swap rate.
        """
        kinds = ["vol"] * len(self.vols) + ["yoy_swap"] * len(self.yoy_swap_rates)
        return pl.DataFrame({"type": kinds, "sensitivity": np.append(self.vols, list(self.yoy_swap_rates.values()))})

    def __repr__(self) -> str:
        return f"<QuoteRisk: value {self.value:.6g}; {self.vols.sum():.6g} in all {len(self.vols)} volatilities>"

    def _repr_html_(self) -> str:
        return as_html(repr(self), self.to_frame())


def quote_risk(fit: Fit, book: Product | Iterable[Product]) -> QuoteRisk:
    """A book's risk to the quotes, by the implicit function theorem on the fit's condition of optimality.

    Nothing is fitted again. A parameter on a bound is taken to stay there, which is right for every bump small enough
    to leave the bound in force. Combinations that the quotes cannot identify are held, as are a robust loss's scale
    and the smoothness that a fit of a leverage chooses.

    Args:
        fit: One that has converged, and has one model.
        book: The trades.

    Returns:
        The book's value, and its derivative in each quote.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> fit = calibration.calibrate(start, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
        >>> calibration.quote_risk(fit, jp.European(strike=100.0, expiry=1.0)).vols.round(2).tolist()
        [19.33, 19.33]
    """
    solution = solution_of(fit)
    assert fit.model is not None
    value, gradient = value_and_gradient(fit.model, book, solution.method)
    return as_quote_risk(fit, value, back_through(fit, held=())(gradient, False).targets)


def back_through(fit: Fit, held: Sequence[str]) -> WayBack:
    solution = solution_of(fit)
    if isinstance(solution, LeverageSolution):
        return back_through_both(solution, held)
    assert isinstance(solution, Solution)
    return back_through_fit(solution, held)


def solution_of(fit: Fit) -> AnySolution:
    if fit.model is None or fit._solution is None:
        raise InputError("a fit per expiry has no one model to value a book; take the risk of each of its slices")
    if not fit.converged:
        raise InputError("the fit has not converged, so it has no derivative in the quotes")
    return fit._solution


def as_quote_risk(fit: Fit, value: float, by_target: np.ndarray) -> QuoteRisk:
    by_quote, by_swap = np.split(by_target, [len(fit.quotes)])
    return QuoteRisk(value, by_quote, dict(zip(sorted(fit.quotes.yoy_swap_rates or ()), by_swap.tolist(), strict=True)))


def valued_or_refused(model: Model, product: Product, method: Method, extras: Extras) -> Valuation:
    """A book's risk means nothing without any of its trades."""
    found = Pricer(model, method).value(product, extras)
    if np.any(found.status):
        raise PricingError(f"a trade cannot be valued: {Status(int(np.max(found.status))).message}")
    return found


def value_and_gradient(
    model: Model, book: Product | Iterable[Product], method: Method
) -> tuple[float, dict[str, float]]:
    """In every parameter, by name."""
    value = 0.0
    gradient = dict.fromkeys(parameters(model), 0.0)
    for product in [book] if isinstance(book, Product) else book:
        found = valued_or_refused(model, product, method, Extras.FIRST_ORDER_GREEKS)
        value += float(np.asarray(found.price).sum())
        for name in gradient:
            gradient[name] += float(np.asarray(found.columns[f"d_{name}"]).sum())
    return value, gradient
