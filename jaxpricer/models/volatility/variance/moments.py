"""What is known of a square-root variance's distribution, with piecewise parameters."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of, on_pieces
from jaxpricer.core.types import Values
from jaxpricer.models.volatility.variance.process import Variance
from jaxpricer.numerics import loops
from jaxpricer.numerics.pointwise import pointwise
from jaxpricer.numerics.special import decay_integral, log1p_ratio, safe_sqrt
from jaxpricer.runtime.fusion import materialise

_GAMMA_ROOT_FIT = 0.29  # makes `rough_mean_root` right to about 1% for a gamma distribution


class VarianceMoments(NamedTuple):
    mean: Array
    variance: Array
    scale: Array
    """With constant parameters, `v / scale` is non-central chi-squared."""

    @property
    def rough_mean_root(self) -> Array:
        """`E[sqrt v]`, from the mean and the variance alone."""
        return self.mean * safe_sqrt(self.mean / (self.mean**2 + _GAMMA_ROOT_FIT * self.variance + 1e-100))


class _Piece(NamedTuple):
    begin: Values
    length: Values
    kappa: Array
    theta: Array
    sigma: Array

    def time_spent(self, until: Array) -> Array:
        since = until - self.begin
        return jnp.where(since <= 0, 0.0, jnp.where(since <= self.length, since, self.length))


def _pieces(variance: Variance) -> _Piece:
    parameters = variance.kappa, variance.theta, variance.sigma
    knots = knots_of(parameters)
    values = [on_pieces(parameter, knots, np.arange(len(knots) + 1)) for parameter in parameters]
    return _Piece(np.append(0.0, knots), np.diff(knots, prepend=0.0, append=1e300), *values)


def moments(variance: Variance, time: Array) -> VarianceMoments:
    def advance(earlier: VarianceMoments, piece: _Piece) -> VarianceMoments:
        elapsed = decay_integral(piece.kappa, piece.time_spent(time))
        kept = jnp.maximum(1 - piece.kappa * elapsed, 0)
        gained = piece.kappa * piece.theta * elapsed
        return VarianceMoments(
            mean=earlier.mean * kept + gained,
            variance=earlier.variance * kept**2 + piece.sigma**2 * elapsed * (earlier.mean * kept + gained / 2),
            scale=earlier.scale * kept + piece.sigma**2 * elapsed / 4,
        )

    zero = jnp.zeros_like(time)
    return loops.fold(advance, VarianceMoments(zero + variance.v0, zero, zero), _pieces(variance))


def mean_root(variance: Variance, time: Array, nodes: int) -> Array:
    """`E[sqrt v]`, as the integral over `x` of `(1 - E[exp(-x v)]) x^(-3/2) / (2 sqrt pi)`.

    The usual fit `a + b exp(-ct)` is NaN on ordinary inputs, and JAX's `hyp1f1` is wrong for large arguments.
    """
    known = moments(variance, time)
    unit = lax.stop_gradient(known.mean + 2 * known.scale + 1e-30)
    rule = _laplace_rule(nodes)
    pieces = _Piece._make(field[:, None] for field in _pieces(variance))
    spent = pieces.time_spent(time.reshape(1, -1))
    elapsed = decay_integral(pieces.kappa, spent) / unit.reshape(1, -1)

    def retreat(later: tuple[Array, Array], piece: tuple[Array, ...]) -> tuple[Array, Array]:
        x, exponent = later
        gained, growth, kept = (field[None] for field in piece)
        return x * kept / (1 + growth * x), exponent + gained * x * log1p_ratio(growth * x)

    def integral(v0: Array, *maps: Array) -> Array:
        x = jnp.broadcast_to(rule.nodes[:, None], (nodes, time.size))
        x, exponent = loops.fold(retreat, (x, jnp.zeros_like(x)), maps, reverse=True)
        return jnp.matmul(rule.weights, 1 - jnp.exp(-materialise(exponent + x * v0[None])))

    gained = pieces.kappa * pieces.theta * elapsed
    growth = pieces.sigma**2 / 2 * elapsed
    kept = jnp.exp(-pieces.kappa * spent)
    total = pointwise(integral)(variance.v0 / unit.ravel(), gained, growth, kept).reshape(time.shape)
    return jnp.sqrt(unit) * (total + rule.weight_of_mean * known.mean / unit)


def mean_root_error(nodes: int) -> float:
    """The relative error of `mean_root`, as measured against the hypergeometric form: e for every six nodes."""
    return 1e-8 * float(np.exp((36 - nodes) / 6))


class _LaplaceRule(NamedTuple):
    nodes: np.ndarray
    weights: np.ndarray
    weight_of_mean: float
    """For the nodes to the left, where `1 - E[exp(-x v)]` is `x` times the mean."""


@functools.cache
def _laplace_rule(size: int) -> _LaplaceRule:
    """The trapezoid rule in `t`, where `log x` is a sinh of `t`. Its span grows with the number of nodes."""
    span = 4.83 + size / 40
    first = -(1.84 + size / 64)
    step = span / (size - 1)
    t = first + step * np.arange(-size, size)
    nodes = np.exp(0.5 + 2.5 * np.sinh(np.clip(t, -6, 5.5)))
    weights = step * 2.5 * np.cosh(t) / np.sqrt(4 * np.pi * nodes)
    return _LaplaceRule(nodes[size:], weights[size:], float(weights[:size] @ nodes[:size]))
