"""A book's sensitivity to each quote, through the fit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from calibration.fitting import robust
from calibration.fitting.result import Fit, Solution
from jaxpricer import Model, PricingError, Product, Status, greeks
from jaxpricer.core import InputError

_STEP = 2e-4  # in the optimiser's coordinates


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


def quote_risk(fit: Fit, book: Product | Iterable[Product]) -> QuoteRisk:
    """A book's risk to the quotes, by the implicit function theorem on the fit's condition of optimality.

    Nothing is fitted again. A parameter on a bound is taken to stay there, which is right for every bump small enough
    to leave the bound in force. Combinations that the quotes cannot identify are held, as is a robust loss's scale.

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
    if fit.model is None or fit._solution is None:
        raise InputError("a fit per expiry has no one model to value a book; take the risk of each of its slices")
    if not fit.converged:
        raise InputError("the fit has not converged, so it has no derivative in the quotes")
    solution = fit._solution
    objective = solution.objective
    point = solution.last_round.descent.point
    is_free = ~solution.is_bound
    value, gradient = _value_and_gradient(fit.model, [book] if isinstance(book, Product) else book, solution)

    # The condition's slope is taken by differences of the exact Jacobian, which is compiled already.
    columns = []
    for step in _STEP * np.eye(len(point))[is_free]:
        above = objective.space.clip(point + step)
        below = objective.space.clip(point - step)
        change = _optimality(solution, above).condition - _optimality(solution, below).condition
        columns.append(change[is_free] / (above - below).sum())
    slope = np.reshape(columns, (len(columns), len(columns)))
    adjoint, *_ = np.linalg.lstsq(slope, (gradient * objective.space.slopes(point))[is_free], rcond=1e-11)
    adjustments = solution.last_round.adjustments
    response = objective.weights(adjustments) * robust.influence_slope(adjustments.trust)
    risk = response * (_optimality(solution, point).jacobian[: objective.rows, is_free] @ adjoint)
    by_quote, by_swap = np.split(risk, [len(fit.quotes)])
    return QuoteRisk(value, by_quote, dict(zip(sorted(fit.quotes.yoy_swap_rates or ()), by_swap.tolist(), strict=True)))


def _value_and_gradient(model: Model, book: Iterable[Product], solution: Solution) -> tuple[float, np.ndarray]:
    """In the free parameters."""
    names = solution.objective.names
    value = 0.0
    gradient = np.zeros(len(names))
    for product in book:
        found = greeks(model, product, solution.objective.method)
        if np.any(found.status):
            raise PricingError(f"a trade cannot be valued: {Status(int(np.max(found.status))).message}")
        value += float(np.asarray(found.price).sum())
        gradient += [np.asarray(found.parameters[name]).sum() for name in names]
    return value, gradient


class _Optimality(NamedTuple):
    jacobian: np.ndarray
    """Of the fast residuals."""
    condition: np.ndarray
    """Its product with the true residuals, which is zero at the fit."""


def _optimality(solution: Solution, point: np.ndarray) -> _Optimality:
    objective = solution.objective
    adjustments = solution.last_round.adjustments
    fast = objective.descend(point[None], adjustments, max_iterations=1)
    errors = objective.true_errors(objective.model_at(point)).errors
    true = objective.weights(adjustments) * errors
    if (scale := solution.last_round.robust_scale) is not None:
        quotes = slice(len(objective.quotes))
        true[quotes] *= robust.trust_in(errors[quotes], scale) / adjustments.trust[quotes]
    residuals = fast.residuals.copy()
    residuals[: objective.rows] = np.where(np.isnan(true), residuals[: objective.rows], true)
    return _Optimality(fast.jacobian, fast.jacobian.T @ residuals)
