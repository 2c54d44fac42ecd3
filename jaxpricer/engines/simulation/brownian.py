"""Brownian motions for one chunk of paths: Sobol points fix them at a few anchors, and a bridge fills in the steps."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import Values
from jaxpricer.engines.simulation import normals
from jaxpricer.numerics import loops

_MOST_ANCHORS = 32
_MOST_DIMENSIONS = 512
_WIDENING = 0.25  # the drift `_WIDENING B / t` doubles the variance of a Brownian motion B at every date


class Bridge(NamedTuple):
    """The anchors of a time grid, each of which is the end of a block."""

    to_anchors: np.ndarray
    """The matrix that takes normals, in their order of importance, to a Brownian motion's values at the anchors."""
    times: np.ndarray
    anchor: np.ndarray
    """For each block, the number of the first anchor that is not before its end."""
    years_beyond: np.ndarray
    """From each block's end to that anchor."""

    @classmethod
    def of(cls, ends: np.ndarray, motions: int) -> Self:
        count = max(min(_MOST_ANCHORS, len(ends), _MOST_DIMENSIONS // motions), 1)
        last_blocks = np.ceil(np.arange(1, count + 1) * len(ends) / count).astype(int) - 1
        times = ends[last_blocks]
        order = _by_bisection(count)
        to_anchors = np.empty((count, count))
        to_anchors[order] = np.linalg.cholesky(np.minimum.outer(times[order], times[order]))
        anchor = np.searchsorted(last_blocks, np.arange(len(ends)))
        return cls(to_anchors, times, anchor, times[anchor] - ends)

    def by_principal_components(self) -> Self:
        """In the order that serves every date alike: that of the components of `W(t) / sqrt(t)`."""
        roots = np.sqrt(self.times)
        variances, axes = np.linalg.eigh(np.minimum.outer(self.times, self.times) / np.outer(roots, roots))
        axes *= np.where(axes[0] < 0, -1.0, 1.0)
        return self._replace(to_anchors=(roots[:, None] * axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1].copy())


def _by_bisection(count: int) -> list[int]:
    """The last, and then the middles of the gaps."""
    order = [count - 1]
    gaps = [(-1, count - 1)]
    for low, high in gaps:
        if high - low > 1:
            middle = (low + high) // 2
            order.append(middle)
            gaps += [(low, middle), (middle, high)]
    return order


class Draw(NamedTuple):
    """Which paths a chunk takes."""

    points: Array
    """Sobol's, unscrambled, of shape (anchors * motions, paths). Without a bridge there are no rows."""
    key: Array
    """Two words, which choose the scrambling."""
    chunk: Array
    """Its number among the chunks of that scrambling."""
    stride: Array
    """With 2, the same Brownian paths are taken in steps twice as long."""


class Motions(NamedTuple):
    """A position of the Brownian motions has the shape (motions, paths)."""

    bridge: Bridge | None
    anchors: Array
    """Of shape (anchors, motions, paths)."""
    log_weights: Array | None
    """Of shape (anchors, paths): what undoes any drift that was added up to each anchor."""
    seed: Array
    is_mirrored: bool
    """Whether the second half of the paths is the negative of the first."""

    @classmethod
    def drawn(cls, bridge: Bridge | None, draw: Draw, motions: int, is_mirrored: bool) -> Self:
        scramble_key, hash_key = jax.random.split(jax.random.wrap_key_data(draw.key, impl="threefry2x32"))
        seed = jax.random.bits(jax.random.fold_in(hash_key, draw.chunk), (), jnp.uint64)
        anchors = jnp.zeros((0, motions, draw.points.shape[1]))
        if bridge is not None:
            drawn = normals.scrambled_normals(scramble_key, draw.points).reshape(len(bridge.times), -1)
            anchors = (bridge.to_anchors @ drawn).reshape(len(drawn), motions, -1)
        return cls(bridge, _with_mirror_image(anchors, is_mirrored), None, seed, is_mirrored)

    def start(self) -> Array:
        return jnp.zeros(self.anchors.shape[1:])

    def after_step(self, position: Array, block: Array, number: Array, dt: Array, years_left: Array) -> Array:
        """The position after the path's step of this number, which begins `years_left` before its block's end."""
        motions, paths = position.shape
        noise = normals.hashed_normals(self.seed, number, motions, paths // 2 if self.is_mirrored else paths)
        noise = _with_mirror_image(noise, self.is_mirrored)
        if self.bridge is None:
            return position + jnp.sqrt(dt) * noise
        pull = dt / (years_left + self.bridge.years_beyond[block])
        anchor = self.anchors[self.bridge.anchor[block]]
        return position + pull * (anchor - position) + jnp.sqrt(dt * jnp.maximum(1 - pull, 0)) * noise

    def weight(self, block: Array) -> Array | float:
        if self.bridge is None or self.log_weights is None:
            return 1.0
        return jnp.exp(self.log_weights[self.bridge.anchor[block]])

    def widened(self, direction: Array) -> Self:
        """With twice the variance along a direction, so that far strikes are reached."""
        assert self.bridge is not None
        own = self._along(direction)

        def advance(
            before: tuple[Array, Array], anchor: tuple[Array, Array, Array]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            position, log_weight = before
            change, time, length = anchor
            drift = position * (_WIDENING * length / time)
            after = position + change + drift, log_weight - drift * (change + drift / 2) / length
            return after, after

        times = jnp.asarray(self.bridge.times)
        anchors = jnp.diff(own, axis=0, prepend=0.0), times, jnp.diff(times, prepend=0.0)
        positions, log_weights = loops.scan(advance, (0 * own[0], 0 * own[0]), anchors)[1]
        return self._shifted(direction, positions - own, log_weights)

    def tilted(self, direction: Array, volatilities: Values) -> Self:
        """Half of the paths drift as they would with the index as numeraire, given its volatility before each anchor.

        The weights are those of the mixture of both halves (Hesterberg 1995). Cash and the index are then both bounded
        when they are weighted, so that neither has a mean that lies in paths which are never drawn.
        """
        assert self.bridge is not None
        paths = self.anchors.shape[2]
        is_tilted = np.arange(paths) // (paths // 4) % 2  # quarters, so that each is a net and has a mirror image
        drifts = volatilities * jnp.diff(self.bridge.times, prepend=0.0)
        shifts = jnp.cumsum(drifts)[:, None] * is_tilted[None]
        changes = jnp.diff(self._along(direction) + shifts, axis=0, prepend=0.0)
        log_ratios = jnp.cumsum(volatilities[:, None] * (changes - drifts[:, None] / 2), 0)
        return self._shifted(direction, shifts, np.log(2) - jnp.logaddexp(0.0, log_ratios))

    def _along(self, direction: Array) -> Array:
        return jnp.einsum("m,amp->ap", direction, self.anchors)

    def _shifted(self, direction: Array, shifts: Array, log_weights: Array) -> Self:
        return self._replace(anchors=self.anchors + direction[None, :, None] * shifts[:, None], log_weights=log_weights)


def _with_mirror_image(values: Array, is_mirrored: bool) -> Array:
    return jnp.concatenate([values, -values], -1) if is_mirrored else values
