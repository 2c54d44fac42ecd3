"""The Riccati equation `D' = c + b D + a D^2` with constant complex coefficients, in closed form."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import kernels, special
from jaxpricer.numerics.control import store
from jaxpricer.numerics.special import norm, reciprocal

_SERIES_BELOW = 0.004  # of |b h| and |root h|; the closed form divides by them
_SERIES_TERMS = 5


class Step(NamedTuple):
    """The solution after a step."""

    value: Array
    integral: Array
    exploded: Array
    """For real coefficients: whether the solution passed through a pole."""
    rate: Array
    damping: Array
    """`exp(-integral of (b/2 + a D))` is `damping * exp(rate h)`; `damping` cannot overflow."""


@jax.jit
def step(a: Array, b: Array, c: Array, start: Array | None, h: Array) -> Step:
    """Advance `D` from `start` (None for 0) by the time `h`. Smooth through `a = 0` and `a = b = 0`.

    The arguments broadcast; `a` and `h` are real.
    """
    a, h = special.as_complex(a), special.as_complex(h)
    product = a * c
    discriminant = b * b - 4 * product
    square = norm(h)
    short = (norm(b) * square < _SERIES_BELOW**2) & (norm(discriminant) * square * square < _SERIES_BELOW**4)

    # The solution is drawn to `limit`, a root of the right-hand side; take the form that does not cancel.
    root = special.sqrt(jnp.where(short | (norm(discriminant) < 1e-200), jnp.where(short, 1.0, 1e-12), discriminant))
    opposed = short | ((root * b.conj()).real <= 0)
    limit = jnp.where(opposed, 2 * c, -b - root) * reciprocal(
        jnp.where(short, 1.0, jnp.where(opposed, root - b, 2 * a))
    )
    limit, root = store((limit, root))
    gap = -limit if start is None else start - limit
    exponent = -root * h
    decay = store(special.exp(exponent))
    elapsed = jnp.where(norm(exponent) < 1e-10, h * (1 + exponent / 2), (1 - decay) * reciprocal(root))

    slope, value, area = _series(jnp.where(short, b * h, 0.0), jnp.where(short, product * h * h, 0.0))
    near_numerator, near_mass = c * h * value, c * h * h * area
    if start is not None:
        near_numerator, near_mass = near_numerator + start * slope, near_mass + start * h * value

    offset = jnp.where(short, 0.0, limit)
    mass = jnp.where(short, near_mass, gap * elapsed)
    offset, mass = store((offset, mass))
    damping = 1 - a * mass
    integral = offset * h + mass * special.log1p_ratio(-a * mass)
    if start is not None:
        turns = _turns(*lax.stop_gradient((a * gap, root, h.real, damping)))
        wound = ~short & (turns != 0)
        integral -= jnp.where(wound, 2j * math.pi * special.as_complex(turns), 0.0) * reciprocal(jnp.where(wound, a, 1))

    angle = jnp.where(short, 0.0, -exponent.imag / 2)
    return Step(
        value=offset + jnp.where(short, near_numerator, gap * decay) * reciprocal(damping),
        integral=integral,
        exploded=(abs(angle) >= math.pi) | ((damping * kernels.cis(angle)).real <= 0),
        rate=jnp.where(short, -b, root) / 2,
        damping=damping,
    )


def _series(b: Array, product: Array) -> tuple[Array, Array, Array]:
    """`G'`, `G` and the integral of `G` at 1, where `G'' = b G' - product G`, `G(0) = 0` and `G'(0) = 1`."""
    previous, term = jnp.ones_like(b), b
    slope, value, area = 1 + b, 1 + b / 2, 0.5 + b / 6
    for n in range(2, _SERIES_TERMS):
        previous, term = term, b * term - product * previous
        slope += term * (1 / math.factorial(n))
        value += term * (1 / math.factorial(n + 1))
        area += term * (1 / math.factorial(n + 2))
    return slope, value, area


def _turns(pull: Array, root: Array, h: Array, damping: Array) -> Array:
    """How often `damping`, which is `(1 - g exp(-root t)) / (1 - g)`, has gone round zero by `t = h`.

    From `D = 0` the principal logarithm is the continuous one (Lord and Kahl 2010); from elsewhere it need not be.
    While `|g exp(-root t)| > 1` the numerator turns with the exponential, and afterwards it cannot.
    """
    outside = norm(pull) > norm(root - pull)
    log_g = special.log(jnp.where(outside, pull * reciprocal(root - pull), 1.0))  # of -g
    leaves = log_g.real < root.real * h
    at_exit = log_g.imag - root.imag * log_g.real / jnp.where(leaves, root.real, 1.0)
    rough = jnp.where(leaves, 2 * math.pi * jnp.round(at_exit / (2 * math.pi)) - log_g.imag, -root.imag * h)
    turns = jnp.round((rough - kernels.arctan2(damping.imag, damping.real)) / (2 * math.pi))
    return jnp.where(outside & jnp.isfinite(turns), turns, 0.0)
