"""The market model: its parameters' checks, joined to its transform and its simulated step."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.ranges import check_length
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.models.mercurio_moreni.correlations import triangles
from jaxpricer.models.mercurio_moreni.dynamics import MarketDynamics
from jaxpricer.models.mercurio_moreni.parameters import MarketParameters
from jaxpricer.models.mercurio_moreni.transform import market_transform
from jaxpricer.models.transform import Dates, Resolution, Transform
from jaxpricer.models.volatility import SmileSummary, Volatility


class MercurioMoreni(MarketParameters):
    """The market model of inflation of Mercurio and Moreni (2006). Trades must lie on `forwards.times`.

    Args:
        spot: The price index today. Only trades that refer to a level of the index need it.
        volatility: The variance that all forwards share.
        domestic: The nominal curve, with no factors.
        foreign: The real curve, with no factors.
        valuation_date: Today, which lets tables give dates in place of years.
        conventions: As for `Hybrid`, but it prices no trade whose payment follows its fixing.
        forwards: The forward indices' volatilities and correlations.
        libor: Random nominal rates. With them there is no true Fourier price, so choose the method `freeze1`,
            `freeze2` or `mc`.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.MercurioMoreni(
        ...     volatility=jp.Variance(v0=1.0, kappa=0.6, theta=1.2, sigma=0.9),
        ...     domestic=jp.Rates(rate=0.04),
        ...     foreign=jp.Rates(rate=0.017),
        ...     forwards=jp.Forwards(times=[1.0, 2.0], sigma=[0.01, 0.012], rho_vol=[-0.2, -0.1], rho_previous=[0.8]),
        ... )
        >>> round(float(model.forward(1.0)), 4)
        1.0233
    """

    kind: ClassVar[str] = "mercurio_moreni"
    needs_concrete_knots: ClassVar[bool] = True
    has_theta: ClassVar[bool] = False

    def check(self) -> None:
        super().check()
        if isinstance(self.volatility, Volatility):
            raise InputError(f"volatility is {self.volatility!r}, but must be Variance")
        if self.domestic.factors or self.foreign.factors:
            raise InputError("factors have no place in the Mercurio-Moreni model; give the rates' volatility in libor")
        if self.libor is not None:
            count = len(self.forwards.times)
            check_length("libor.sigma", self.libor.sigma, count, "one for each of forwards.times")
            check_length("libor.rho_vol", self.libor.rho_vol, count, "one for each of forwards.times")
            check_length("libor.rho_index", self.libor.rho_index, count - 1, "one fewer than forwards.times")
        if not is_traced(self.forwards, self.libor) and not (self.correlation_pivots() > 0).all():
            raise InputError(
                "forwards.rho_previous and libor.rho_index must be positive semi-definite with the rho_vol of each "
                "pair; bring neighbouring values of rho_vol closer together"
            )

    def correlation_pivots(self) -> Values:
        determinants = [triangle.determinant.ravel() + 1e-12 for triangle in triangles(self)]
        return namespace(determinants).concatenate(determinants)

    def transform(self, dates: Dates, resolution: Resolution) -> Transform:
        return market_transform(self, dates, resolution)

    def dynamics(self, scheme: str) -> MarketDynamics:
        return MarketDynamics(self, scheme)

    def check_approximation(self, approximation: str | None) -> None:
        if approximation == "h1hw":
            raise InputError("method 'h1hw' is for the hybrid Heston model; use 'auto', 'freeze1', 'freeze2' or 'mc'")
        if approximation is None and self.libor is not None:
            raise InputError(
                "the Mercurio-Moreni model with libor has no true Fourier price; choose the method 'freeze1', "
                "'freeze2' or 'mc'"
            )

    def transform_reads_domestic_curve(self) -> bool:
        return self.libor is not None

    def free_by_default(self, term_structure: bool) -> list[str]:
        """Not `v0`, which would only rescale the forwards' `sigma`."""
        forwards = "forwards" if term_structure else "forwards.sigma"
        return ["volatility.kappa", "volatility.theta", "volatility.sigma", forwards]

    def suggested_start(self, smile: SmileSummary) -> dict[str, float]:
        return {"forwards.sigma": smile.long_vol / float(np.sqrt(self.volatility.v0))}
