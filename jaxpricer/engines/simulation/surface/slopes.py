"""A surface's derivatives: forwards in the leverage, for a fit; and backwards in the whole model, for risk."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxpricer.core.node import with_fields
from jaxpricer.engines.simulation.contracts.walk import Plan
from jaxpricer.engines.simulation.surface.chunk import Paths, Surface, sum_chunk, sum_run
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.numerics import loops
from jaxpricer.runtime import kernel, kernel_result


@kernel_result
class Slopes(NamedTuple):
    """Of each option's time value."""

    in_logs: Array
    """Of the leverage's values, along a last axis."""
    in_log_moneyness: Array


@kernel()
def leverage_slopes(plan: Plan, model: Hybrid, surface: Surface, x: Array, paths: Paths, key: Array) -> Slopes:
    assert model.leverage is not None
    leverage = model.leverage
    values, as_rows = ravel_pytree(leverage.values)

    def time_values(logs: Array) -> tuple[Array, Array]:
        moved = with_fields(model, leverage=with_fields(leverage, values=as_rows(jnp.exp(logs))))
        sums = sum_run.function(plan, moved, surface, x, paths, key)
        return sums.time_values(x), jax.grad(lambda x: sums.time_values(x).sum())(x)

    return Slopes(*jax.jacfwd(time_values, has_aux=True)(jnp.log(values)))


@kernel()
def model_slopes(
    plan: Plan, model: Hybrid, surface: Surface, x: Array, paths: Paths, amounts: Array, key: Array
) -> list[Array]:
    """Of the time values' sum with these amounts, at fixed moneyness, in each of the model's leaves."""

    def total(model: Hybrid, chunk: Array) -> Array:
        return (amounts * sum_chunk(plan, model, surface, x, paths.draw(key, chunk)).time_values(x)).sum()

    def add(chunk: Array, sums: list[Array]) -> list[Array]:
        slopes = jax.tree.leaves(jax.grad(total)(model, chunk))
        return [before + slope / paths.chunks for before, slope in zip(sums, slopes, strict=True)]

    return loops.count_up(0, paths.chunks, add, [jnp.zeros_like(leaf) for leaf in jax.tree.leaves(model)])
