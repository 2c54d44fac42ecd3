"""Brownian motions on blocks of equally many steps, from Sobol points by way of a bridge."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.engines.simulation import normals

_MOST_ANCHORS = 32


def block_ends(stops: np.ndarray, longest: np.ndarray | float) -> np.ndarray:
    """Even blocks between the stops, as many in all as one of a few sizes, so that few programs compile."""
    gaps = np.diff(stops, prepend=0.0)
    wanted = gaps / longest
    counts = np.maximum(np.ceil(wanted - 1e-6), 1).astype(int)
    unit = 2 ** max(int(counts.sum()).bit_length() - 3, 0)
    for _ in range(-counts.sum() % unit):
        counts[(wanted / counts).argmax()] += 1
    blocks = zip(stops, gaps, counts, strict=True)
    return np.concatenate([np.linspace(stop - gap, stop, count + 1)[1:] for stop, gap, count in blocks])


class Bridge(NamedTuple):
    """Sobol points fix the Brownian motions at a few anchors, and each step goes part of the way to the next."""

    to_anchors: np.ndarray
    """Takes normals, in their order of importance, to the anchors' values."""
    times: np.ndarray
    """Of the anchors."""
    anchor: np.ndarray
    """That at which each block aims."""
    pull: np.ndarray
    """For each step of each block: the share of the gap that it closes."""
    noise: np.ndarray
    """The deviation that is left to it."""
    length: np.ndarray
    """Of a step, for each block."""

    @classmethod
    def of(cls, ends: np.ndarray, steps: int) -> Self:
        count = min(_MOST_ANCHORS, len(ends))
        last_blocks = np.ceil(np.arange(1, count + 1) * len(ends) / count).astype(int) - 1
        times = ends[last_blocks]
        order = _by_bisection(count)
        to_anchors = np.empty((count, count))
        to_anchors[order] = np.linalg.cholesky(np.minimum.outer(times[order], times[order]))
        anchor = np.searchsorted(last_blocks, np.arange(len(ends)))
        length = np.diff(ends, prepend=0.0) / steps
        to_go = (times[anchor] - ends)[:, None] + length[:, None] * np.arange(steps, 0, -1)[None]
        pull = length[:, None] / to_go
        return cls(to_anchors, times, anchor, pull, np.sqrt(length[:, None] * np.maximum(1 - pull, 0)), length)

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
            order.append(middle := (low + high) // 2)
            gaps += [(low, middle), (middle, high)]
    return order


class Motions(NamedTuple):
    """For one chunk of paths. A position has a row for each motion, and a column for each path."""

    bridge: Bridge
    anchors: Array
    seed: Array
    """Of the numbers that fill in the steps."""

    @classmethod
    def drawn(cls, bridge: Bridge, points: Array, key: Array, chunk: Array | int = 0) -> Self:
        """Chunks with one key are parts of one scrambling, and then need points of their own."""
        scramble_key, hash_key = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
        drawn = normals.scrambled_normals(scramble_key, points).reshape(len(bridge.to_anchors), -1)
        anchors = (bridge.to_anchors @ drawn).reshape(len(drawn), -1, points.shape[1])
        earlier_numbers = jnp.asarray(chunk, jnp.uint64) * (bridge.pull.size * anchors[0].size)
        return cls(bridge, anchors, normals.skipped(jax.random.bits(hash_key, (), jnp.uint64), earlier_numbers))

    def start(self) -> Array:
        return jnp.zeros(self.anchors.shape[1:])

    def in_block(self, block: Array) -> Callable[[Array, Array], Array]:
        """The function that takes a position through the block's step of some number."""
        anchor = self.anchors[jnp.asarray(self.bridge.anchor)[block]]

        def follow(position: Array, step: Array) -> Array:
            noise = normals.hashed_normals(self.seed, block * self.bridge.pull.shape[1] + step, *anchor.shape)
            position += jnp.asarray(self.bridge.pull)[block, step] * (anchor - position)
            return position + jnp.asarray(self.bridge.noise)[block, step] * noise

        return follow
