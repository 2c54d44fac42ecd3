"""A book's sensitivity to each quote, through the fit."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

import jaxpricer as jp
from calibration.result import Fit
from jaxpricer import extension as ext

_STEP = 2e-4  # in the optimiser's coordinates


class QuoteRisk(NamedTuple):
    value: float
    vols: np.ndarray
    """The derivative of the value in each quote's volatility, at its strike, as the model is fitted again."""
    yoy_swap_rates: dict[float, float]
    """The same in each year-on-year swap rate from which the real curve is stripped."""


def quote_risk(fit: Fit, book: ext.Product | Iterable[ext.Product]) -> QuoteRisk:
    """By the implicit function theorem on the fit's condition of optimality, with no refitting.

    A parameter on a bound is taken to stay there, which is right for every bump small enough to leave the bound in
    force. Combinations that the quotes cannot identify are held too.
    """
    if fit.model is None:
        raise jp.InputError("a fit per expiry has no one model to value a book; take the risk of each of its slices")
    if not fit.converged:
        raise jp.InputError("the fit has not converged, so it has no derivative in the quotes")
    objective, z, correction, bound = fit._solution
    space, weight, rows = objective.space, objective.inputs.weight, slice(len(correction))

    value, slopes = 0.0, np.zeros(len(z))
    for product in [book] if isinstance(book, ext.Product) else book:
        greeks = jp.greeks(fit.model, product, objective.method)
        if np.any(greeks.status):
            raise jp.PricingError(f"a trade cannot be valued: {jp.Status(int(np.max(greeks.status))).message}")
        value += float(np.sum(np.asarray(greeks.price)))
        slopes += [np.sum(np.asarray(greeks.parameters[name])) for name in objective.names]

    def optimality(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fast Jacobian, and its product with the true residuals, which is zero at the fit."""
        fast = objective.descend(z[None], correction, 1)
        true = weight * objective.truth(objective.model_at(z)).errors
        residuals = np.append(np.where(np.isnan(true), fast.residuals[rows], true), fast.residuals[rows.stop :])
        return fast.jacobian, fast.jacobian.T @ residuals

    # Its slope is taken by differences of the exact Jacobian, which is compiled already; a Hessian would not be.
    columns = []
    for step in _STEP * np.eye(len(z))[~bound]:
        above, below = (np.clip(z + sign * step, *map(space.coordinates, (space.low, space.high))) for sign in (1, -1))
        columns.append((optimality(above)[1] - optimality(below)[1])[~bound] / (above - below).sum())
    slope = np.reshape(columns, (len(columns), len(columns)))
    adjoint = np.linalg.lstsq(slope, (slopes * space.unit * np.cosh(z))[~bound], rcond=1e-11)[0]
    risk = weight * (optimality(z)[0][rows, ~bound] @ adjoint)
    swaps = dict(zip(sorted(fit.quotes.yoy_swap_rates or ()), risk[len(fit.quotes) :].tolist(), strict=True))
    return QuoteRisk(value, risk[: len(fit.quotes)], swaps)
