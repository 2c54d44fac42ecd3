"""Every option of a surface on one chunk of paths."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import value_at
from jaxpricer.core.types import namespace
from jaxpricer.engines.simulation import normals
from jaxpricer.engines.simulation.brownian import Bridge, Motions
from jaxpricer.engines.simulation.contracts.walk import Plan, dynamics_of
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.hybrid.dynamics import State
from jaxpricer.numerics import loops
from jaxpricer.runtime import kernel, kernel_result
from jaxpricer.runtime.fusion import materialise

_LEAST_OFFSETS = 256
_OPTIONS_AT_ONCE = 1024
_WIDENING = 0.25
"""The index's Brownian motion `B` is given the drift `_WIDENING B / t`, which doubles its variance at every date."""


class Surface(NamedTuple):
    """Options in rows of one expiry, on blocks of steps that end on each."""

    ends: np.ndarray
    deliveries: np.ndarray | None
    """For each block: when an option that expires at its end is delivered."""
    bridge: Bridge
    blocks: np.ndarray
    """That of each row."""


class Draw(NamedTuple):
    """Which paths a chunk takes."""

    points: Array
    """Sobol's, with a column for each path."""
    key: Array
    """Of the scrambling."""
    chunk: Array
    """Its number within that."""


class Paths(NamedTuple):
    """A run of one scrambling's chunks. Sobol's points are a group, so a chunk's are the first's with an offset."""

    first_chunk: np.ndarray
    offsets: np.ndarray
    """Padded to one of a few shapes."""
    first: int
    chunks: int

    @classmethod
    def in_runs(cls, dimensions: int, runs: int, paths: float, chunk_size: int) -> list[Self]:
        """One after another, with at least so many paths in each."""
        size = max(min(chunk_size, 2 ** int(math.log2(max(paths, 1)))), 2)
        chunks = math.ceil(paths / size)
        offsets = normals.sobol_offsets(dimensions, size, runs * chunks).reshape(runs, chunks, dimensions)
        padding = (0, max(_LEAST_OFFSETS, 2 ** math.ceil(math.log2(chunks))) - chunks), (0, 0)
        points = normals.sobol_points(dimensions, size)
        return [cls(points, np.pad(own, padding), run * chunks, chunks) for run, own in enumerate(offsets)]

    def draw(self, key: Array, chunk: Array) -> Draw:
        return Draw(self.first_chunk ^ jnp.asarray(self.offsets)[chunk][:, None], key, self.first + chunk)


@kernel_result
class Sums(NamedTuple):
    """Means of the index and of cash, discounted and over their values today. Chunks' means may be added."""

    asset_if_exercised: Array
    cash_if_exercised: Array
    """For each option, which is the one that is out of the money."""
    asset: Array
    cash: Array
    """For each row. They would be 1 but for the noise."""

    def time_values(self, log_moneyness: Array) -> Array:
        """Over the forward. Dividing by the means takes out their noise, and joins the puts to the calls."""
        asset = self.asset_if_exercised / self.asset[..., None]
        cash = self.cash_if_exercised / self.cash[..., None]
        xp = namespace(self, log_moneyness)
        return xp.where(log_moneyness >= 0, 1.0, -1.0) * (asset - xp.exp(log_moneyness) * cash)


@kernel()
def sum_run(plan: Plan, model: Hybrid, surface: Surface, log_moneyness: Array, paths: Paths, key: Array) -> Sums:
    def add(chunk: Array, sums: Sums) -> Sums:
        return jax.tree.map(jnp.add, sums, sum_chunk(plan, model, surface, log_moneyness, paths.draw(key, chunk)))

    nothing = Sums(*jnp.zeros((2, *log_moneyness.shape)), *jnp.zeros((2, len(log_moneyness))))
    return loops.count_up(0, paths.chunks, jax.checkpoint(add), nothing)


