"""Claims solved from their last date back to today."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.bumps import Bumps
from jaxpricer.engines.grid.domain import Domain, domain
from jaxpricer.engines.grid.equation import Equation
from jaxpricer.engines.grid.layout import Shape
from jaxpricer.engines.grid.payouts import before_payout
from jaxpricer.engines.grid.reading import READINGS, Reading, read
from jaxpricer.engines.grid.scheme import Operator
from jaxpricer.engines.grid.timetable import Step, Timetable
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.model import dividends_of
from jaxpricer.numerics import loops
from jaxpricer.products import Claim, Outline
from jaxpricer.runtime import Work, kernel
from jaxpricer.runtime.fusion import materialise

Result = TypeVar("Result")

_SHORTEST_STEP = 1e-10


class Trades(NamedTuple):
    """Each array has an axis for the tiles, and one for the trades that a tile solves side by side."""

    claim: Claim
    timetable: Timetable
    level: Array
    """0 throughout a spare tile."""
    vol_shift: Array
    """By which today's volatility is raised, on the nodes that it has without that."""


class _Problem(NamedTuple):
    """One trade's."""

    equation: Equation
    claim: Claim
    timetable: Timetable
    level: Array
    domain: Domain


@kernel(Work.LOOPING, purpose="the grid", is_light=False)
def solve(shape: Shape, model: FactorModel, tiles: Trades) -> Array:
    """The stacked `Reading` of each trade of each tile."""

    def posed(trade: Trades) -> _Problem:
        moved = model if shape.layout.has_volatility else model.with_volatility_raised(trade.vol_shift)
        return _pose(shape, model, moved, trade)

    def of_tile(trades: Trades) -> Array:
        return _solved(shape, jax.vmap(posed)(trades)).stacked()

    def unless_spare(trades: Trades) -> Array:
        return lax.cond(trades.level[0] > 0, of_tile, lambda _: jnp.zeros((len(trades.level), READINGS)), trades)

    may_be_spare = shape.most_steps is None and len(tiles.level) > 1
    return _for_each_tile(unless_spare if may_be_spare else of_tile, tiles)


@kernel(Work.LOOPING, purpose="the grid's Greeks", is_light=False)
def solve_with_gradient(shape: Shape, model: FactorModel, tiles: Trades) -> Array:
    """Each `Reading` is followed by the derivatives in `Bumps`, from one reverse pass."""

    def posed(trade: Trades, shifts: Array) -> _Problem:
        bumps = Bumps.of(shifts)
        problem = _pose(shape, model, bumps.applied_to(model), trade)
        return problem._replace(timetable=problem.timetable.after(bumps.time))

    def total(shifts: Array, trades: Trades) -> tuple[Array, Reading]:
        reading = _solved(shape, jax.vmap(posed)(trades, shifts))
        return reading.value.sum(), reading

    def of_tile(trades: Trades) -> Array:
        gradient, reading = jax.grad(total, has_aux=True)(
            jnp.zeros((len(trades.level), len(Bumps.flat(model)))), trades
        )
        return jnp.concatenate([reading.stacked(), gradient], 1)

    return _for_each_tile(of_tile, tiles)


def _for_each_tile(function: Callable[[Trades], Array], tiles: Trades) -> Array:
    return loops.scan(lambda _, trades: (None, function(trades)), None, tiles)[1]


def _pose(shape: Shape, model: FactorModel, moved: FactorModel, trade: Trades) -> _Problem:
    outline = Outline._make(map(jnp.asarray, trade.claim.outline()))
    if dividends_of(model) is not None:  # the forward jumps, so the grid cannot move with it
        outline = outline._replace(is_european=jnp.asarray(False))
    region = domain(shape.layout, model, outline, trade.timetable.dates)
    equation = Equation.on(shape.layout, moved, outline, region, trade.level, shape.room)
    return _Problem(equation, trade.claim, trade.timetable, trade.level, region)


