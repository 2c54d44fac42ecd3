"""A currency's rates: today's curve, and the Gaussian factors that move it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import Role, Search, number, part
from jaxpricer.core.node import Node
from jaxpricer.core.piecewise import Piecewise, knots_of, on_pieces
from jaxpricer.core.ranges import NON_NEGATIVE
from jaxpricer.core.types import ArrayLike, Numbers, OptionalNumbers, Values, namespace
from jaxpricer.market.curve import Curve
from jaxpricer.numerics.special import decay_integral


class Factor(Node):
    """`dx = -mean_reversion x dt + sigma dW`, added to the short rate.

    One factor is the model of Hull and White (1990), and two are G2++. Today's curve is matched whatever they are.

    Args:
        mean_reversion: Per year. It may be zero or negative.
        sigma: The short rate's absolute volatility for a year: 0.01 is 100 bp.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Factor(mean_reversion=0.05, sigma=0.01)
        Factor(mean_reversion=0.05, sigma=0.01)
    """

    mean_reversion: Numbers = number(search=Search(-0.1, 5.0, unit=0.05))
    sigma: ArrayLike | Piecewise = number(NON_NEGATIVE, piecewise=True, search=Search(0.0, 0.1, unit=2e-3))


class Rates(Curve):
    """A currency's curve today, and the factors that move it.

    Give `rate`, or else `times` with one list of pillars. The curve is log-linear in the discount factor, and extends
    its last forward rate.

    Args:
        rate: One continuously compounded rate, as a decimal.
        times: The pillars' years from today, increasing.
        zero_rates: Continuously compounded, one for each time.
        discount_factors: One for each time.
        zc_swap_rates: Annually compounded zero-coupon inflation swap rates. With the domestic curve they give the
            real one, so only `foreign` may have them.
        factors: Any number of `Factor`. Without any, the rates are deterministic.
        projection_spread: A continuously compounded rate by which the floating rates of swaptions and caps lie above
            this curve. None is 0.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Rates(times=[1.0, 5.0], zero_rates=[0.02, 0.03])
        Rates(times=[1.0, 5.0], zero_rates=[0.02, 0.03])
    """

    factors: Sequence[Factor] = part(Factor, default=(), is_list=True)
    projection_spread: OptionalNumbers = number(default=None, role=Role.CURVE, search=Search(unit=0.01))

    def with_curve(self, times: ArrayLike, **pillars: ArrayLike) -> Rates:
        """The same factors and spread on another curve, given by one list such as `zero_rates`."""
        return Rates(times=times, factors=self.factors, projection_spread=self.projection_spread, **pillars)  # type: ignore[arg-type]


class SwapFlows(NamedTuple):
    """Today's values of a swap's legs, as holdings of bonds along the last axis, in the order of `Currency.swap`."""

    floating: Array
    fixed: Array
    """For a rate of 1."""

    @property
    def annuity(self) -> Array:
        return self.fixed.sum(-1)

    @property
    def rate(self) -> Array:
        """That at which the swap is fair; 0 for one with no length."""
        return self.floating.sum(-1) / namespace(self).where(self.annuity > 0, self.annuity, 1.0)


class Currency(NamedTuple):
    """One side of a model, under its own measures."""

    rates: Rates
    nominal: Rates
    """By way of which inflation swap rates give a real curve."""
    correlation: Values
    """Of the factors."""

    def swap(self, dates: Values, accruals: Values, floating: Values | None = None) -> SwapFlows:
        """A floating coupon is worth a bond for its start, grown at the spread, less one for its end.

        The bonds are those for the dates. A floating leg with periods of its own, as in `SwapOptions`, adds two for
        each: what is lent and what is paid back, both carried to the payment. The convexity of that is left out.
        """
        xp = namespace(self, dates, accruals, floating)
        bonds = xp.exp(self.rates.log_discount(dates, self.nominal))
        spread = 0.0 if self.rates.projection_spread is None else self.rates.projection_spread
        none = xp.zeros_like(dates[..., :1])
        fixed = bonds * xp.concatenate([none, accruals], -1)
        if floating is None:
            starting = xp.concatenate([xp.exp(spread * xp.diff(dates, axis=-1)), none], -1)
            return SwapFlows(bonds * (starting - xp.concatenate([none, xp.ones_like(accruals)], -1)), fixed)
        start, end, payment = xp.moveaxis(self.rates.log_discount(floating, self.nominal), -1, 0)
        grown = xp.exp(spread * (floating[..., 1] - floating[..., 0]) + start - end + payment)
        coupons = xp.concatenate([grown, -xp.exp(payment)], -1)
        return SwapFlows(xp.concatenate([0 * fixed, coupons], -1), xp.concatenate([fixed, 0 * coupons], -1))

    def swap_exposures(self, years: Array, floating_years: Array | None) -> Array:
        """The `exposures` of one swap's bonds, from the years until its dates and its floating periods."""
        if floating_years is None:
            return self.exposures(years)
        start, end, payment = map(self.exposures, floating_years.T)
        return jnp.concatenate([self.exposures(years), start - end + payment, payment])

    @property
    def reversions(self) -> Array:
        return jnp.stack([factor.mean_reversion for factor in self.rates.factors])

    def exposures(self, years: Array) -> Array:
        """By how much the log of a bond with these years to run falls with each factor, along a new last axis."""
        return decay_integral(self.reversions[None], years[:, None])

    def covariance(self, time: Array) -> Array:
        """Of the factors at one time."""
        sigmas = [factor.sigma for factor in self.rates.factors]
        knots = knots_of(sigmas)
        on_each = jnp.stack([on_pieces(sigma, knots, np.arange(len(knots) + 1)) for sigma in sigmas], 1)
        # A date on a knot moves with the piece before it, which is where it goes as time passes.
        edges = jnp.concatenate([np.zeros(1), jnp.where(time <= knots, time, knots), time[None]])[:, None, None]
        rate = (self.reversions[:, None] + self.reversions[None])[None]
        kept = jnp.exp(-rate * (time - edges[1:])) * decay_integral(rate, edges[1:] - edges[:-1])
        return self.correlation * (on_each[:, :, None] * on_each[:, None] * kept).sum(0)
