"""Tiles run on one device, or shared among the local devices."""

from typing import TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxpricer.engines.fourier.tile import Job
from jaxpricer.models import Model
from jaxpricer.models.transform import Solver
from jaxpricer.products import Legs
from jaxpricer.runtime import Kernel, kernel
from jaxpricer.runtime.devices import local_devices

Result = TypeVar("Result")
TileKernel: TypeAlias = Kernel[[Job, Model, Legs, Array], Result]


def run_on_one_device(
    function: TileKernel[Result], job: Job, model: Model, tiles: Legs, tolerance: Array
) -> list[Result]:
    """The result for each tile. A PDE's steps are too small to share among cores, so its tiles are shared instead."""
    count = len(tiles.expiry)
    each_tile = (Legs._make([None if field is None else field[n] for field in tiles]) for n in range(count))
    if count > 1 and model.solver(job.settings.approximation) is Solver.PDE:
        return function.side_by_side([(job, model, tile, tolerance) for tile in each_tile])
    return [function(job, model, tile, tolerance) for tile in each_tile]


def run_on_devices(function: TileKernel[Result], job: Job, model: Model, tiles: Legs, tolerance: Array) -> list[Result]:
    """The same, a tile to each device at a time. Devices that are left over repeat the last tile."""
    devices = len(local_devices())
    if devices == 1:
        return run_on_one_device(function, job, model, tiles, tolerance)
    count = len(tiles.expiry)
    rounds = np.minimum(np.arange(count + -count % devices), count - 1).reshape(-1, devices)
    queued = [_one_round(function, job, model, _pick(tiles, numbers), tolerance) for numbers in rounds]
    finished = jax.device_get(queued)
    return [_pick(finished[n // devices], n % devices) for n in range(count)]


def _pick(tree: Result, index: np.ndarray | int | None) -> Result:
    return jax.tree.map(lambda field: field[index], tree)


@kernel(purpose="prices for every device", is_light=False, on_all_devices=True)
def _one_round(function: TileKernel[Result], job: Job, model: Model, tiles: Legs, tolerance: Array) -> Result:
    def on_one_device(model: Model, tile: Legs, tolerance: Array) -> Result:
        return _pick(function(job, model, _pick(tile, 0), tolerance), None)

    mesh = Mesh(np.array(local_devices()), "tiles")
    shared = PartitionSpec()
    split = PartitionSpec("tiles")
    return jax.shard_map(on_one_device, mesh=mesh, in_specs=(shared, split, shared), out_specs=split)(
        model, tiles, tolerance
    )
