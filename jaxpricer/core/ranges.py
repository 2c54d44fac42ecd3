"""Allowed ranges, and the checks that name what is wrong with an argument."""

import math
import operator
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import Values, is_traced

Checked = TypeVar("Checked", np.ndarray, Array)


class Range(NamedTuple):
    """The finite numbers from `low` to `high`."""

    low: float = -math.inf
    high: float = math.inf
    excludes_low: bool = False

    def holds(self, value: Checked) -> Checked:
        above = value > self.low if self.excludes_low else value >= self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def __str__(self) -> str:
        if self.high < math.inf:
            return f"between {self.low:g} and {self.high:g}"
        if self.low > -math.inf:
            return f"finite and {'above' if self.excludes_low else 'at least'} {self.low:g}"
        return "finite"


FINITE = Range()
NON_NEGATIVE = Range(0.0)
POSITIVE = Range(0.0, excludes_low=True)
CORRELATION = Range(-1.0, 1.0)


def as_numbers(name: str, value: object, allowed: Range = FINITE) -> Array:
    """`value` as float64. Unless it is traced, it is checked against `allowed` and comes back as read-only NumPy."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        is_numeric = np.asarray(value).dtype.kind in "iuf"
    except (TypeError, ValueError):
        is_numeric = False
    if not is_numeric:
        raise InputError(f"{name} is {value!r}, but must be a number")
    array = np.array(value, dtype=np.float64)
    inside = allowed.holds(array)
    if not inside.all():
        raise InputError(f"{name} is {float(array[~inside].flat[0])!r}, but must be {allowed}")
    return _frozen(array)


def as_rows(name: str, value: object, allowed: Range = FINITE) -> tuple[Array, ...]:
    """A list of lists, none of them empty, each as `as_numbers` gives it."""
    is_array = isinstance(value, np.ndarray | Array) and value.ndim > 0
    listed = list(value) if is_array or isinstance(value, list | tuple) else [value]  # type: ignore[call-overload]
    rows = tuple(as_numbers(f"{name}.{n}", row, allowed) for n, row in enumerate(listed))
    if any(row.ndim != 1 or not row.size for row in rows):
        raise InputError(f"{name} is {value!r}, but must be a list of lists of at least one number")
    return rows


def as_flags(name: str, value: object) -> Array:
    """`value` as booleans, which may be given as 0 and 1."""
    if is_traced(value):
        return jnp.asarray(value)
    flags = np.asarray(value)
    is_binary = flags.dtype.kind in "iuf" and np.isin(flags, (0, 1)).all()
    if flags.dtype != bool and not is_binary:
        raise InputError(f"{name} is {value!r}, but must be True or False")
    return _frozen(flags.astype(bool))


def _frozen(array: np.ndarray) -> Array:
    array.flags.writeable = False
    return cast(Array, array[()])


def check_count(name: str, value: object, least: int, most: float = math.inf) -> None:
    if not hasattr(value, "__index__") or operator.index(value) < least:
        raise InputError(f"{name} is {value!r}, but must be a whole number of at least {least}")
    if operator.index(value) > most:
        raise InputError(f"{name} is {operator.index(value):,}, but the limit is {most:,}")


def check_increasing(name: str, times: Values) -> None:
    if np.ndim(times) == 0 or np.shape(times)[-1] == 0:
        raise InputError(f"{name} must be a list of at least one time")
    if not is_traced(times) and (np.diff(times) <= 0).any():
        raise InputError(f"{name} is {np.asarray(times).tolist()}, but must be increasing")


def check_length(name: str, values: Values, length: int, reason: str) -> None:
    if np.shape(values)[-1:] != (length,):
        raise InputError(f"{name} has {np.size(values)} entries, but must be a list of {length}: {reason}")


def check_double_precision() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            "jaxpricer needs 64-bit numbers, but jax_enable_x64 is off; set JAX_ENABLE_X64=1 or unset it, or build "
            "and price inside `with jax.enable_x64(True):`"
        )
