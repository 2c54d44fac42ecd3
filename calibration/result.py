"""What a calibration found."""

import dataclasses
from typing import Any

import numpy as np

import jaxpricer as jp
from calibration.quotes import Quotes
from jaxpricer import extension as ext


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Volatilities are those of the fitted model repriced by the method asked for, in the quotes' order."""

    model: Any
    """None for a fit per expiry, which has `slices`."""
    quotes: Quotes
    market_vol: np.ndarray
    model_vol: np.ndarray
    model_price: np.ndarray
    converged: bool
    iterations: int
    parameters: dict[str, float] = dataclasses.field(default_factory=dict)
    """The free ones, by dotted name."""
    standard_errors: dict[str, float] = dataclasses.field(default_factory=dict)
    """From the residuals' size and the Jacobian. NaN on a bound, or with no more quotes than parameters."""
    on_bounds: tuple[str, ...] = ()
    unidentified: tuple[str, ...] = ()
    """Those that could move by a factor of about e, or across most of a correlation's range, within the noise."""
    slices: dict[float, "Fit"] = dataclasses.field(default_factory=dict)
    notices: tuple[str, ...] = ()
    _solution: Any = dataclasses.field(default=None, repr=False)

    @property
    def errors(self) -> np.ndarray:
        """Model less market volatility."""
        return self.model_vol - self.market_vol

    @property
    def rmse(self) -> float:
        """The unweighted root mean square of `errors`, as a decimal, over the quotes that have one."""
        known = self.errors[np.isfinite(self.errors)]
        return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan

    @property
    def feller(self) -> float | None:
        """The least `2 kappa theta / sigma^2` of a square-root variance, which stays off zero if this is 1 or more."""
        variance = getattr(self.model, "volatility", None)
        if not isinstance(variance, jp.Variance):
            return None
        parts = [variance.kappa, variance.theta, variance.sigma]
        kappa, theta, sigma = (ext.value_at(part, np.append(ext.knots_of(parts), np.inf)) for part in parts)
        return float(np.min(np.where(sigma > 0, 2 * kappa * theta / np.maximum(sigma**2, 1e-100), np.inf)))
