"""Independent runs of paths, cut into launches of the size that suits the device, and shared among devices or cores.

A run is one scrambling of a stretch of Sobol's sequence, and is taken a chunk at a time. A launch takes some chunks of
each of its lanes. The cut never changes which paths are drawn, so prices agree to rounding on every device.
"""

import functools
import math
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxpricer.core.types import Values, is_traced, nan_where
from jaxpricer.engines import limits
from jaxpricer.engines.engine import Progress
from jaxpricer.engines.simulation import normals
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.derivatives import with_derivatives_from
from jaxpricer.engines.simulation.paths import Simulation
from jaxpricer.numerics import loops
from jaxpricer.runtime import devices, kernel

Result = TypeVar("Result")
Result_co = TypeVar("Result_co", covariant=True)

CHUNK = 2048
"""Paths, whose state stays in a core's cache."""
_LEAST_CHUNK = 4
_MOST_NUMBERS_KEPT = 2**21  # blocks times paths, for one chunk
_MOST_CHUNKS_IN_A_LAUNCH = 32
_LAUNCHES_AT_ONCE = 64
_CHUNK_BITS = 28


class Task(Protocol[Result_co]):
    """A named tuple of all that a simulation needs but its random numbers."""

    @property
    def simulation(self) -> Simulation: ...

    def on_chunk(self, draw: Draw) -> Result_co:
        """Means over the chunk's paths."""


SomeTask = TypeVar("SomeTask", bound=Task)


class Sequence(NamedTuple):
    """Sobol's points are a group under XOR, so any chunk's are the first chunk's with an offset."""

    first_chunk: Values
    offsets: Values
    """A row for each bit of a chunk's number."""

    def points(self, chunk: Array) -> Array:
        is_set = (chunk >> np.arange(_CHUNK_BITS)) % 2 == 1
        offset = jnp.bitwise_xor.reduce(jnp.where(is_set[:, None], self.offsets, np.uint32(0)), axis=0)
        return offset[:, None] ^ self.first_chunk


