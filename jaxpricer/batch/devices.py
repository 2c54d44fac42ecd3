"""Tiles of a few fixed shapes, shared among the local devices."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxpricer.compiled import compiled
from jaxpricer.engines.fourier import Job
from jaxpricer.models.model import Model
from jaxpricer.node import Values
from jaxpricer.products.product import Legs
from jaxpricer.verbs.driver import Kernel, Runner
from jaxpricer.verbs.layout import Sizes


class Sharded(Runner):
    def sizes(self, usual: Sizes) -> Sizes:
        assert usual.rows is not None and usual.widths is not None
        return usual if len(usual.rows) == 1 else usual._replace(rows=(20,), widths=(8, 256, 1024))

    def run(self, kernel: Kernel, job: Job, model: Model, tiles: Legs, tolerance: Values) -> list[Any]:
        devices, count = jax.local_device_count(), len(tiles.expiry)
        if devices == 1:
            return super().run(kernel, job, model, tiles, tolerance)
        rounds = np.minimum(np.arange(-(-count // devices) * devices), count - 1).reshape(-1, devices)
        grouped = jax.tree.map(lambda field: field[rounds], tiles)
        results = jax.device_get(
            super().run(functools.partial(_on_each_device, kernel), job, model, grouped, tolerance)
        )
        return [some._make(fields) for some in results for fields in zip(*some, strict=True)][:count]


@compiled
def _on_each_device(kernel: Kernel, job: Job, model: Model, tiles: Legs, tolerance: Values) -> Any:
    def one(model: Model, tile: Legs, tolerance: Values) -> Any:
        results = kernel(job, model, jax.tree.map(lambda field: field[0], tile), tolerance)
        return jax.tree.map(lambda field: field[None], results)

    mesh, whole, split = Mesh(np.array(jax.local_devices()), "tiles"), PartitionSpec(), PartitionSpec("tiles")
    mapped = jax.shard_map(one, mesh=mesh, in_specs=(whole, split, whole), out_specs=split, check_vma=False)
    return mapped(model, tiles, tolerance)
