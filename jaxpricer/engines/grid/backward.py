"""Claims solved from their last date back to today, and what is read off the solution."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.engines.bumps import Bumps
from jaxpricer.engines.grid.equation import Equation
from jaxpricer.engines.grid.layout import Domain, Layout, domain
from jaxpricer.engines.grid.scheme import Operator
from jaxpricer.engines.grid.timetable import Step, Timetable
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.numerics import loops
from jaxpricer.products import Claim, Outline
from jaxpricer.runtime import Work, kernel, kernel_result

Result = TypeVar("Result")

_STENCIL = 6  # the nodes through which a value is interpolated, along each axis
_SHORTEST_STEP = 1e-10


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shape:
    """All that decides the size of a program's arrays and loops."""

    layout: Layout
    room: int
    """The highest level that it can hold."""
    most_steps: int | None = None
    """For reverse mode, which needs a loop of fixed length."""


class Trades(NamedTuple):
    """Each array has a row for each."""

    claim: Claim
    timetable: Timetable
    level: Values
    vol_shift: Values
    """By which today's volatility is raised, on the nodes that it has without that."""


@kernel_result
class Reading(NamedTuple):
    value: Array
    probes: Array
    """The values a little to each side of today's state."""
    deviation: Array
    delta: Array
    gamma: Array
    vanna: Array
    volga: Array
    """These two are 0 where the volatility is not a state."""


class _Problem(NamedTuple):
    """One trade's."""

    equation: Equation
    claim: Claim
    timetable: Timetable
    level: Array
    domain: Domain


def _work(shape: Shape, *_: object) -> Work:
    return Work.SMALL


@kernel(_work, purpose="the grid", is_light=False)
def solve(shape: Shape, model: FactorModel, trades: Trades) -> Reading:
    def posed(trade: Trades) -> _Problem:
        moved = model if shape.layout.has_volatility else model.with_volatility_raised(trade.vol_shift)
        return _pose(shape, model, moved, trade)

    return _solved(shape, jax.vmap(posed)(trades))


@kernel(_work, purpose="the grid's Greeks", is_light=False)
def solve_with_gradient(shape: Shape, model: FactorModel, trades: Trades) -> tuple[Reading, Array]:
    """With each trade's derivatives in `Bumps`, from one reverse pass."""

    def posed(trade: Trades, shifts: Array) -> _Problem:
        bumps = Bumps.of(shifts)
        problem = _pose(shape, model, bumps.applied_to(model), trade)
        return problem._replace(timetable=problem.timetable.after(bumps.time))

    def total(shifts: Array) -> tuple[Array, Reading]:
        reading = _solved(shape, jax.vmap(posed)(trades, shifts))
        return reading.value.sum(), reading

    gradient, reading = jax.grad(total, has_aux=True)(jnp.zeros((len(trades.level), len(Bumps.flat(model)))))
    return reading, gradient


def _pose(shape: Shape, model: FactorModel, moved: FactorModel, trade: Trades) -> _Problem:
    outline = Outline._make(map(jnp.asarray, trade.claim.outline()))
    region = domain(shape.layout, model, outline, trade.timetable.dates)
    equation = Equation.on(shape.layout, moved, outline, region, trade.level, shape.room)
    return _Problem(equation, trade.claim, trade.timetable, trade.level, region)


