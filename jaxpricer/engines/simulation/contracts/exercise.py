"""When to exercise, by the regression of Longstaff and Schwartz (2001), on paths that are used for nothing else.

The value of holding on is fitted three times: on all paths, on those where exercise is allowed, and then near the
boundary that this finds. The same functions give hedges, as in Potters, Bouchaud and Sestovic (2001), which take most
of the noise out of both the fits and the price.
"""

import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.engines.simulation import normals
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.contracts.events import (
    ContractCarry,
    ContractObserver,
    Observed,
    Regressors,
    Timetable,
)
from jaxpricer.engines.simulation.launches import power_of_two_below, scrambling_keys
from jaxpricer.engines.simulation.paths import Simulation, run_paths
from jaxpricer.models.hybrid.dynamics import State
from jaxpricer.numerics import loops, smoothing
from jaxpricer.products import Contract
from jaxpricer.runtime import kernel, kernel_result

_PATHS = 2**14
_MOST_NUMBERS_RECORDED = 2**27  # in single precision, which is 512 MB
_DISPERSION = 0.25  # of the index's deviation at the expiry
_MOST_CUBIC_STATES = 5
_FARTHEST = 4.5  # deviations of a state, beyond which a polynomial means nothing
_BENDS = np.linspace(-2.4, 2.4, 9)
_BEND_WIDTH = 0.4
_LEAST_DEVIATION = 1e-3  # of a state's largest on any date; where it varies less it is left out
_ROUNDING = 2e-6  # of a state's size, in single precision
_SMOOTHING = 0.3
_WIDEST_SMOOTHING = 0.15  # of `nearby`
_RIDGE = 1e-9
_HEDGE_RIDGE = 1e-4
_DAMPING = 4
_CORRECTION_RIDGE = 1e-6
_NEARBY = 0.6  # of the deviation of the gain from holding on


@kernel_result
class Basis(NamedTuple):
    """Cubics in the states, the amounts themselves, and smooth bends in the first state where the value curves most."""

    centres: Array
    deviations: Array
    """Of the states, and then of the amounts. They are infinite for one that is left out."""
    bend_centre: Array
    bend_spread: Array
    """In the first state's deviations."""

    @classmethod
    def of(cls, regressors: Regressors, least_deviations: Array, curvature: Array) -> Self:
        """`curvature` is any measure on each path of how far the value is from linear there."""
        rows = jnp.concatenate([regressors.states, regressors.amounts])
        centres = rows.mean(1)
        deviations = rows.std(1)
        deviations = jnp.where(deviations > least_deviations + _ROUNDING * abs(centres), deviations, np.inf)
        first = (rows[0] - centres[0]) / deviations[0]
        shares = (curvature + 1e-100) / (curvature + 1e-100).sum()
        centre = shares @ first
        return cls(centres, deviations, centre, jnp.sqrt(shares @ (first - centre) ** 2) + 1e-3)

    def at(self, regressors: Regressors) -> Array:
        """Of shape (functions, paths)."""
        count = len(regressors.states)
        rows = jnp.concatenate([regressors.states, regressors.amounts])
        scaled = (rows - self.centres[:, None]) / self.deviations[:, None]
        states = jnp.clip(scaled[:count], -_FARTHEST, _FARTHEST)
        products: dict[tuple[int, ...], Array] = {(): jnp.ones_like(states[0])}
        for term in _monomials(count)[1:]:
            products[term] = products[term[:-1]] * states[term[-1]]
        offset = states[0] - self.bend_centre
        width = _BEND_WIDTH * self.bend_spread
        bends = [jnp.sqrt((offset - place * self.bend_spread) ** 2 + width**2) for place in _BENDS]
        tilted_bends = [bend * state for bend in bends[2:7:2] for state in states[1:_MOST_CUBIC_STATES]]
        functions = jnp.stack([*products.values(), *scaled[count:], *bends, *tilted_bends])
        return functions * regressors.chance_running[None]


def _monomials(count: int) -> list[tuple[int, ...]]:
    """Cubics; or with many states, quadratics in all but the first."""
    terms = [term for degree in range(4) for term in itertools.combinations_with_replacement(range(count), degree)]
    if count > _MOST_CUBIC_STATES:
        return [term for term in terms if len(term) < 3 or term[1] == 0]
    return terms


class Decision(NamedTuple):
    """On each path."""

    exercises: Array
    """1 or 0, where exercise is allowed."""
    value_held: Array
    hedges: Array
    """How much of each of the next block's `hedge_gains` the value has."""


