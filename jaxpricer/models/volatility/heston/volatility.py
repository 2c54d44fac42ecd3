"""Heston's parameters, and the choice among its transforms."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.fields import CORRELATION_SEARCH, Role, Search, number
from jaxpricer.core.node import with_fields
from jaxpricer.core.piecewise import Piecewise, value_at, with_values
from jaxpricer.core.ranges import CORRELATION, NON_NEGATIVE
from jaxpricer.core.types import ArrayLike
from jaxpricer.models.transform import Problem, Transform
from jaxpricer.models.volatility import base
from jaxpricer.models.volatility.base import (
    SCALE_SEARCH,
    Diffusion,
    Diffusive,
    LevelRange,
    OrdinaryProduct,
    SmileSummary,
    Volatility,
)
from jaxpricer.models.volatility.heston import expansion, pde
from jaxpricer.models.volatility.variance import Variance, affine
from jaxpricer.models.volatility.variance.roots import mean_root, mean_root_error
from jaxpricer.numerics.special import decay_integral

_EXTRA_LAPLACE_NODES = 4


class Heston(Variance, Volatility, Diffusive):
    """`dv = kappa (theta - v) dt + sigma sqrt(v) dW`; the index's volatility is `scale * sqrt(v)`. Heston (1993).

    Args:
        v0: Today's variance: 0.04 is a volatility of 20%.
        kappa: The speed of mean reversion, per year.
        theta: The variance to which it reverts.
        sigma: The volatility of variance. The Feller condition `2 kappa theta >= sigma^2` need not hold.
        rho: The variance's correlation with the index.
        scale: A factor on `sqrt(v)`. None is 1.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
        Heston(v0=0.04, kappa=1.5, theta=0.04, sigma=0.3, rho=-0.7)
    """

    kind: ClassVar[str] = "heston"
    term_structure: ClassVar[tuple[str, ...]] = ("scale", "sigma", "rho")
    ordinary_ranges: ClassVar[Mapping[str, Search]] = {
        "v0": Search(1e-6, 4.0, base.BY_RATIOS),
        "kappa": base.ORDINARY_KAPPA,
        "theta": Search(1e-6, 4.0, base.BY_RATIOS),
        "sigma": base.ORDINARY_SIGMA,
        "rho": base.ORDINARY_RHO,
    }
    needs_pde_with_rates: ClassVar[bool] = True

    rho: ArrayLike | Piecewise = number(CORRELATION, piecewise=True, role=Role.SKEW, search=CORRELATION_SEARCH)
    scale: ArrayLike | Piecewise | None = number(NON_NEGATIVE, piecewise=True, default=None, search=SCALE_SEARCH)

    def transform(self, problem: Problem) -> Transform:
        _, p1, q0 = problem.coefficients(problem.node_times)
        if not p1 and not q0:
            return affine.uncorrelated_transform(self, problem)
        if problem.resolution.approximation == "h1hw":
            nodes = problem.resolution.nodes + _EXTRA_LAPLACE_NODES
            level = mean_root(self, problem.node_times, nodes)
            return affine.frozen_transform(self, problem, level, mean_root_error(nodes))
        if problem.resolution.approximation == "proxy":
            return affine.proxy_transform(self, problem)
        if problem.resolution.approximation == "expansion":
            return expansion.transform(self, problem)
        return pde.transform(self, problem)

    def diffusion(self, state: Array, time: Array) -> Diffusion:
        kappa, theta, sigma = (value_at(parameter, time) for parameter in (self.kappa, self.theta, self.sigma))
        return Diffusion(kappa * (theta - state), sigma * self.level(state))

    def level_range(self, times: Array) -> LevelRange:
        kappa, theta, sigma = (value_at(parameter, times) for parameter in (self.kappa, self.theta, self.sigma))
        centres = jnp.sqrt(jnp.append(theta + (self.v0 - theta) * jnp.exp(-kappa * times[-1]), self.v0))
        deviations = sigma / 2 * jnp.sqrt(decay_integral(kappa, times[-1:]))
        return LevelRange(centres.min(), centres.max(), deviations.max(), floor=0.0)

    def state_at(self, level: Array) -> Array:
        return level**2

    @classmethod
    def suggested_start(cls, smile: SmileSummary) -> dict[str, float]:
        return {
            "v0": smile.short_vol**2,
            "kappa": smile.kappa,
            "theta": smile.long_vol**2,
            "sigma": 2 * smile.long_vol * smile.kappa**0.5,
            "rho": smile.rho,
        }

    @classmethod
    def ordinary_products(cls, kappa: float) -> list[OrdinaryProduct]:
        """The last is a Feller ratio of 2, at which the variance stays well away from 0."""
        return [
            OrdinaryProduct({"kappa": 1.0}, kappa),
            OrdinaryProduct({"theta": 0.5, "v0": -0.5}, 1.0),
            OrdinaryProduct({"kappa": 1.0, "theta": 1.0, "sigma": -2.0}, 1.0),
        ]

    def mixed(self, mixing: float) -> Self:
        return with_fields(self, sigma=with_values(self.sigma, lambda sigma: sigma * mixing))
