"""The few sizes to which counts are padded, so that one more or fewer seldom compiles anything."""

import numpy as np


def padded_size(count: int, sizes_in_a_doubling: int = 4, least: int = 1) -> int:
    """The least size that holds so many. `sizes_in_a_doubling` is a power of 2."""
    unit = 2 ** max(count.bit_length() - sizes_in_a_doubling.bit_length(), 0)
    return max(count + -count % unit, least)


def with_last_repeated(values: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    return np.take(values, np.arange(size), axis, mode="clip")
