"""The Riccati equation `D' = c + b D + a D^2` with constant complex coefficients, in closed form."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.numerics import elementary, special
from jaxpricer.numerics.special import abs_squared, as_complex, reciprocal
from jaxpricer.runtime.fusion import materialise

_SERIES_BELOW = 0.004  # of |b h| and |root h|; the closed form divides by them
_SERIES_TERMS = 5
_DOUBLE_ROOT = 1e-200  # a squared discriminant below this is moved off zero


class Step(NamedTuple):
    """The solution after a step."""

    value: Array
    integral: Array
    exploded: Array
    """For real coefficients: whether the solution passed through a pole."""
    rate: Array
    """One for all the times."""
    damping: Array
    """`exp(-integral of (b/2 + a D))` is `damping * exp(rate h)`; `damping` cannot overflow."""
    decay: Array
    """`exp(-2 rate h)`. The slope of `value` in the start is `decay / damping^2`."""
    elapsed: Array
    """The slope of `integral` in the start is `elapsed / damping`."""


@jax.jit
def step(a: Array, b: Array, c: Array, start: Array | None, h: Array, longest: Array) -> Step:
    """Advance `D` from `start` (None for 0) by the time `h`. Smooth through `a = 0` and `a = b = 0`.

    The arguments broadcast; `a` and `h` are real. The solution is `offset + numerator / (1 - a mass)`, where a short
    step takes the three from a series, and any other from the root of the right-hand side that attracts it. The
    `longest` of the times chooses for all of them, so that they share that root.
    """
    a = as_complex(a)
    h = as_complex(h)
    ac = a * c
    discriminant = b * b - 4 * ac
    h_squared = longest * longest
    is_slow = abs_squared(b) * h_squared < _SERIES_BELOW**2
    is_short = is_slow & (abs_squared(discriminant) * h_squared * h_squared < _SERIES_BELOW**4)

    is_degenerate = is_short | (abs_squared(discriminant) < _DOUBLE_ROOT)
    root = special.sqrt(jnp.where(is_degenerate, jnp.where(is_short, 1.0, 1e-12), discriminant))
    # Zero may be a root that repels. A solution that sits on it must stay there, and not cancel its way to the other.
    sits_at_zero = (c == 0) if start is None else (c == 0) & (start == 0)
    root = jnp.where(sits_at_zero & (b.real > 0) & ~is_degenerate, -root, root)
    # Of the two forms of the quadratic's root, take the one that does not cancel.
    is_opposed = is_short | ((root * b.conj()).real <= 0)
    denominator = jnp.where(is_short, 1.0, jnp.where(is_opposed, root - b, 2 * a))
    attractor = jnp.where(is_opposed, 2 * c, -b - root) * reciprocal(denominator)
    attractor, root, is_short = materialise((attractor, jnp.where(is_short, -b, root), is_short))
    gap = -attractor if start is None else start - attractor
    exponent = -root * h
    decay = materialise(special.exp(exponent))
    is_brief = abs_squared(exponent) < 1e-10
    inverse_root = reciprocal(jnp.where(is_short, 1.0, root))
    elapsed = jnp.where(is_brief, h * (1 + exponent / 2), (1 - decay) * inverse_root)

    series = _linearised(jnp.where(is_short, b * h, 0.0), jnp.where(is_short, ac * h * h, 0.0))
    short_numerator = c * h * series.value
    short_mass = c * h * h * series.area
    if start is not None:
        short_numerator += start * series.slope
        short_mass += start * h * series.value

    offset = jnp.where(is_short, 0.0, attractor)
    mass = jnp.where(is_short, short_mass, gap * elapsed)
    offset, mass = materialise((offset, mass))
    damping = 1 - a * mass
    integral = offset * h + mass * special.log1p_ratio(-a * mass)
    if start is not None:
        turns = _winding_number(*lax.stop_gradient((a * gap, root, h.real, damping)))
        is_wound = ~is_short & (turns != 0)
        integral -= jnp.where(is_wound, 2j * math.pi * as_complex(turns), 0.0) * reciprocal(jnp.where(is_wound, a, 1))

    angle = jnp.where(is_short, 0.0, -exponent.imag / 2)
    return Step(
        value=offset + jnp.where(is_short, short_numerator, gap * decay) * reciprocal(damping),
        integral=integral,
        exploded=(abs(angle) >= math.pi) | ((damping * elementary.cis(angle)).real <= 0),
        rate=root / 2,
        damping=damping,
        decay=decay,
        elapsed=jnp.where(is_short, h * series.value, elapsed),
    )


class _Linearised(NamedTuple):
    slope: Array
    value: Array
    area: Array


def _linearised(b: Array, ac: Array) -> _Linearised:
    """`G'`, `G` and the integral of `G` at 1, where `G'' = b G' - ac G`, `G(0) = 0` and `G'(0) = 1`."""
    previous = jnp.ones_like(b)
    term = b
    slope = 1 + b
    value = 1 + b / 2
    area = 0.5 + b / 6
    for n in range(2, _SERIES_TERMS):
        previous, term = term, b * term - ac * previous
        slope += term * (1 / math.factorial(n))
        value += term * (1 / math.factorial(n + 1))
        area += term * (1 / math.factorial(n + 2))
    return _Linearised(slope, value, area)


def _winding_number(pull: Array, root: Array, h: Array, damping: Array) -> Array:
    """How often `damping`, which is `(1 - g exp(-root t)) / (1 - g)`, has gone round zero by `t = h`.

    From `D = 0` the principal logarithm is the continuous one (Lord and Kahl 2010); from elsewhere it need not be.
    While `|g exp(-root t)| > 1` the numerator turns with the exponential, and afterwards it cannot.
    """
    starts_outside = abs_squared(pull) > abs_squared(root - pull)
    log_g = special.log(jnp.where(starts_outside, pull * reciprocal(root - pull), 1.0))  # of -g
    comes_inside = log_g.real < root.real * h
    angle_on_entry = log_g.imag - root.imag * log_g.real / jnp.where(comes_inside, root.real, 1.0)
    whole_turns = 2 * math.pi * jnp.round(angle_on_entry / (2 * math.pi))
    rough_angle = jnp.where(comes_inside, whole_turns - log_g.imag, -root.imag * h)
    turns = jnp.round((rough_angle - elementary.arctan2(damping.imag, damping.real)) / (2 * math.pi))
    return jnp.where(starts_outside & jnp.isfinite(turns), turns, 0.0)