def _solved(shape: Shape, problems: _Problem) -> Reading:
    counts = problems.level * problems.timetable.totals[:, -1]

    def for_each(function: Callable[..., Result], steps: Step, *grids: Array) -> Result:
        """The trades lie along the last axis of each grid, where a core's vector lanes take them together."""
        return jax.vmap(function, (0, 0, *[-1] * len(grids)), -1)(problems, steps, *grids)

    def retreat(turn: Array, state: tuple[Array, Array | None]) -> tuple[Array, Array | None]:
        values, premium = state
        steps = materialise(jax.vmap(Timetable.step)(problems.timetable, counts - 1 - turn, problems.level))
        at_date = functools.partial(for_each, _before_date, steps)
        values = lax.cond(loops.anywhere(steps.date >= 0), at_date, lambda same: same, values)
        if shape.layout.has_index and dividends_of(problems.equation.model) is not None:
            at_payout = functools.partial(for_each, _before_payout, steps)
            values = lax.cond(loops.anywhere(steps.date < -1), at_payout, lambda same: same, values)
        operator: Operator = materialise(for_each(lambda problem, step: problem.equation.operator(step), steps))
        if premium is None:
            return operator.step(values), None
        lengths = steps.length.reshape((1,) * (values.ndim - 1) + (-1,))
        floor = materialise(for_each(lambda problem, step: _exercise_value(problem, step.earlier), steps))
        assert floor is not None
        values, paid = operator.step_above(values, floor, premium * lengths)
        if values.ndim == 2:  # one axis needs no estimate of the premium
            return values, premium
        is_long = lengths > _SHORTEST_STEP
        return values, jnp.where(is_long, paid / jnp.where(is_long, lengths, 1.0), premium)

    first = jax.tree.map(lambda field: field[0], problems)
    zero = loops.varying_as(jnp.zeros((*first.equation.shape, len(counts))), problems)
    is_exercised = jax.eval_shape(lambda first: _exercise_value(first, jnp.zeros(())), first) is not None
    state = zero, zero if is_exercised else None
    if shape.most_steps is None:
        values, _ = loops.count_up(0, counts.max(), retreat, state)
    else:
        values, _ = loops.count_up_reversibly(counts.max(), shape.most_steps, retreat, state)

    def read_off(problem: _Problem, values: Array) -> Reading:
        floor = _exercise_value(problem, jnp.zeros(()))
        return read(problem.equation, problem.domain, problem.timetable.dates[-1], values, floor)

    return jax.vmap(read_off, (0, -1))(problems, values)


def _before_date(problem: _Problem, step: Step, after: Array) -> Array:
    equation = problem.equation
    market = equation.market(problem.timetable.dates, jnp.maximum(step.date, 0), step.later)
    before = problem.claim.before_date(market, after.reshape(-1)).reshape(after.shape)
    before = jnp.where(equation.along(0, equation.is_barrier), equation.outline.rebate, before)
    return jnp.where(step.date >= 0, before, after)


def _before_payout(problem: _Problem, step: Step, after: Array) -> Array:
    """The holder may exercise just before it."""
    equation = problem.equation
    dividends = dividends_of(equation.model)
    assert dividends is not None
    number = jnp.maximum(-2 - step.date, 0)
    before = before_payout(dividends, number, equation.axes[0], after, problem.domain.ends_on_barrier[0])
    if (floor := _exercise_value(problem, step.later)) is not None:
        market = equation.market(problem.timetable.dates, step.date, step.later)
        before += market.positive_part((floor - before).reshape(-1)).reshape(after.shape)
    before = jnp.where(equation.along(0, equation.is_barrier), equation.outline.rebate, before)
    return jnp.where(step.date < -1, before, after)


def _exercise_value(problem: _Problem, time: Array) -> Array | None:
    dates = problem.timetable.dates
    found = problem.claim.exercise_value(problem.equation.market(dates, (dates <= time).sum() - 1, time))
    return None if found is None else found.reshape(problem.equation.shape)