class Runs(NamedTuple):
    sequence: Sequence
    chunks: int
    """In each run. It is a power of 2."""
    paths_in_a_chunk: int
    keys: Values
    """Two words for each run."""
    width: int
    """How many lanes a device takes at once."""

    @classmethod
    def of(
        cls,
        simulation: Simulation,
        key: int | Array,
        paths: float,
        least_runs: int,
        chunk: int = CHUNK,
        stream: int = 0,
    ) -> Self:
        """At least so many paths, in at least so many runs and fewer than twice as many."""
        images = 2 if simulation.plan.is_mirrored else 1
        length = max(power_of_two_below(paths / least_runs), _LEAST_CHUNK * images)
        count = max(math.ceil(paths / length), least_runs)
        steps = simulation.grid.steps
        limits.check_work(count * length, steps)
        largest = min(chunk, max(power_of_two_below(_MOST_NUMBERS_KEPT / len(steps)), _LEAST_CHUNK * images))
        size = min(largest, length)
        width = max(lanes_at_once(), min(largest // size, least_runs // 2))
        chunks = length // size
        offsets = normals.sobol_offsets(simulation.dimensions, size // images, chunks.bit_length() - 1)
        padded = np.pad(offsets, ((0, _CHUNK_BITS - len(offsets)), (0, 0)))
        sequence = Sequence(normals.sobol_points(simulation.dimensions, size // images), padded)
        return cls(sequence, chunks, size, scrambling_keys(key, count, stream), width)

    @property
    def paths(self) -> int:
        return len(self.keys) * self.chunks * self.paths_in_a_chunk

    def first(self, count: int) -> Self:
        return self._replace(keys=self.keys[:count])


def scrambling_keys(key: int | Array, count: int, stream: int = 0) -> Values:
    """Two words for each, whatever the kind of key. Each stream is independent of the others."""
    keys = _keys(key, stream * 2**24 + np.arange(max(64, 2 ** math.ceil(math.log2(count)))))
    return (keys if is_traced(keys) else np.asarray(keys))[:count]


@kernel()
def _keys(key_or_seed: int | Array, numbers: np.ndarray) -> Array:
    key = jnp.asarray(key_or_seed)
    if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
        key = jax.random.key(key)
    return jax.vmap(lambda number: jax.random.bits(jax.random.fold_in(key, number), (2,), jnp.uint32))(numbers)


class _Lanes(NamedTuple):
    """Stretches of runs that take each step together."""

    key: Values
    first_chunk: Values


def with_simulation(task: SomeTask, simulation: Simulation) -> SomeTask:
    return task._replace(simulation=simulation)  # type: ignore[attr-defined]


def lanes_at_once() -> int:
    return max(devices.work_sizes().paths_at_once // CHUNK, 1)


def run_means(task: Task[Result], runs: Runs, stride: int = 1, progress: Progress = lambda _: None) -> Result:
    """An eager task's means over each run, along a first axis."""
    local = len(devices.local_devices())
    width = runs.width * local
    lanes, chunks = _cut(runs, width * (devices.cores() if local == 1 else 1))
    count = len(lanes.key)
    launches = np.minimum(np.arange(count + -count % width), count - 1).reshape(-1, width)
    function = _launch if local == 1 else _launch_on_all_devices
    totals = None
    for first in range(0, len(launches), _LAUNCHES_AT_ONCE):
        some = launches[first : first + _LAUNCHES_AT_ONCE]
        calls = [
            (task, runs.sequence, _Lanes(lanes.key[each], lanes.first_chunk[each]), chunks, stride) for each in some
        ]
        found = function.side_by_side(calls) if local == 1 else [function(*call) for call in calls]
        done = np.arange(first * width, min((first + len(some)) * width, count))
        sums = jax.tree.map(lambda *each: np.concatenate(each), *jax.device_get(found))
        if totals is None:
            totals = jax.tree.map(lambda each: np.zeros((len(runs.keys), *each.shape[1:])), sums)
        for total, each in zip(jax.tree.leaves(totals), jax.tree.leaves(sums), strict=True):
            np.add.at(total, done * chunks // runs.chunks, each[: len(done)] / runs.chunks)
        if len(launches) > _LAUNCHES_AT_ONCE:
            progress(f"{(done[-1] + 1) * chunks * runs.paths_in_a_chunk:,} of {runs.paths:,} paths")
    assert totals is not None
    return totals


def sequential_steps(task: Task[Result], runs: Runs) -> int:
    """The time steps that one device takes one after another, each of which is a launch on an accelerator."""
    lanes, chunks = _cut(runs, runs.width)
    return math.ceil(len(lanes.key) / runs.width) * chunks * int(task.simulation.grid.steps.sum())


def _cut(runs: Runs, least_lanes: int) -> tuple[_Lanes, int]:
    """With the chunks in each lane."""
    chunks = power_of_two_below(len(runs.keys) * runs.chunks / least_lanes)
    chunks = min(chunks, runs.chunks, _MOST_CHUNKS_IN_A_LAUNCH)
    firsts = np.arange(0, runs.chunks, chunks)
    return _Lanes(np.repeat(runs.keys, len(firsts), 0), np.tile(firsts, len(runs.keys))), chunks


def traced_run_means(task: Task[Result], runs: Runs, coarse_runs: int, capacity: int | None) -> Result:
    """A traced task's means over each run, and then over the first few again with steps twice as long.

    Derivatives are those of the same paths. They need the `capacity`, and are refused without one.
    """
    width = min(runs.width, len(runs.keys))
    fine, coarse = (np.minimum(np.arange(count + -count % width), count - 1) for count in (len(runs.keys), coarse_runs))
    strides = np.repeat([1, 2], [len(fine) // width, len(coarse) // width])
    keys = jnp.asarray(runs.keys)[np.concatenate([fine, coarse]).reshape(-1, width)]
    found = _traced_sums(task, runs.sequence, keys, strides, runs.chunks, capacity)
    kept = np.concatenate([np.arange(len(runs.keys)), len(fine) + np.arange(coarse_runs)])
    return jax.tree.map(lambda sums: lax.collapse(sums, 0, 2)[kept] / runs.chunks, found)


@functools.partial(jax.jit, static_argnames=["chunks", "capacity"])
def _traced_sums(
    task: Task[Result], sequence: Sequence, keys: Array, strides: Array, chunks: int, capacity: int | None
) -> Result:
    def sums(arguments: tuple[Task[Result], Sequence, Array, Array]) -> Result:
        task, sequence, keys, strides = arguments

        def launch(own: tuple[Array, Array]) -> Result:
            keys, stride = own
            return _launch.function(task, sequence, _Lanes(keys, np.zeros(len(keys), int)), chunks, stride)

        return lax.map(launch, (keys, strides))

    def reversible_sums(arguments: tuple[Task[Result], Sequence, Array, Array]) -> Result:
        assert capacity is not None
        task, sequence, keys, strides = arguments
        found = sums((with_simulation(task, task.simulation.with_plan(capacity=capacity)), sequence, keys, strides))
        lacks_room = task.simulation.grid.steps.max() > capacity
        return jax.tree.map(lambda each: each * nan_where(lacks_room), found)

    return with_derivatives_from(None if capacity is None else reversible_sums, sums, (task, sequence, keys, strides))


@jax.jit
def _on_chunk(task: Task[Result], draw: Draw) -> Result:
    """Under `jit`, so that finding its result's shape does not trace it a second time."""
    return task.on_chunk(draw)


@kernel(purpose="the simulation", is_light=False)
def _launch(task: Task[Result], sequence: Sequence, lanes: _Lanes, chunks: int | Array, stride: int | Array) -> Result:
    """The sum of each lane's chunks' means. Reverse mode takes each chunk again, so its memory does not grow."""

    def of_lane(lane: _Lanes) -> Result:
        def on_chunk(turn: Array) -> Result:
            chunk = turn + lane.first_chunk
            return _on_chunk(task, Draw(sequence.points(chunk), jnp.asarray(lane.key), chunk, jnp.asarray(stride)))

        def add(turn: Array, sums: Result) -> Result:
            return jax.tree.map(jnp.add, sums, loops.recomputed(on_chunk)(turn))

        shapes = jax.eval_shape(on_chunk, np.int64(0))
        return loops.count_up(0, chunks, add, jax.tree.map(lambda each: jnp.zeros(each.shape), shapes))

    if len(lanes.key) > 1:
        return jax.vmap(of_lane)(lanes)
    return jax.tree.map(lambda each: each[None], of_lane(_Lanes(lanes.key[0], lanes.first_chunk[0])))


@kernel(purpose="the simulation", is_light=False, on_all_devices=True)
def _launch_on_all_devices(
    task: Task[Result], sequence: Sequence, lanes: _Lanes, chunks: int | Array, stride: int | Array
) -> Result:
    """One program, in which each device takes some of the lanes."""
    mesh = Mesh(np.array(devices.local_devices()), "lanes")
    whole = PartitionSpec()
    split = PartitionSpec("lanes")
    specs = whole, whole, split, whole, whole
    shared = jax.shard_map(_launch.function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return shared(task, sequence, lanes, chunks, stride)


def power_of_two_below(number: float) -> int:
    return 2 ** int(math.log2(max(number, 1)))
