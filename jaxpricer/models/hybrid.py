"""An index with stochastic volatility, jumps, and Gaussian domestic and foreign rates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.errors import InputError
from jaxpricer.models.correlation import ROUNDING, Correlation, cholesky
from jaxpricer.models.jumps import Jumps
from jaxpricer.models.model import Model
from jaxpricer.models.problem import (
    Clock,
    Coefficients,
    Dates,
    Problem,
    Resolution,
    Transform,
    product,
    quadratic,
    scaled,
)
from jaxpricer.models.rates import Factor
from jaxpricer.models.volatility import Volatility, kinds
from jaxpricer.node import Piecewise, Values, is_traced, knots_of, namespace
from jaxpricer.numerics.special import decay_integral


class Hybrid(Model):
    """`dI/I = (r_domestic - r_foreign) dt + volatility dW + jumps`, for an FX rate, a stock or a price index.

    `correlation` maps pairs among `index`, `vol`, `d1`, `d2`, ... and `f1`, ... to numbers, and is 0 elsewhere.

    >>> import jaxpricer as jp
    >>> model = jp.Hybrid(
    ...     spot=100.0,
    ...     volatility=jp.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7),
    ...     domestic=jp.Rates(rate=0.02, factors=[jp.Factor(mean_reversion=0.05, sigma=0.01)]),
    ...     correlation={"index.d1": 0.3},
    ... )
    >>> round(float(model.forward(1.0)), 4)
    102.0201
    """

    correlation: Any = None
    jumps: Jumps | None = None

    def _check(self) -> None:
        super()._check()
        if not isinstance(self.volatility, Volatility):
            names = ", ".join(cls.__name__ for cls in kinds().values())
            raise InputError(f"volatility is {self.volatility!r}, but must be one of {names}")
        if not isinstance(self.jumps, Jumps | None):
            raise InputError(f"jumps is {self.jumps!r}, but must be Jumps")
        given = {} if self.correlation is None else self.correlation
        self.__dict__["correlation"] = Correlation.read(given, self._names)
        if self.correlation.pairs and not is_traced(self.correlation, self._rho):
            lowest = np.linalg.eigvalsh(self._matrices()).min()
            if lowest < -ROUNDING / 2:
                raise InputError(
                    f"correlation, with the volatility's rho, has the eigenvalue {lowest:.3g}, but must be positive "
                    "semi-definite; bring the correlations nearer to 0"
                )

    @property
    def _factors(self) -> dict[str, Factor]:
        sides = ("d", self.domestic), ("f", self.foreign)
        return {f"{side}{n + 1}": factor for side, rates in sides for n, factor in enumerate(rates.factors)}

    @property
    def _names(self) -> list[str]:
        return ["index", "vol", *self._factors]

    @property
    def _rho(self) -> Any:
        return getattr(self.volatility, "rho", 0.0)

    @property
    def _scale(self) -> Any:
        return 1.0 if self.volatility.scale is None else self.volatility.scale

    def _matrices(self) -> Values:
        """The correlation matrix on each piece of rho, for each of a stack of models."""
        rho, size = self._rho, len(self._names)
        rhos = namespace(rho).moveaxis(rho.values, -1, 0) if isinstance(rho, Piecewise) else rho
        return self.correlation._matrix(self._names, rhos).reshape(-1, size, size)

    def _room(self) -> Values:
        return cholesky(self._matrices())[1].ravel() if self.correlation.pairs else np.ones(1)

    def _check_approximation(self, approximation: str | None) -> None:
        if approximation in ("freeze1", "freeze2"):
            raise InputError(f"method {approximation!r} is for the Mercurio-Moreni model; use 'auto' or 'h1hw'")

    def _solves_pde(self, approximation: str | None) -> bool:
        return approximation is None and self._is_linked and self.volatility._needs_pde()

    @property
    def _is_linked(self) -> bool:
        """Whether a rate is correlated with the index or its volatility: by structure, whatever the value."""
        return self.correlation._links("index") or self.correlation._links("vol")

    def _unlinked(self) -> "Hybrid":
        kept = {pair: self.correlation[pair] for pair in self.correlation.pairs if not {"index", "vol"} & set(pair)}
        return self._with(correlation=self.correlation._with(pairs=tuple(kept), values=tuple(kept.values())))

    def _transform(self, dates: Dates, resolution: Resolution) -> Transform:
        clock = Clock.cut(dates, knots_of(self))
        scale, w = clock.on(self._scale)[..., None], clock.alpha + clock.beta
        problem = Problem(
            clock,
            resolution,
            two_dates=dates.start is not None,
            p2=scale**2 * (product(w, w) - quadratic(w)) / 2,
            q1=scale * clock.on(self._rho)[..., None] * w,
            coefficients=lambda times: self._coefficients(clock, dates, times),
            jumps=None if self.jumps is None else self.jumps._moment(clock),
        )
        return self.volatility._transform(problem)

    def _coefficients(self, clock: Clock, dates: Dates, times: Array) -> Coefficients:
        """`p0`, `p1` and `q0` of docs/models.md. Vectors over the factors run along a new first axis."""
        factors, count = self._factors, len(self.domestic.factors)
        if not factors:
            return Coefficients([], [], [])
        matrix = jnp.asarray(self.correlation._matrix(self._names, 0.0))
        domestic = (np.arange(len(factors)) < count).astype(float).reshape(-1, 1, 1, 1)
        reversion = jnp.stack([factor.mean_reversion for factor in factors.values()]).reshape(domestic.shape)
        sigma = jnp.stack([clock.on(factor.sigma) for factor in factors.values()])[:, :, None]
        alpha, beta = clock.alpha, clock.beta

        def loading(date: Array) -> Array:
            to_go = (date[None, None] - times)[None]
            return (2 * domestic - 1) * sigma * decay_integral(reversion, jnp.where(to_go < 0, 0.0, to_go))

        def against(row: int, vector: Array) -> Array:
            return (matrix[row, 2:, None, None, None] * vector).sum(0)

        def covariance(first: Array, second: Array) -> Array:
            return (first * (matrix[2:, 2:, None, None, None] * second[None]).sum(1)).sum(0)

        def convex(first: Array, second: Array) -> Array:
            return product(first, second) - quadratic(second)

        s2, one = loading(dates.expiry), jnp.broadcast_to(np.array([1.0, 0.0]), alpha.shape)
        p0 = [(covariance(s2, s2), convex(alpha, alpha) / 2)]
        p1 = [(against(0, s2), convex(alpha + beta, alpha))]
        q0 = [(against(1, s2), alpha), (-against(1, domestic * s2), one)]
        if dates.start is not None:
            s1 = loading(dates.start)
            shift = domestic * (s1 - s2)
            p0 += [
                (covariance(s1, s1), convex(beta, beta) / 2),
                (covariance(s1, s2), product(alpha, beta)),
                (covariance(s1, shift), quadratic(beta)),
            ]
            p1 += [(against(0, s1), convex(alpha + beta, beta)), (against(0, shift), quadratic(beta))]
            q0 += [(against(1, s1), beta)]
        links = self.correlation._links
        return Coefficients(p0, scaled(p1, clock.on(self._scale)[:, None]) * links("index"), q0 * links("vol"))
