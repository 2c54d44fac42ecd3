"""Lognormal jumps in the index."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.models.problem import Clock, Moment, evaluate, exact
from jaxpricer.node import NON_NEGATIVE, Node, Values, number
from jaxpricer.numerics import special
from jaxpricer.numerics.special import as_complex, times


class Jumps(Node):
    """`intensity` jumps a year, each a normal step in the log of the index. The forward is unchanged.

    Each may be `Piecewise`. With Heston's volatility this is the model of Bates (1996).
    """

    intensity: Values = number(NON_NEGATIVE, piecewise=True)
    mean: Values = number(piecewise=True)
    stdev: Values = number(NON_NEGATIVE, piecewise=True)

    def _moment(self, clock: Clock) -> Callable[[Array], Moment]:
        count = (clock.on(self.intensity) * clock.length)[..., None]
        mean, half_variance = clock.on(self.mean)[..., None], clock.on(self.stdev)[..., None] ** 2 / 2
        growth = jnp.expm1(mean + half_variance)

        def at(s: Array) -> Moment:
            w = evaluate(clock.alpha + clock.beta, s)
            exponent = w * (as_complex(mean) + times(w, half_variance))
            # Capped, so that no jumps times an overflow is still nothing.
            single = special.exp(lax.complex(jnp.minimum(exponent.real, 300.0), exponent.imag))
            slack = lax.stop_gradient(count * (jnp.sqrt(special.norm(single)) - single.real)).sum(0)
            return exact(times(single - 1 - times(w, growth), count).sum(0))._replace(slack=slack)

        return at
