"""Each entry's neighbours along the first axes of an array, as slices, which a CPU takes in vectors."""

import math
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.runtime.fusion import materialise


class Neighbours(NamedTuple):
    flat: Array
    """With a margin of zeros at each end."""
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    taken: dict[int, Array]
    """Each slice is taken once, so that reverse mode puts it back once."""

    @classmethod
    def of(cls, values: Array, axes: int) -> Self:
        strides = tuple(math.prod(values.shape[axis + 1 :]) for axis in range(axes))
        margin = jnp.zeros(sum(strides))
        return cls(
            materialise(jnp.concatenate([margin, materialise(values).reshape(-1), margin])), values.shape, strides, {}
        )

    def at(self, *offsets: int) -> Array:
        """By -1, 0 or 1 along each axis. Past the end of an axis lies some other entry, which must get no weight."""
        first = sum((offset + 1) * stride for offset, stride in zip(offsets, self.strides, strict=True))
        if first not in self.taken:
            start = lax.optimization_barrier(np.uint32(first))  # a fixed slice has a pad for transpose, which is slow
            self.taken[first] = lax.dynamic_slice(self.flat, [start], [math.prod(self.shape)]).reshape(self.shape)
        return self.taken[first]

    def along(self, *moves: tuple[int, int]) -> Array:
        """The same, for pairs of an axis and an offset."""
        return self.at(*(dict(moves).get(axis, 0) for axis in range(len(self.strides))))
