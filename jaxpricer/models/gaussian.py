"""Models whose short rates are sums of Gaussian factors, and the one that has nothing else."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import number
from jaxpricer.core.ranges import POSITIVE
from jaxpricer.core.types import OptionalNumbers, Values, is_traced
from jaxpricer.models.correlation import Correlation, CorrelationLike
from jaxpricer.models.model import Model
from jaxpricer.models.rates import Currency, Factor
from jaxpricer.models.transform import Dates, Resolution, Transform
from jaxpricer.numerics.cholesky import ROUNDING, cholesky

if TYPE_CHECKING:
    from jaxpricer.core.types import Converted

    Correlations = Converted[CorrelationLike | Correlation | None, Correlation]
else:
    Correlations = CorrelationLike | None


class FactorModel(Model):
    """It names the factors `d1`, `d2`, ... and `f1`, ..., and holds the correlations."""

    has_gaussian_rates: ClassVar[bool] = True

    correlation: Correlations = None  # type: ignore[assignment]

    def check(self) -> None:
        super().check()
        given = {} if self.correlation is None else self.correlation
        self._store("correlation", Correlation.read(given, self.brownian_motions))
        if self.correlation.pairs and not is_traced(matrices := self.correlation_matrices()):
            lowest = np.linalg.eigvalsh(matrices).min()
            if lowest < -ROUNDING / 2:
                with_rho = "" if self.volatility is None else ", with the volatility's rho,"
                raise InputError(
                    f"correlation{with_rho} has the eigenvalue {lowest:.3g}, but must be positive semi-definite; "
                    "bring the correlations nearer to 0"
                )

    def factors_of(self, side: str) -> dict[str, Factor]:
        """The "domestic" or the "foreign" ones, by their names."""
        return {f"{side[0]}{n}": factor for n, factor in enumerate(getattr(self, side).factors, 1)}

    @property
    def factors(self) -> dict[str, Factor]:
        """The domestic and then the foreign ones, by their names."""
        return self.factors_of("domestic") | self.factors_of("foreign")

    @property
    def brownian_motions(self) -> list[str]:
        return list(self.factors)

    def correlation_matrices(self) -> Array:
        """A matrix for each of a stack of models."""
        size = len(self.brownian_motions)
        return self.correlation.matrix(self.brownian_motions, 0.0).reshape(-1, size, size)

    def correlation_pivots(self) -> Values:
        if not self.correlation.pairs:
            return np.ones(1)
        return cholesky(self.correlation_matrices()).pivots.ravel()

    def currency(self, side: str) -> Currency:
        names = list(self.factors_of(side))
        correlation = self.correlation.matrix(names, 0.0) if names else np.zeros((0, 0))
        return Currency(getattr(self, side), self.domestic, correlation)


class GaussianRates(FactorModel):
    """Interest rates alone, for swaptions, caps and floors: Hull-White with one factor, and G2++ with two.

    Where there are no correlations to give, `price` and the rest take a `Rates` in its place.

    Args:
        spot: Not needed. An FX rate lets the foreign curve be built from forwards.
        volatility: It has none.
        domestic: The rates of the currency in which prices are given.
        foreign: Another currency's, which can be fitted beside them.
        valuation_date: Today, which lets tables give dates in place of years.
        conventions: Calendars and day counts, for trades and quotes that are given by date or tenor.
        correlation: By pairs of the factors `d1`, `d2`, ... and `f1`, ..., as in `{"d1.d2": -0.7}`. Other pairs are 0.

    Examples:
        >>> import jaxpricer as jp
        >>> factors = [jp.Factor(mean_reversion=0.6, sigma=0.012), jp.Factor(mean_reversion=0.02, sigma=0.009)]
        >>> model = jp.GaussianRates(domestic=jp.Rates(rate=0.03, factors=factors), correlation={"d1.d2": -0.7})
        >>> round(float(jp.price(model, jp.Swaption(strike=0.03, expiry=2.0, tenor=10.0))), 8)
        0.0354203
    """

    kind: ClassVar[str] = "gaussian_rates"
    has_index: ClassVar[bool] = False

    spot: OptionalNumbers = number(POSITIVE, default=None)  # type: ignore[assignment]

    def check(self) -> None:
        super().check()
        if self.volatility is not None:
            raise InputError("volatility has no place in a model of rates alone; use the hybrid model")

    def check_approximation(self, approximation: str | None) -> None:
        """Its prices are the same by every method."""

    def transform(self, dates: Dates, resolution: Resolution) -> Transform:
        raise InputError("the model has rates alone, so it prices only swaptions and rate caps and floors")