@kernel_result
class ExercisePolicy(NamedTuple):
    """Longstaff-Schwartz coefficients. Its methods are for one trade at one block, and so take away the first axes."""

    basis: Basis
    coefficients: Array
    """A row for each of the three fits of the value of holding on, and then one for each hedge."""
    nearby: Array
    """The gain from holding on within which the third fit decides."""

    @property
    def hedge_count(self) -> int:
        return self.coefficients.shape[-2] - 3

    def decide(self, regressors: Regressors, exercise: Array, sign: float, last_move: Array | float = 0.0) -> Decision:
        """`sign` is 1 if the holder decides, and -1 if the other party does.

        The decision has a derivative, smoothed over a share of `last_move`, which is the first state's deviation over
        the block. So Greeks are those of this policy's value, whose distance from the best is of second order.
        """

        fitted = self.coefficients @ self.basis.at(regressors)
        gain = _gain(sign * (fitted[1:3] - exercise[None]), self.nearby)
        width = self._smoothing_width(*lax.stop_gradient((regressors, gain, last_move)))
        fitted = lax.stop_gradient(fitted)
        return Decision(1 - smoothing.step(gain, width), fitted[0], fitted[3:])

    def _smoothing_width(self, regressors: Regressors, gain: Array, last_move: Array | float) -> Array:
        """By how much the gain changes near the boundary over that move, from a line through the nearest paths."""
        first = regressors.states[0]
        shares = regressors.chance_running / (1 + (gain / (_WIDEST_SMOOTHING * self.nearby)) ** 2) ** 2 + 1e-100
        shares /= shares.sum()
        spread = jnp.sqrt(shares @ (first - shares @ first) ** 2) + 1e-100
        slope = jnp.sqrt(shares @ gain**2) / spread
        return jnp.minimum(_SMOOTHING * last_move * slope, _WIDEST_SMOOTHING * self.nearby)


def _gain(gains: Array, nearby: Array) -> Array:
    return jnp.where(abs(gains[0]) < nearby, gains[1], gains[0])


def hedge_gains(shocks: Array, contracts: Contract) -> Array:
    """Those of the unit hedges over a block, which are uncorrelated, with the mean 0 and the variance 1.

    They are the shocks themselves, and for gamma the squares and the product of the two that matter most.
    """
    leading = shocks[:2] if contracts.needs_index else shocks[2:4]
    products = [first * second for first, second in itertools.combinations(leading, 2)]
    return jnp.stack([*shocks, *(leading**2 - 1) / np.sqrt(2), *products])


def decider_sign(timetable: Timetable) -> float:
    return 1.0 if timetable.contracts.holder_exercises else -1.0


def fit_policy(simulation: Simulation, timetable: Timetable, key: int | Array, stream: int) -> ExercisePolicy:
    """For a timetable of one trade, with a first axis for the blocks. `stream` picks paths of its own, from 1."""
    grid = simulation.grid._replace(tilt=None)
    simulation = simulation._replace(grid=grid).with_plan(is_weighted=False, capacity=None)
    numbers_on_a_path = len(grid.ends) * (2 * simulation.dynamics().normals + 8)
    paths = min(_PATHS, power_of_two_below(_MOST_NUMBERS_RECORDED / numbers_on_a_path))
    points = normals.sobol_points(simulation.dimensions, paths)
    draw = Draw._make([points, scrambling_keys(key, 1, stream)[0], np.int64(0), np.int64(1)])
    return _fitted(simulation, timetable, draw)


class _Record(NamedTuple):
    """One trade at the end of a block, in single precision."""

    regressors: Regressors
    pays: Array
    exercise: Array
    may_exercise: Array
    discount: Array
    shocks: Array


class _Recorder(ContractObserver[None, _Record]):
    """Where a trade has no memory, its paths start apart, so that the policy is known around today's spot at once."""

    decides_exercise = True

    def __init__(self, simulation: Simulation, timetable: Timetable, spot_shifts: Array) -> None:
        super().__init__(simulation, timetable)
        self.spot_shifts = spot_shifts

    def start(self, state: State) -> ContractCarry[None]:
        carry = super().start(state)
        if jax.tree.leaves(carry.step_memory) or not self.contracts.needs_index:
            return carry
        return super().start(self.dynamics.with_index_shifted(state, self.spot_shifts))

    def open_account(self, zero: Array) -> None:
        return None

    def settle(self, account: None, seen: Observed) -> tuple[None, _Record]:
        regressors = jax.tree.map(lambda each: each[0], seen.regressors)
        own = seen.pays[0], seen.exercise[0], seen.may_exercise[0]
        record = _Record(regressors, *own, seen.market.discount, seen.end.shocks)
        return None, jax.tree.map(lambda each: each.astype(jnp.float32), record)


class _Later(NamedTuple):
    """What the blocks that follow leave on each path."""

    value: Array
    """Discounted to today, less the hedges' gains."""
    hedge_gains: Array
    curvature: Array