def _solved(shape: Shape, problems: _Problem) -> Reading:
    counts = problems.level * problems.timetable.steps.sum(1)

    def for_each(function: Callable[..., Result], steps: Step, *grids: Array) -> Result:
        """The trades lie along the last axis of each grid, where a core's vector lanes take them together."""
        return jax.vmap(function, (0, 0, *[-1] * len(grids)), -1)(problems, steps, *grids)

    def retreat(turn: Array, state: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        values, premium = state
        steps = jax.vmap(Timetable.step)(problems.timetable, counts - 1 - turn, problems.level)
        at_date = functools.partial(for_each, _before_date, steps)
        values = lax.cond(loops.anywhere(steps.date >= 0), at_date, lambda same: same, values)
        operator: Operator = for_each(lambda problem, step: problem.equation.operator(step), steps)
        if premium is None:
            return operator.step(values), None
        lengths = steps.length.reshape((1,) * (values.ndim - 1) + (-1,))
        floor = for_each(lambda problem, step: _exercise_value(problem, step.earlier), steps)
        values, paid = operator.step_above(values, floor, premium * lengths)
        is_long = lengths > _SHORTEST_STEP
        return values, jnp.where(is_long, paid / jnp.where(is_long, lengths, 1.0), premium)

    first = jax.tree.map(lambda field: field[0], problems)
    zero = jnp.zeros((*first.equation.shape, len(counts)))
    is_exercised = jax.eval_shape(lambda first: _exercise_value(first, jnp.zeros(())), first) is not None
    state = zero, zero if is_exercised else None
    if shape.most_steps is None:
        values, _ = loops.count_up(0, counts.max(), retreat, state)
    else:
        values, _ = loops.count_up_reversibly(counts.max(), shape.most_steps, retreat, state)
    return jax.vmap(_read, (0, -1))(problems, values)


def _before_date(problem: _Problem, step: Step, after: Array) -> Array:
    equation = problem.equation
    market = equation.market(problem.timetable.dates, jnp.maximum(step.date, 0), step.later)
    before = problem.claim.before_date(market, after.reshape(-1)).reshape(after.shape)
    before = jnp.where(equation.along(0, equation.is_barrier), equation.outline.rebate, before)
    return jnp.where(step.date >= 0, before, after)


def _exercise_value(problem: _Problem, time: Array) -> Array | None:
    dates = problem.timetable.dates
    found = problem.claim.exercise_value(problem.equation.market(dates, (dates <= time).sum() - 1, time))
    return None if found is None else found.reshape(problem.equation.shape)


def _read(problem: _Problem, values: Array) -> Reading:
    equation = problem.equation
    model = equation.model
    layout = equation.layout
    outline = equation.outline
    sizes = [min(_STENCIL, 2 * intervals + 1) for intervals in layout.intervals]

    def weights(number: int, place: Array) -> Array:
        axis = equation.axes[number]
        return axis.weights(place, axis.window(place, sizes[number]), sizes[number])

    today = equation.today()
    for number in reversed(range(1 + layout.has_volatility, len(today))):
        values = values @ weights(number, today[number])
    expiry = problem.timetable.dates[-1]
    values *= jnp.where(outline.is_european, jnp.exp(model.domestic.log_discount(expiry)), 1.0)
    if layout.has_volatility:

        def raised(bump: Array) -> Array:
            return weights(1, equation._replace(model=model.with_volatility_raised(bump)).today()[1])

        by_vol = values @ _with_two_derivatives(raised, jnp.zeros(())).T
    else:
        by_vol = jnp.pad(values[:, None], ((0, 0), (0, 2)))
    found = _with_two_derivatives(functools.partial(weights, 0), today[0]) @ by_vol
    beside = today[0] + problem.domain.probe * jnp.array([-1.0, 1.0])
    probes = jax.vmap(functools.partial(weights, 0))(beside) @ by_vol[:, 0]
    spot = model.spot_or_one
    if layout.has_index:
        is_over = outline.ends_at_barriers & ((spot <= outline.lower) | (spot >= outline.upper))
        found = jnp.where(is_over, jnp.zeros((3, 3)).at[0, 0].set(outline.rebate), found)
        probes = jnp.where(is_over, outline.rebate, probes)
    return Reading(
        value=found[0, 0],
        probes=probes,
        deviation=problem.domain.deviation,
        delta=found[1, 0] / spot,
        gamma=(found[2, 0] - found[1, 0]) / spot**2,
        vanna=found[1, 1] / spot,
        volga=found[0, 2],
    )


def _with_two_derivatives(function: Callable[[Array], Array], x: Array) -> Array:
    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (x,), (jnp.ones_like(x),))

    (value, slope), (_, curvature) = jax.jvp(with_slope, (x,), (jnp.ones_like(x),))
    return jnp.stack([value, slope, curvature])
