"""Independent scramblings, shared among the local devices or a CPU's cores."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.engines.simulation.paths import as_key
from jaxpricer.runtime import Kernel, kernel

Result = TypeVar("Result")


@kernel()
def scrambling_keys(key: int | Array, numbers: np.ndarray) -> Array:
    """As two words each, whatever the kind of key."""
    return jax.vmap(lambda number: jax.random.bits(jax.random.fold_in(as_key(key), number), (2,), jnp.uint32))(numbers)


def over_keys(
    function: Kernel[..., Result], arguments: tuple[object, ...], key: int | Array, numbers: Sequence[int]
) -> list[Result]:
    """An eager call for each scrambling, whose key follows the arguments."""
    return shared(function, [(*arguments, own) for own in np.asarray(scrambling_keys(key, np.array(numbers)))])


def shared(function: Kernel[..., Result], calls: list[tuple[object, ...]]) -> list[Result]:
    """Each call runs where its last argument is put."""
    devices = jax.local_devices()
    if len(devices) > 1:
        calls = [(*call[:-1], jax.device_put(call[-1], devices[n % len(devices)])) for n, call in enumerate(calls)]
    return jax.device_get(function.side_by_side(calls))
