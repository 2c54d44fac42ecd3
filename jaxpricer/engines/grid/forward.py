"""The forward equation: one sweep of the density prices every call and put.

Each step is the transpose of the backward one, so it gives the prices that backward solves on the same grid would.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpricer.core.node import with_fields
from jaxpricer.core.types import Values
from jaxpricer.engines.grid.adjoint import step_density
from jaxpricer.engines.grid.domain import domain
from jaxpricer.engines.grid.equation import Equation
from jaxpricer.engines.grid.layout import Shape
from jaxpricer.engines.grid.timetable import Timetable
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.names import parameters
from jaxpricer.numerics import loops
from jaxpricer.products import Outline
from jaxpricer.runtime import Work, kernel
from jaxpricer.runtime.fusion import materialise


class Sweep(NamedTuple):
    """Options in rows of one expiry."""

    timetable: Timetable
    level: Values
    blocks: Values
    """For each row, the block that ends on its expiry."""
    deliveries: Values
    log_moneyness: Values

    def at(self, level: int) -> "Sweep":
        return self._replace(level=np.array(level))


def _time_values(shape: Shape, model: Hybrid, sweep: Sweep) -> Array:
    sweep = jax.tree.map(jnp.asarray, sweep)
    timetable = sweep.timetable
    outline = Outline._make(map(jnp.asarray, Outline(is_european=True)))
    region = domain(shape.layout, model, outline, timetable.dates)
    equation = Equation.on(shape.layout, model, outline, region, sweep.level, shape.room)
    density = loops.varying_as(jnp.ones(equation.shape), (model, sweep.timetable))
    for number, place in enumerate(equation.today()):
        density *= equation.along(number, equation.weights(number, place))

    def advance(density: Array, number: Array) -> Array:
        step = materialise(timetable.step(number, sweep.level))
        return step_density(materialise(equation.operator(step)), density)

    def advance_and_keep(density: Array, number: Array) -> tuple[Array, Array]:
        density = lax.cond(number < sweep.level * timetable.totals[-1], advance, lambda same, _: same, density, number)
        return density, (density.sum(1) if shape.layout.has_volatility else density).reshape(-1)

    assert shape.most_steps is not None
    _, kept = loops.scan(loops.recomputed(advance_and_keep), density, jnp.arange(shape.most_steps))
    at_expiry = equation.at_one_volatility()

    def of_row(row: tuple[Array, Array, Array]) -> Array:
        block, delivery, log_moneyness = row
        time = timetable.ends[block]
        market = at_expiry.market(timetable.dates, timetable.date_numbers[block], time)
        discount = model.discount(time)
        asset = (
            market.index * market.foreign_bond(delivery) * discount / (model.spot * model.foreign_discount(delivery))
        )
        cash = market.bond(delivery) * discount / model.discount(delivery)

        def payoff(x: Array) -> Array:
            return market.positive_part(jnp.where(x >= 0, 1.0, -1.0) * (asset - jnp.exp(x) * cash))

        return jax.vmap(payoff)(log_moneyness) @ kept[sweep.level * timetable.totals[block] - 1]

    return lax.map(of_row, (sweep.blocks, sweep.deliveries, sweep.log_moneyness))


@kernel(Work.LOOPING, purpose="the grid", is_light=False)
def time_values(shape: Shape, model: Hybrid, sweep: Sweep) -> Array:
    """Those of the options that are out of the money, over the forward."""
    return _time_values(shape, model, sweep)


@kernel(Work.LOOPING, purpose="the grid's derivatives", is_light=False)
def leverage_jacobian(shape: Shape, model: Hybrid, sweep: Sweep) -> Array:
    """Along a last axis: their derivatives in the logs of the leverage's values, and then in their log moneyness."""
    leverage = model.leverage
    assert leverage is not None
    values, as_rows = ravel_pytree(leverage.values)

    def moved(shifts: Array) -> Array:
        levered = with_fields(model, leverage=with_fields(leverage, values=as_rows(values * jnp.exp(shifts[:-1]))))
        return _time_values(shape, levered, sweep._replace(log_moneyness=sweep.log_moneyness + shifts[-1]))

    return jax.jacfwd(moved)(jnp.zeros(len(values) + 1))


@kernel(purpose="the grid's derivatives", is_light=False)
def model_gradient(shape: Shape, model: Hybrid, sweep: Sweep, amounts: Values) -> dict[str, Array]:
    """That of their sum with some amounts, by the name of each parameter."""
    return parameters(jax.grad(lambda model: (amounts * _time_values(shape, model, sweep)).sum())(model))
