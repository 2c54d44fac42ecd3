"""The hybrid model: its parameters joined to its transform and its simulated step."""

from __future__ import annotations

from typing import ClassVar, Self

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import fields_of
from jaxpricer.core.node import with_fields
from jaxpricer.core.piecewise import Piecewise
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.hybrid.coefficients import pose_problem
from jaxpricer.models.hybrid.dynamics import HybridDynamics
from jaxpricer.models.hybrid.parameters import HybridParameters
from jaxpricer.models.model import why_no_transform
from jaxpricer.models.transform import Dates, Resolution, Solver, Transform
from jaxpricer.models.volatility import SmileSummary


class Hybrid(HybridParameters):
    """`dI/I = (r_domestic - r_foreign) dt + volatility dW + jumps`, for an FX rate, a stock or a price index.

    It is the model of van Haastrecht and Pelsser (2011), with any number of rate factors on each side.

    Args:
        spot: The index today. For FX it is domestic currency for one unit of foreign.
        volatility: `Heston`, `SchobelZhu`, `Constant`, or a `Volatility` of your own.
        domestic: The rates of the currency in which prices are given. For inflation they are the nominal ones.
        foreign: The foreign rates, the dividend yield or the real rates. By default they are 0.
        valuation_date: Today, which lets tables give dates in place of years.
        conventions: Calendars, day counts and fixings, for trades and quotes that are given by date or tenor.
        correlation: By pairs among `index`, `vol`, the domestic factors `d1`, `d2`, ... and the foreign `f1`, ...,
            as in `{"index.d1": 0.3}`. Other pairs are 0. That of the index and the volatility is the latter's `rho`.
        jumps: Jumps in the index, if any.
        leverage: A factor on the volatility that depends on the index's level, if any. It takes a grid or paths.
        dividends: Those on known dates, if any, beside the yield that `foreign` gives.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(
        ...     spot=100.0,
        ...     volatility=jp.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7),
        ...     domestic=jp.Rates(rate=0.02, factors=[jp.Factor(mean_reversion=0.05, sigma=0.01)]),
        ...     correlation={"index.d1": 0.3},
        ... )
        >>> model
        Hybrid(
            spot=100.0,
            volatility=Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7),
            domestic=Rates(rate=0.02, factors=[Factor(mean_reversion=0.05, sigma=0.01)]),
            foreign=Rates(rate=0.0),
            correlation={'index.d1': 0.3},
        )
        >>> round(float(model.forward(1.0)), 4)
        102.0201
    """

    kind: ClassVar[str] = "hybrid"

    @property
    def is_levered(self) -> bool:
        return self.leverage is not None

    def without_leverage(self) -> Self:
        return with_fields(self, leverage=None)

    def transform(self, dates: Dates, resolution: Resolution) -> Transform:
        if reason := why_no_transform(self):
            raise InputError(reason)
        return self.volatility.transform(pose_problem(self, dates, resolution))

    def dynamics(self, scheme: str) -> HybridDynamics:
        return HybridDynamics(self, scheme)

    def check_approximation(self, approximation: str | None) -> None:
        if approximation in ("freeze1", "freeze2"):
            raise InputError(
                f"method {approximation!r} is for the Mercurio-Moreni model; use 'auto', 'expansion' or 'h1hw'"
            )

    def fast_approximation(self) -> str:
        return "proxy"

    def solver(self, approximation: str | None) -> Solver:
        if not (self.volatility.needs_pde_with_rates and self.has_correlated_rates):
            return Solver.CLOSED_FORM
        return {None: Solver.PDE, "expansion": Solver.EXPANSION}.get(approximation, Solver.CLOSED_FORM)

    def integrates_each_frequency(self) -> bool:
        return self.volatility.integrates_each_frequency

    def control_model(self) -> Hybrid | None:
        """With the rates independent of the index and its volatility, and with no leverage."""
        if not self.has_correlated_rates and not self.is_levered:
            return None
        if why_no_transform(self.without_leverage()):
            return None
        kept = {pair: value for pair, value in self.correlation.as_dict().items() if not {"index", "vol"} & set(pair)}
        correlation = Correlation(pairs=tuple(kept), values=tuple(kept.values()))
        return with_fields(self, correlation=correlation, leverage=None)

    def free_by_default(self, term_structure: bool) -> list[str]:
        """The volatility's, but for the first `scale`, which would only rescale the others."""
        names = [field.name for field in fields_of(self.volatility) if field.allowed and field.name != "scale"]
        if isinstance(scale := self.volatility.multiplier, Piecewise):
            names += [f"scale.values.{n}" for n in range(1, len(scale.until) + 1)]
        return [f"volatility.{name}" for name in names]

    def suggested_start(self, smile: SmileSummary) -> dict[str, float]:
        return {f"volatility.{name}": value for name, value in self.volatility.suggested_start(smile).items()}
