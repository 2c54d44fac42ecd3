"""A step that can be differentiated along simulated paths."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.numerics.normal import normal_density

_FARTHEST = 10.0


@jax.custom_jvp
def step(x: Array, width: Array) -> Array:
    """Exactly 1 where `x >= 0`, and else 0. Its derivative is a kernel, whose bias goes as the width to the fourth."""
    return jnp.where(x >= 0, 1.0, 0.0)


@step.defjvp
def _step_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    x, width = jax.lax.stop_gradient(primals)
    per_width = jnp.where(width > 0, 1 / width, 0.0)
    u = jnp.clip(x * per_width, -_FARTHEST, _FARTHEST)
    kernel = jnp.where(abs(u) < _FARTHEST, (3 - u * u) / 2 * normal_density(u) * per_width, 0.0)
    return step(*primals), kernel * tangents[0]
