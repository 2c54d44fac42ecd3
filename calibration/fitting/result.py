"""What a calibration found."""

from __future__ import annotations

import dataclasses
import importlib
from typing import NamedTuple, Protocol

import numpy as np
import polars as pl

from calibration.fitting.objective import Objective
from calibration.fitting.rounds import Pull, Round
from calibration.quotes import Quotes
from calibration.quotes.kind import counted_errors, root_mean_square
from jaxpricer import Model, Variance
from jaxpricer.core import knots_of, value_at
from jaxpricer.engines import Method
from jaxpricer.runtime.display import as_html

_MOST_SHOWN = 10


class AnySolution(Protocol):
    """What risk needs of a fit."""

    @property
    def method(self) -> Method:
        """By which a book is valued."""


class Solution(NamedTuple):
    """That of an ordinary fit."""

    objective: Objective
    last_round: Round
    is_bound: np.ndarray
    pull: Pull | None

    @property
    def method(self) -> Method:
        return self.objective.method


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """The result of `calibrate`. Its arrays are in the quotes' order, and volatilities are decimals for a year.

    On interest rates they are of the quoted kind, and normal ones where prices were quoted.

    Attributes:
        model: The fitted model. None for a fit per expiry, which has `slices`.
        quotes: Those that were fitted.
        market_vol: Each quote's volatility; for a price, its flat one on the model's forwards.
        model_vol: The fitted model's, repriced by the method that was asked for. NaN where it has none.
        model_price: The fitted model's price for a unit of notional; for a vanilla, that of the call.
        model_vol_error: Under a leverage, the standard error of each `model_vol`, or the grid's error; otherwise None.
        converged: Whether no step can gain more, the correction has settled, and every quote has a volatility.
        iterations: Of the optimiser, over all rounds.
        parameters: The free ones, by dotted name.
        standard_errors: From the residuals' size and the Jacobian. NaN on a bound, with too few quotes, or with a
            leverage, which can make up for any parameter.
        on_bounds: The names of those that ended on one.
        unidentified: Those that could move by a factor of about e, or across most of a correlation's range, within
            the noise.
        outliers: With the robust loss, the numbers of the quotes that kept less than a tenth of their weight.
        interrupted: Whether the fit was stopped, so that this is only the best so far.
        slices: For a fit per expiry, each expiry's own.
        unlevered: For a fit of a leverage, its first stage, before any mixing. None if all of that was held.
        notices: What a user should know of the quotes and of the fit.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> fit = calibration.calibrate(start, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
        >>> fit.converged, round(fit.rmse, 6)
        (True, 0.01)
    """

    model: Model | None
    quotes: Quotes
    market_vol: np.ndarray
    model_vol: np.ndarray
    model_price: np.ndarray
    model_vol_error: np.ndarray | None = None
    converged: bool
    iterations: int
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    standard_errors: dict[str, float] = dataclasses.field(default_factory=dict)
    on_bounds: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    outliers: tuple[int, ...] = ()
    interrupted: bool = False
    slices: dict[float, Fit] = dataclasses.field(default_factory=dict)
    unlevered: Fit | None = None
    notices: tuple[str, ...] = ()
    _solution: AnySolution | None = dataclasses.field(default=None, repr=False)

    @property
    def errors(self) -> np.ndarray:
        """Model less market volatility. A quote that has a weight but no model volatility is off by all of its own."""
        return counted_errors(self.model_vol, self.market_vol, self.quotes.weight)

    @property
    def rmse(self) -> float:
        """The unweighted root mean square of `errors`, outliers and all."""
        return root_mean_square(self.errors)

    def to_frame(self) -> pl.DataFrame:
        """The residuals.

        Returns:
            A row for each quote, as in `residuals.csv`.
        """
        quotes = self.quotes
        columns = {
            "expiry": quotes.expiry,
            "strike": quotes.kind.strikes(self._any_model),
            "market_vol": self.market_vol,
            "model_vol": self.model_vol,
            "error_bp": 1e4 * self.errors,
        }
        if self.model_vol_error is not None:
            columns["standard_error_bp"] = 1e4 * self.model_vol_error
        if quotes.price is not None:
            columns |= {"market_price": quotes.price, "model_price": self.model_price}
        columns |= {name: getattr(quotes, name) for name in quotes.kind.terms}
        if self.outliers:
            columns["outlier"] = np.isin(np.arange(len(quotes)), self.outliers)
        return pl.DataFrame(columns, nan_to_null=True)

    def __repr__(self) -> str:
        shown = [f"    {name} = {value:.6g}" for name, value in list(self.parameters.items())[:_MOST_SHOWN]]
        if len(self.parameters) > _MOST_SHOWN:
            shown.append(f"    and {len(self.parameters) - _MOST_SHOWN} more")
        return "\n".join([f"<Fit of {headline(self)}", *shown, f"    notices: {len(self.notices)}>"])

    def _repr_html_(self) -> str:
        plot = importlib.import_module("calibration.files.plot")  # which imports this module
        return as_html("\n".join([repr(self), *self.notices]), self.to_frame(), figure=plot.plot_fit(self))

    @property
    def _any_model(self) -> Model:
        """For its curves, which all slices share."""
        model = self.model or next(iter(self.slices.values())).model
        assert model is not None
        return model

    @property
    def feller(self) -> float | None:
        """The least `2 kappa theta / sigma^2` of a square-root variance, which stays off zero if this is 1 or more."""
        variance = None if self.model is None else self.model.volatility
        if not isinstance(variance, Variance):
            return None
        parts = variance.kappa, variance.theta, variance.sigma
        kappa, theta, sigma = (value_at(part, np.append(knots_of(parts), np.inf)) for part in parts)
        return float(np.min(np.where(sigma > 0, 2 * kappa * theta / np.maximum(sigma**2, 1e-100), np.inf)))


class FitInterrupted(KeyboardInterrupt):
    """What `calibrate` raises for Ctrl-C, once it has a model to show.

    Args:
        fit: The best so far, which is also its attribute `fit`.

    Examples:
        >>> import calibration
        >>> issubclass(calibration.FitInterrupted, KeyboardInterrupt)
        True
    """

    def __init__(self, fit: Fit) -> None:
        super().__init__()
        self.fit = fit


def verdict(fit: Fit) -> str:
    if fit.interrupted:
        return "INTERRUPTED, NOT converged"
    return "converged" if fit.converged else "NOT converged"


def headline(fit: Fit) -> str:
    worst = np.nanmax(abs(fit.errors), initial=0)
    return f"{len(fit.quotes)} quotes: rms error {1e4 * fit.rmse:.2f} bp, worst {1e4 * worst:.2f} bp; {verdict(fit)}"