@kernel(purpose="the regression for exercise", is_light=False)
def _fitted(simulation: Simulation, timetable: Timetable, draw: Draw) -> ExercisePolicy:
    simulation, timetable = lax.stop_gradient((simulation, timetable))
    dispersion = _DISPERSION * jnp.asarray(simulation.grid.deviation)
    paths = draw.points.shape[1]
    shifts = dispersion * normals.hashed_normals(draw.key[0].astype(jnp.uint64), draw.chunk, 1, paths)[0]
    _, records = run_paths(_Recorder(simulation, timetable, shifts), draw)
    sign = decider_sign(timetable)
    largest = jnp.concatenate([rows.std(-1).max(0) for rows in records.regressors[:2]])

    def retreat(later: _Later, record: _Record) -> tuple[_Later, ExercisePolicy]:
        record = jax.tree.map(lambda each: each.astype(float), record)
        basis = Basis.of(record.regressors, _LEAST_DEVIATION * largest, later.curvature)
        # The noise grows with the index, whose upper tail would otherwise decide the whole fit.
        index = record.regressors.amounts[-1]
        unit = 1 + index / index.mean() if timetable.contracts.needs_index else jnp.ones(paths)
        functions = basis.at(record.regressors)
        scaled = functions / unit[None]
        value, hedges, held = _fit_with_hedges(scaled, later.value / (record.discount * unit), later.hedge_gains)
        misses = held - value @ scaled
        fitting = scaled, sign * (value @ functions - record.exercise), sign * misses, record.may_exercise, unit
        corrections, nearby = lax.cond(record.may_exercise.any(), _corrections, _no_corrections, *fitting)
        fits = value[None] + sign * corrections
        gain = _gain(sign * (fits @ functions - record.exercise[None]), nearby)
        exercises = (record.may_exercise > 0) & (gain < 0)
        worth = (jnp.where(exercises, record.exercise, held * unit) + record.pays) * record.discount
        curvature = jnp.where(exercises, 0.0, abs(misses))
        policy = ExercisePolicy(basis, jnp.concatenate([value[None], fits, hedges]), nearby)
        return _Later(worth, hedge_gains(record.shocks, timetable.contracts), curvature), policy

    nothing = _Later(
        jnp.zeros(paths), 0 * hedge_gains(jnp.zeros(records.shocks.shape[1:]), timetable.contracts), jnp.zeros(paths)
    )
    return loops.scan(retreat, nothing, records, reverse=True)[1]


def _fit_with_hedges(functions: Array, held: Array, gains: Array) -> tuple[Array, Array, Array]:
    """The coefficients of the value and of the hedges, and the value on each path less the hedges' gains."""
    inverse = _inverse_gram(functions, functions, _RIDGE)
    smoother = _inverse_gram(functions, functions, _HEDGE_RIDGE) @ functions
    # A lone path in a tail would otherwise be fitted by every hedge at once, and so overshot.
    damping = 1 / (1 + _DAMPING * (smoother * functions).sum(0) * (gains**2).sum(0))
    hedges = jnp.zeros((len(gains), len(functions)))
    for _ in range(2):  # the second turn takes out the first one's own sampling noise
        misses = held - inverse @ (functions @ held) @ functions
        more = (gains * (damping * misses)[None]) @ smoother.T
        held -= ((more @ functions) * gains).sum(0)
        hedges += more
    return inverse @ (functions @ held), hedges, held


def _corrections(functions: Array, gain: Array, misses: Array, may_exercise: Array, unit: Array) -> tuple[Array, Array]:
    """What the second and third fits add to the first one's gain from holding on; and `nearby`."""

    def least_squares(target: Array, weights: Array) -> Array:
        weighted = functions * weights[None]
        return _inverse_gram(functions, weighted, _CORRECTION_RIDGE) @ (weighted @ target)

    rough = least_squares(misses, may_exercise)
    gain += unit * (rough @ functions)
    shares = may_exercise / unit**2
    shares /= shares.sum()
    nearby = _NEARBY * jnp.sqrt((gain - gain @ shares) ** 2 @ shares) + 1e-100
    fine = rough + least_squares(misses - rough @ functions, may_exercise / (1 + (gain / nearby) ** 2) ** 2)
    return jnp.stack([rough, fine]), nearby


def _no_corrections(
    functions: Array, gain: Array, misses: Array, may_exercise: Array, unit: Array
) -> tuple[Array, Array]:
    """Under `shard_map` its zeros must vary over the same devices as a fit."""
    zero = jnp.zeros_like(functions[:, 0] * gain[0] * misses[0] * may_exercise[0])
    return jnp.stack([zero, zero]), zero[0] + 1e-100


def _inverse_gram(functions: Array, weighted: Array, ridge: float) -> Array:
    gram = weighted @ functions.T
    return jnp.linalg.inv(gram + (ridge * gram[0, 0] + 1e-100) * np.eye(len(functions)))
