"""The nodes along one axis, and the differences and the interpolation on them.

An axis has room for a fixed number of nodes, and uses as many as it is told. So one compiled program serves a coarse
grid and a fine one. The spare nodes repeat the last, and are joined to nothing.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.numerics import elementary, loops
from jaxpricer.runtime.fusion import materialise

_HALVINGS = 16
_NEWTON_STEPS = 3


class Span(NamedTuple):
    """An axis's ends, and the places about which its nodes gather."""

    low: Array
    high: Array
    centres: Array
    widths: Array
    """Beyond its width from a centre, the spacing grows with the distance. A vast one leaves that centre out."""

    def nodes(self, intervals: Array, room: int) -> Array:
        """They are evenly spaced in the sum of `asinh((x - centre) / width)`. Only the ends have derivatives."""
        fixed = lax.stop_gradient(self)
        share = jnp.minimum(jnp.arange(room) / intervals, 1)
        first, last = fixed._stretched(jnp.stack([fixed.low, fixed.high]))
        target = first + share * (last - first)

        def narrow(turn: Array, search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            below, guess, above = search
            miss = fixed._stretched(guess) - target
            below = jnp.where(miss < 0, guess, below)
            above = jnp.where(miss < 0, above, guess)
            newton = jnp.clip(guess - miss / fixed._density(guess), below, above)
            return below, jnp.where(turn < _HALVINGS, (below + above) / 2, newton), above

        zero = jnp.zeros(room)
        start = zero + fixed.low, zero + (fixed.low + fixed.high) / 2, zero + fixed.high
        _, found, _ = loops.count_up(0, _HALVINGS + _NEWTON_STEPS, narrow, start)
        inner = (found - fixed.low) / (fixed.high - fixed.low)
        return self.low + (self.high - self.low) * jnp.where((share > 0) & (share < 1), inner, share)

    def _stretched(self, x: Array) -> Array:
        product = jnp.ones_like(x)
        for centre, width in zip(self.centres, self.widths, strict=True):
            z = (x - centre) / width
            exp_asinh = abs(z) + jnp.sqrt(1 + z * z)
            product *= jnp.where(z < 0, 1 / exp_asinh, exp_asinh)
        return elementary.log(product)

    def _density(self, x: Array) -> Array:
        pairs = zip(self.centres, self.widths, strict=True)
        return sum((1 / jnp.sqrt(width**2 + (x - centre) ** 2) for centre, width in pairs), jnp.zeros_like(x))


class Stencil(NamedTuple):
    """The operator `below (V[i - 1] - V[i]) + above (V[i + 1] - V[i])`."""

    below: Array
    above: Array

    def applied(self, below: Array, here: Array, above: Array) -> Array:
        return self.below * (below - here) + self.above * (above - here)


class Axis(NamedTuple):
    nodes: Array
    intervals: Array
    slope: Stencil
    curvature: Stencil
    """Both are central, and 0 at the ends."""
    end_slope: Stencil
    """One-sided, and 0 but at the ends."""

    @classmethod
    def through(cls, nodes: Array, intervals: Array, is_logarithm: bool = False) -> Self:
        """For the logarithm of S the derivatives are `S dV/dS` and `S^2 d2V/dS2`, and are exact for S and its log."""
        number = jnp.arange(len(nodes))
        is_inner = (number > 0) & (number < intervals)
        gaps = jnp.where(number[:-1] < intervals, jnp.diff(nodes), 1.0)
        down = jnp.concatenate([gaps[:1], gaps])
        up = jnp.concatenate([gaps, gaps[-1:]])
        if is_logarithm:
            run = materialise(Stencil(jnp.expm1(-down), jnp.expm1(up)))
            bend = Stencil(run.below + down, run.above - up)
        else:
            run = Stencil(-down, up)
            bend = Stencil(down**2 / 2, up**2 / 2)
        weight = is_inner / (down * bend.above + up * bend.below)
        return cls(
            nodes,
            intervals,
            slope=Stencil(-bend.above * weight, bend.below * weight),
            curvature=Stencil(run.above * weight, -run.below * weight),
            end_slope=Stencil((number == intervals) / run.below, (number == 0) / run.above),
        )

    def window(self, place: Array, size: int) -> Array:
        """The first of so many nodes about a place."""
        nodes_below = (self.nodes <= place).sum()
        return jnp.clip(nodes_below - (size + 1) // 2, 0, self.intervals + 1 - size)

    def weights(self, place: Array, first: Array, size: int) -> Array:
        """Lagrange's, on so many nodes from the first, and 0 on all the others."""
        is_used = jnp.arange(len(self.nodes))[None] == first + jnp.arange(size)[:, None]
        used = (is_used * self.nodes[None]).sum(1)
        is_own = np.eye(size, dtype=bool)
        ratios = jnp.where(is_own, 1.0, (place - used[None]) / jnp.where(is_own, 1.0, used[:, None] - used[None]))
        product = jax.tree.reduce(jnp.multiply, list(ratios.T))
        return (product[:, None] * is_used).sum(0)
