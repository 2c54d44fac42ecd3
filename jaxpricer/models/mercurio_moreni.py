"""Mercurio and Moreni's (2006) market model of forward price indices with a common variance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.errors import InputError
from jaxpricer.models import heston
from jaxpricer.models.model import Model
from jaxpricer.models.problem import Clock, Coefficients, Dates, Problem, Resolution, Transform, product, quadratic
from jaxpricer.models.variance import Variance
from jaxpricer.node import (
    CORRELATION,
    NON_NEGATIVE,
    POSITIVE,
    Node,
    Values,
    as_numbers,
    check_increasing,
    check_length,
    is_traced,
    knots_of,
    namespace,
    number,
    static,
)
from jaxpricer.numerics.special import safe_sqrt

_SAME_DATE = 1e-6  # years


class Forwards(Node):
    """The forward index for `times[j]` has the volatility `sigma[j] sqrt(v)`.

    Its correlation is `rho_vol[j]` with the variance, and `rho_previous[j - 1]` with the forward before it.
    """

    times: Any = static()
    sigma: Values = number(NON_NEGATIVE, is_list=True)
    rho_vol: Values = number(CORRELATION, is_list=True)
    rho_previous: Values = number(CORRELATION, is_list=True)

    def _check(self) -> None:
        times = as_numbers("times", self.times, POSITIVE)
        check_increasing("times", times)
        self.__dict__["times"] = tuple(times.tolist())
        check_length("sigma", self.sigma, len(times), "one for each of times")
        check_length("rho_vol", self.rho_vol, len(times), "one for each of times")
        check_length("rho_previous", self.rho_previous, len(times) - 1, "one fewer than times")


class Libor(Node):
    """The nominal forward rate for the period ending at `times[j]` is lognormal, with volatility `sigma[j]`.

    Its correlation is `rho_vol[j]` with the variance, and `rho_index[j - 1]` with the forward index for the
    period's start. The first rate is fixed today.
    """

    sigma: Values = number(NON_NEGATIVE, is_list=True)
    rho_vol: Values = number(CORRELATION, is_list=True)
    rho_index: Values = number(CORRELATION, is_list=True)


class MercurioMoreni(Model):
    """Trades must lie on `forwards.times`. `spot` is needed only by those that refer to a level of the index."""

    spot: Values = number(POSITIVE, default=None)
    forwards: Forwards
    libor: Libor | None = None

    def _check(self) -> None:
        super()._check()
        for name, kind in (("volatility", Variance), ("forwards", Forwards), ("libor", Libor)):
            if type(getattr(self, name)) is not kind and (name, self.libor) != ("libor", None):
                raise InputError(f"{name} is {getattr(self, name)!r}, but must be {kind.__name__}")
        if self.domestic.factors or self.foreign.factors:
            raise InputError("factors have no place in the Mercurio-Moreni model; give the rates' volatility in libor")
        if self.libor is not None:
            count = len(self.forwards.times)
            check_length("libor.sigma", self.libor.sigma, count, "one for each of forwards.times")
            check_length("libor.rho_vol", self.libor.rho_vol, count, "one for each of forwards.times")
            check_length("libor.rho_index", self.libor.rho_index, count - 1, "one fewer than forwards.times")
        if not is_traced(self.forwards, self.libor) and not self._is_consistent():
            raise InputError(
                "forwards.rho_previous and libor.rho_index must be positive semi-definite with the rho_vol of each "
                "pair; bring neighbouring values of rho_vol closer together"
            )

    def _triples(self) -> list[tuple[Values, Values, Values]]:
        """Each given correlation, with those of its two ends to the variance."""
        earlier = self.forwards.rho_vol[..., :-1]
        triples = [(self.forwards.rho_previous, earlier, self.forwards.rho_vol[..., 1:])]
        return triples + ([(self.libor.rho_index, earlier, self.libor.rho_vol[..., 1:])] if self.libor else [])

    def _room(self) -> Values:
        determinants = [(1 - a * a) * (1 - b * b) - (c - a * b) ** 2 + 1e-12 for c, a, b in self._triples()]
        return namespace(determinants).concatenate([part.ravel() for part in determinants])

    def _partial_correlations(self) -> list[Array]:
        """What is left of each given correlation once the variance's part is taken out."""
        return [(c - a * b) / jnp.sqrt((1 - a * a) * (1 - b * b) + 1e-30) for c, a, b in self._triples()]

    def _chain(self) -> Array:
        """The correlations of what the variance leaves of the forwards, which are completed as a Markov chain."""
        order = np.arange(len(self.forwards.times))
        beyond = order[None] > order[:, None]
        upper = jnp.cumprod(jnp.where(beyond, jnp.pad(self._partial_correlations()[0], (1, 0))[None], 1.0), 1)
        return jnp.where(beyond, upper, upper.T)

    def _correlations(self) -> tuple[Array, Array]:
        """Index with index, and rate with index."""
        links, chain = self._partial_correlations(), self._chain()

        def with_index(rho: Array, residual: Array) -> Array:
            own = self.forwards.rho_vol
            return jnp.outer(rho, own) + jnp.outer(safe_sqrt(1 - rho**2), safe_sqrt(1 - own**2)) * residual

        if self.libor is None:
            return with_index(self.forwards.rho_vol, chain), jnp.zeros_like(chain)
        rates = jnp.pad(links[1][:, None] * chain[:-1], ((1, 0), (0, 0)))
        return with_index(self.forwards.rho_vol, chain), with_index(self.libor.rho_vol, rates)

    def _accruals(self) -> Array:
        """Today's forward rate for each period, times its length."""
        return jnp.expm1(-jnp.diff(self.domestic._log_discount(jnp.asarray([0.0, *self.forwards.times]))))

    def _position(self, time: Values) -> Values:
        return (np.array(self.forwards.times)[None, :-1] < time[:, None] - _SAME_DATE).sum(1)

    def _covers(self, time: Array) -> Values:
        return (abs(time[:, None] - np.array([0.0, *self.forwards.times])[None]) <= _SAME_DATE).any(1)

    def _check_approximation(self, approximation: str | None) -> None:
        if approximation == "h1hw":
            raise InputError("method 'h1hw' is for the hybrid Heston model; use 'auto', 'freeze1', 'freeze2' or 'mc'")
        if approximation is None and self.libor is not None:
            raise InputError(
                "the Mercurio-Moreni model with libor has no true Fourier price; choose the method 'freeze1', "
                "'freeze2' or 'mc'"
            )

    def _transform(self, dates: Dates, resolution: Resolution) -> Transform:
        times = np.array(self.forwards.times)
        clock = Clock.cut(dates, np.union1d(knots_of(self), times[:-1] if self.libor else []))
        alpha, beta = clock.alpha, clock.beta
        last = self._position(dates.expiry)
        first = last if dates.start is None else self._position(dates.start)
        between, with_rates = self._correlations()

        def at(values: Values, position: Array) -> Array:
            return jnp.asarray(values)[position][None, :, None]

        sigma1, sigma2 = at(self.forwards.sigma, first), at(self.forwards.sigma, last)
        p2 = sigma2**2 * (product(alpha, alpha) - quadratic(alpha)) / 2
        p2 += sigma1**2 * (product(beta, beta) - quadratic(beta)) / 2
        p2 += sigma1 * sigma2 * between[first, last][None, :, None] * product(alpha, beta)
        q1 = alpha * sigma2 * at(self.forwards.rho_vol, last) + beta * sigma1 * at(self.forwards.rho_vol, first)
        drifts, level = Coefficients([], [], []), None
        if self.libor is not None:
            # The change to the expiry's measure, with each rate that is not yet fixed frozen at today's value.
            order, accruals = np.arange(len(times))[None, None], self._accruals()
            alive = np.append(0.0, times[:-1])[None, None] > (clock.end - clock.length / 2)[..., None]
            weight = (accruals / (1 + accruals) * self.libor.sigma)[None, None]
            weight = jnp.where(alive & (order <= last[None, :, None]), weight, 0.0)
            later = jnp.where(order > first[None, :, None], weight * with_rates.T[first][None], 0.0)
            p1 = -sigma1 * later.sum(-1, keepdims=True) * quadratic(beta)
            q0 = -(weight @ self.libor.rho_vol)[..., None] * np.array([1.0, 0.0])[None, None]
            root = jnp.sqrt(self.volatility.v0 + 1e-30)
            if resolution.approximation == "freeze1":  # sqrt(v) becomes sqrt(v0)
                one = jnp.ones_like(clock.length[:, None])
                drifts, level = Coefficients([], [(one, p1)], [(one, q0)]), root
            else:  # sqrt(v) becomes v / sqrt(v0)
                p2, q1 = p2 + p1 / root, q1 + q0 / root
        problem = Problem(clock, resolution, dates.start is not None, p2, q1, lambda _: drifts)
        levels = None if level is None else jnp.full_like(clock.times(problem.rule.nodes), level)
        return heston.frozen(self.volatility, problem, levels)
