"""Cheap forward derivatives for a function that treats each place of its arguments apart."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array


def pointwise(function: Callable[..., Array]) -> Callable[..., Array]:
    """For a function whose each result depends only on the same place along its arguments' last axis.

    One reverse pass then gives every slope, however many directions are asked for.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        value, pull_back = jax.vjp(function, *primals)
        slopes = pull_back(jnp.ones_like(value))
        changes = [
            (slope * tangent).reshape(-1, len(value)).sum(0) for slope, tangent in zip(slopes, tangents, strict=True)
        ]
        return value, sum(changes[1:], changes[0])

    return wrapped