def sum_chunk(plan: Plan, model: Hybrid, surface: Surface, log_moneyness: Array, draw: Draw) -> Sums:
    """`log_moneyness` has a row for each of the surface's."""
    assets, cashes = _walk(plan, model, surface, draw)

    def of_row(row: tuple[Array, Array]) -> Sums:
        block, x = row
        asset = assets[block]
        cash = cashes[block]
        log_growth = lax.stop_gradient(jnp.log(asset / cash))[None]
        is_exercised = jnp.where(x >= 0, log_growth > x, log_growth < x) / len(asset)
        return Sums(is_exercised @ asset, is_exercised @ cash, asset.mean(), cash.mean())

    rows = jnp.asarray(surface.blocks), lax.stop_gradient(log_moneyness)[..., None]
    return lax.map(of_row, rows, batch_size=max(_OPTIONS_AT_ONCE // log_moneyness.shape[1], 1))


class _Widened(NamedTuple):
    position: Array
    log_weight: Array


def _widened(motions: Motions, times: Array, rho: Array) -> tuple[Motions, Array]:
    """With the log of the weight that undoes it, up to each anchor. It lets far strikes be reached."""
    direction = jnp.zeros(motions.anchors.shape[1]).at[:2].set(jnp.stack([rho, jnp.sqrt(1 - rho**2)]))
    own = direction[0] * motions.anchors[:, 0] + direction[1] * motions.anchors[:, 1]

    def advance(before: _Widened, anchor: tuple[Array, Array, Array]) -> tuple[_Widened, _Widened]:
        widened, log_weight = before
        change, time, length = anchor
        drift = widened * (_WIDENING * length / time)
        after = _Widened(widened + change + drift, log_weight - drift * (change + drift / 2) / length)
        return after, after

    anchors = jnp.diff(own, axis=0, prepend=0.0), times, jnp.diff(times, prepend=0.0)
    widened, log_weights = loops.scan(advance, _Widened(0 * own[0], 0 * own[0]), anchors)[1]
    return motions._replace(anchors=motions.anchors + direction[None, :, None] * (widened - own)[:, None]), log_weights


def _walk(plan: Plan, model: Hybrid, surface: Surface, draw: Draw) -> tuple[Array, Array]:
    """The index and cash, with their paths' weights, at the end of each block."""
    dynamics = dynamics_of(model, plan)
    bridge = jax.tree.map(jnp.asarray, surface.bridge)
    rho = lax.stop_gradient(jnp.asarray(value_at(model.volatility.index_correlation, 0.0)))
    motions, log_weights = _widened(Motions.drawn(bridge, *draw), bridge.times, rho)
    steps = bridge.pull.shape[1]
    ends = jnp.asarray(surface.ends)

    def take_block(paths: tuple[State, Array], block: Array) -> tuple[tuple[State, Array], tuple[Array, Array]]:
        end = ends[block]
        dt = bridge.length[block]
        advance = dynamics.stepper(end - steps * dt / 2, dt)
        follow = motions.in_block(block)

        def take_step(paths: tuple[State, Array], step: Array) -> tuple[State, Array]:
            state, before = paths
            after = materialise(follow(before, step))
            return advance(state, (after - before) * lax.rsqrt(dt)), after

        paths = loops.fold(take_step, paths, jnp.arange(steps))
        state, _ = paths
        log_cash = dynamics.log_discount(state, end) + log_weights[bridge.anchor[block]]
        asset = jnp.exp(dynamics.log_index(state, end) + log_cash) * state.weight
        cash = jnp.exp(log_cash) * state.weight
        if surface.deliveries is None:
            return paths, (asset / (model.spot * model.foreign_discount(end)), cash / model.discount(end))
        delivery = jnp.asarray(surface.deliveries)[block]
        asset *= dynamics.bond("foreign", state, end, delivery) / (model.spot * model.foreign_discount(delivery))
        return paths, (asset, cash * dynamics.bond("domestic", state, end, delivery) / model.discount(delivery))

    first = dynamics.start(draw.points.shape[1]), motions.start()
    return loops.scan(jax.checkpoint(take_block, prevent_cse=False), first, jnp.arange(len(ends)))[1]
