"""The square-root variance process, and what is known of its distribution."""

import functools
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.models.volatility import Move
from jaxpricer.node import NON_NEGATIVE, Node, Values, knots_of, number, on_pieces
from jaxpricer.numerics import black, kernels
from jaxpricer.numerics.control import chain, pointwise, store
from jaxpricer.numerics.special import decay_integral, log1p_ratio, safe_sqrt

_QE_SWITCH = 1.5


class Spread(NamedTuple):
    mean: Array
    variance: Array
    scale: Array
    """With constant parameters, `v / scale` is non-central chi-squared."""

    @property
    def rough_root(self) -> Array:
        """`E[sqrt v]` of the gamma distribution with these moments, to about 1%."""
        return self.mean * safe_sqrt(self.mean / (self.mean**2 + 0.29 * self.variance + 1e-100))


class Variance(Node):
    """`dv = kappa (theta - v) dt + sigma sqrt(v) dW` from `v0`. All but `v0` may be `Piecewise`."""

    v0: Values = number(NON_NEGATIVE)
    kappa: Values = number(NON_NEGATIVE, piecewise=True)
    theta: Values = number(NON_NEGATIVE, piecewise=True)
    sigma: Values = number(NON_NEGATIVE, piecewise=True)

    def _pieces(self) -> tuple[Any, ...]:
        parameters = self.kappa, self.theta, self.sigma
        knots = knots_of(parameters)
        values = (on_pieces(parameter, knots, np.arange(len(knots) + 1)) for parameter in parameters)
        return np.append(0.0, knots), np.diff(knots, prepend=0.0, append=1e300), *values

    def _spread(self, time: Array) -> Spread:
        def advance(state: Spread, piece: Any) -> Spread:
            begin, length, kappa, theta, sigma = piece
            elapsed = decay_integral(kappa, _within(time - begin, length))
            kept, gained = jnp.maximum(1 - kappa * elapsed, 0), kappa * theta * elapsed
            variance = state.variance * kept**2 + sigma**2 * elapsed * (state.mean * kept + gained / 2)
            return Spread(state.mean * kept + gained, variance, state.scale * kept + sigma**2 * elapsed / 4)

        zero = jnp.zeros_like(time)
        return chain(advance, Spread(zero + self.v0, zero, zero), self._pieces())

    def _mean_root(self, time: Array, size: int) -> Array:
        """`E[sqrt v]`, as the integral over `s` of `(1 - E[exp(-s v)]) s^(-3/2) / (2 sqrt pi)`."""
        spread, flat = self._spread(time), time.reshape(1, -1)
        unit = lax.stop_gradient(spread.mean + 2 * spread.scale + 1e-30)
        nodes, weights, left = _laplace_rule(size)
        begin, length, kappa, theta, sigma = (part[:, None] for part in self._pieces())
        span = _within(flat - begin, length)
        elapsed = decay_integral(kappa, span) / unit.reshape(1, -1)

        def retreat(state: tuple[Array, Array], piece: Any) -> tuple[Array, Array]:
            (s, exponent), (gained, growth, kept) = state, (part[None] for part in piece)
            return s * kept / (1 + growth * s), exponent + gained * s * log1p_ratio(growth * s)

        def integral(start: Array, *pieces: Array) -> Array:
            s = jnp.broadcast_to(nodes[:, None], (size, flat.size))
            s, exponent = chain(retreat, (s, jnp.zeros_like(s)), pieces, reverse=True)
            return weights @ (1 - jnp.exp(-store(exponent + s * start[None])))

        pieces = kappa * theta * elapsed, sigma**2 / 2 * elapsed, jnp.exp(-kappa * span)
        total = pointwise(integral)(self.v0 / unit.ravel(), *pieces).reshape(time.shape)
        return jnp.sqrt(unit) * (total + left * spread.mean / unit)

    def _bumped(self, bump: Values) -> Self:
        return self._with(v0=self.v0 + bump * (2 * safe_sqrt(self.v0) + bump))

    def _start(self) -> Values:
        return self.v0

    def _level(self, state: Array) -> Array:
        return jnp.sqrt(jnp.maximum(state, 0))

    def _move(self, state: Array, normal: Array, dt: Array, loading: Array, scheme: str) -> Move:
        if scheme == "qe":
            return self._quadratic_exponential(state, normal, dt, loading)
        level = self._level(state)  # Euler with full truncation (Lord, Koekkoek and van Dijk 2010)
        shock = level * jnp.sqrt(dt) * normal
        state = state + self.kappa * (self.theta - level**2) * dt + self.sigma * shock
        return Move(state, level * dt, level**2 * dt, shock, jnp.zeros_like(state))

    def _quadratic_exponential(self, v: Array, normal: Array, dt: Array, loading: Array) -> Move:
        """Andersen (2008), with his martingale correction, written so that nothing is divided by `sigma`."""
        kappa, theta, sigma = self.kappa, self.theta, self.sigma
        elapsed = decay_integral(kappa, dt)
        kept, gained = v * (1 - kappa * elapsed), kappa * theta * elapsed
        mean, deviation = kept + gained, jnp.sqrt(elapsed * (kept + gained / 2))
        ratio = sigma * deviation / (mean + 1e-300)
        psi = ratio * ratio
        smooth = psi <= _QE_SWITCH

        # `surprise` is the step's deviation from its mean, over sigma: `linear z + square (z^2 - 1)`, or exponential.
        root = jnp.sqrt(jnp.maximum(1 - psi / 2, 0.0))
        linear, square = deviation * jnp.sqrt(2 * root / (1 + root)), deviation * ratio / (2 + 2 * root)
        positive = 2 / (psi + 1)
        size = mean / (positive * jnp.where(smooth, 1.0, sigma))
        tail = black.upper_tail(normal)
        drawn = size * (jnp.maximum(kernels.log(positive / tail), 0.0) - positive)
        surprise = jnp.where(smooth, linear * normal + square * (normal * normal - 1), drawn)
        following = jnp.maximum(mean + sigma * surprise, 0.0)

        # The surprise's share of the integral of `v` is that of a mean-reverting bridge: dt/2 for a short step.
        share = elapsed / (2 - kappa * elapsed)
        expected = theta * dt + (v - theta) * elapsed
        variance = jnp.maximum(expected + sigma * share * surprise, 0.0)
        pull = loading * (1 + kappa * share) - loading**2 * sigma * share / 2
        room = 1 - pull * jnp.where(smooth, 2 * square, size)
        logarithm = kernels.log(jnp.where(smooth, room, 1 - positive + positive / room))
        compensator = jnp.where(
            smooth,
            (pull * linear) ** 2 / (2 * room) - pull * square - logarithm / 2,
            logarithm - pull * size * positive,
        )
        compensator = jnp.where(room > 0, compensator, jnp.nan) - loading**2 * expected / 2
        level = (jnp.sqrt(v) + jnp.sqrt(following)) / 2
        return Move(following, level * dt, variance, (1 + kappa * share) * surprise, compensator)


def _within(time: Array, length: Array) -> Array:
    return jnp.where(time <= 0, 0.0, jnp.where(time <= length, time, length))


@functools.cache
def _laplace_rule(size: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The trapezoid rule in a sinh of `log s`, and the weight of the mean, which stands for the nodes left of it."""
    step = (4.83 + size / 40) / (size - 1)
    t = -(1.84 + size / 64) + step * np.arange(-size, size)
    nodes = np.exp(0.5 + 2.5 * np.sinh(np.clip(t, -6, 5.5)))
    weights = step * 2.5 * np.cosh(t) / np.sqrt(4 * np.pi * nodes)
    return nodes[size:], weights[size:], float(weights[:size] @ nodes[:size])
