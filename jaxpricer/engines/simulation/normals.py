"""Normals: Sobol's points under Owen's scrambling for what matters most, and a quick hash for the rest.

They are made in single precision, and reach 5.4 deviations.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.numerics.elementary import polynomial
from jaxpricer.runtime.fusion import materialise

# The hash with which Vegdahl (2021) scrambles, after Laine and Karras (2011) and Burley (2020).
_OWEN = np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32)
# SplitMix64, of Steele, Lea and Flood (2014).
_SPLIT_MIX = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
_CENTRE = (
    1.50140941,
    0.246640727,
    -4.17768164e-3,
    -1.25372503e-3,
    2.1858087e-4,
    -4.39150654e-6,
    -3.5233877e-6,
    3.43273939e-7,
    2.81022636e-8,
)
_TAIL = (
    2.83297682,
    1.00167406,
    9.43887047e-3,
    -7.6224613e-3,
    5.73950773e-3,
    -3.67342844e-3,
    1.34934322e-3,
    1.00950558e-4,
    -2.00214257e-4,
)


@functools.lru_cache(16)
def sobol_points(dimensions: int, count: int) -> np.ndarray:
    """Unscrambled, as 32 bits each, with a row for each dimension. The count is a power of 2."""
    if not dimensions:
        return np.zeros((0, count), np.uint32)
    from scipy.stats import qmc

    return np.ascontiguousarray(qmc.Sobol(dimensions, scramble=False).random(count).T * 2.0**32, np.uint32)


@functools.lru_cache(16)
def sobol_offsets(dimensions: int, size: int, bits: int) -> np.ndarray:
    """The first points of the chunks that are numbered 1, 2, 4 and so on, where each chunk has `size` points."""
    offsets = np.zeros((bits, dimensions), np.uint32)
    if dimensions and bits:
        from scipy.stats import qmc

        sequence = qmc.Sobol(dimensions, scramble=False)
        sequence.random(1)
        for bit in range(bits):
            offsets[bit] = sequence.fast_forward(size * 2**bit - sequence.num_generated).random(1)[0] * 2.0**32
    return offsets


def scrambled_normals(key: Array, points: Array) -> Array:
    """Each step lets a bit depend only on those before it, so the points stay a net; and each is uniform."""
    offset, factor = materialise(jax.random.bits(key, (2, len(points), 1), jnp.uint32))
    bits = materialise(_reversed(points))
    bits ^= bits * _OWEN[0]
    bits = (bits + offset) * (factor | 1)
    bits ^= bits * _OWEN[1]
    bits ^= bits * _OWEN[2]
    return _normal(materialise(_reversed(materialise(bits))))


def hashed_normals(seed: Array, turn: Array, rows: int, count: int) -> Array:
    """The `turn`th array of one stream. The count is even."""
    size = rows * count // 2
    bits = seed + (turn.astype(jnp.uint64) * size + lax.iota(jnp.uint64, size)) * _SPLIT_MIX[0]
    bits = (bits ^ (bits >> 30)) * _SPLIT_MIX[1]
    bits = (bits ^ (bits >> 27)) * _SPLIT_MIX[2]
    bits = (bits ^ (bits >> 31)).reshape(rows, -1)
    return _normal(jnp.concatenate([bits.astype(jnp.uint32), (bits >> 32).astype(jnp.uint32)], 1))


def _reversed(bits: Array) -> Array:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        bits = ((bits >> shift) & np.uint32(mask)) | ((bits & np.uint32(mask)) << shift)
    return bits


def _normal(bits: Array) -> Array:
    """Compiled even where `jit` is off, since single precision would round otherwise and so give other paths."""
    with jax.disable_jit(False):
        return _quantile(bits)


@jax.jit
def _quantile(bits: Array) -> Array:
    """By Giles's (2011) polynomials. XLA's own has a logarithm that a CPU cannot take in vectors."""
    centred = ((bits >> 8).astype(jnp.int32) * 2 - (2**24 - 1)).astype(jnp.float32) * 2.0**-24
    w = -jnp.log((1 - centred) * (1 + centred))
    ratio = jnp.where(w < 5, polynomial(w - 2.5, _CENTRE), polynomial(jnp.sqrt(w) - 3, _TAIL))
    return (math.sqrt(2) * ratio * centred).astype(float)
