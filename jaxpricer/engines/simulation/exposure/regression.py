"""What is left of each contract, as a function of its states: fitted on paths of its own, and read on the others.

The fit goes back from a trade's last date, and decides any exercise on the way (Longstaff and Schwartz 2001). Hedges
take most of the noise out of it (Potters, Bouchaud and Sestovic 2001). An exposure needs the value on every path of
every trade, so the basis is half the size of an exercise policy's, and turns to the direction in which the value moves.
"""

import dataclasses
import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.engines.simulation.exposure.events import Seen, Stops
from jaxpricer.numerics import loops, smoothing
from jaxpricer.runtime import kernel, kernel_result
from jaxpricer.runtime.fusion import materialise

BATCHES = 64
"""Of the fit's paths, whose means show its noise."""
_FARTHEST = 5.0  # deviations of a state
_FARTHEST_AMOUNT = 100.0
_BENDS = (-1.7, -0.8, 0.0, 0.8, 1.7)
_BEND_WIDTH = 0.45
_MOST_CROSSED = 5
_FIRST_OTHER = 3
_ROUNDING = 1e-5  # of a state's size, in single precision
_RIDGE = 3e-6  # which is above the rounding of single precision
_BASIS_SHARE = 4
_LEAST_RIDGE = 0.1  # of the usual one, for a function that few paths have
_STIFF_RIDGE = 1e-3
_BINS = 32
_BIN_WIDTH = 0.2  # in the arcsinh of the distance from where the value curves
_BEYOND_THE_FARTHEST = 4.0  # times its lead over the usual batch's
_SMOOTHING = 0.05  # of the deviation of the gain from holding on


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Rules:
    decider: int
    """1 if the holder may exercise, -1 if the other party may, and otherwise 0."""
    pays_after_a_hit: bool
    is_differentiated: bool = False

    def gates(self, untouched: Array) -> Array:
        """The value is the sum of one function for each, times it."""
        return jnp.stack([untouched, 1 - untouched] if self.pays_after_a_hit else [untouched])


@kernel_result
class Basis(NamedTuple):
    """The states; smooth bends in the first, and along the direction; and the others' products with both."""

    centres: Array
    scales: Array
    """0 for a state that does not vary."""
    direction: Array
    bend_centre: Array
    bend_spread: Array

    @classmethod
    def of(cls, states: Array, shares: Array, target: Array, curvature: Array) -> Self:
        """`shares` weigh the paths, and `curvature` is any measure of how far the value is from linear on each."""
        centres = states @ shares
        deviations = jnp.sqrt((states - centres[:, None]) ** 2 @ shares)
        varies = deviations > _ROUNDING * abs(centres) + 1e-12
        basis = cls(centres, jnp.where(varies, 1 / deviations, 0.0), 0 * centres, jnp.zeros(()), jnp.ones(()))
        # A few paths are enough to place the bends.
        states, shares, target, curvature = (
            each[..., : len(shares) // _BASIS_SHARE] for each in (states, shares, target, curvature)
        )
        shares /= shares.sum()
        smooth = basis._scaled(states) * (np.arange(len(states)) != 1)[:, None]
        weighted = smooth * shares[None]
        gram = weighted @ smooth.T
        direction = jnp.linalg.solve(gram + _STIFF_RIDGE * np.eye(len(states)), weighted @ (target - target @ shares))
        direction /= jnp.sqrt(direction @ gram @ direction + 1e-200)
        along = direction @ smooth
        where_it_curves = shares * (curvature + 1e-100) / (shares @ (curvature + 1e-100))
        centre = where_it_curves @ along
        spread = jnp.sqrt(where_it_curves @ (along - centre) ** 2) + 1e-3
        return basis._replace(direction=direction, bend_centre=centre, bend_spread=spread)

    def _scaled(self, states: Array) -> Array:
        """The amounts reach further, since the value may be linear in them over any range."""
        reach = np.array([_FARTHEST, _FARTHEST_AMOUNT, _FARTHEST_AMOUNT, *[_FARTHEST] * (len(states) - _FIRST_OTHER)])
        reach = reach[:, None].astype(states.dtype)
        return jnp.clip((states - self.centres[:, None]) * self.scales[:, None], -reach, reach)

    def _along(self, scaled: list[Array]) -> Array:
        along = sum((weight * each for weight, each in zip(self.direction, scaled, strict=True)), -self.bend_centre)
        return materialise(along / self.bend_spread)

    def bins(self, states: Array) -> Array:
        """Each path's number among slices across the direction, which are narrower than the bends."""
        place = jnp.arcsinh(self._along([*self._scaled(states)])) / _BIN_WIDTH + _BINS / 2
        return jnp.clip(place, 0, _BINS - 1).astype(jnp.int32)

    def at(self, states: Array) -> list[Array]:
        scaled = [*materialise(self._scaled(states))]
        first = scaled[0]
        along = self._along(scaled)
        bends = [jnp.sqrt((each - place) ** 2 + _BEND_WIDTH**2) for each in (first, along) for place in _BENDS]
        middle = bends[-len(_BENDS) // 2]
        others = scaled[_FIRST_OTHER : _FIRST_OTHER + _MOST_CROSSED]
        crossed = [each * other for other in others for each in (first, middle)]
        return [jnp.ones_like(first), *scaled, *bends, *crossed, others[0] ** 2]


@kernel_result
class Fit(NamedTuple):
    """Of a trade's value, in bonds for its last date."""

    basis: Basis
    coefficients: Array
    limits: Array
    """They keep a value within what the trade can pay."""


@kernel_result
class Misses(NamedTuple):
    """With an entry for each batch of the fit's paths. Those of several trades add up to their netting set's."""

    noise: Array
    """The mean of what is paid, less the fitted value."""
    misfit: Array
    """A sample with the same mean square as the fitted value's error on one path."""


class _Later(NamedTuple):
    """What the stops that follow leave on each path, discounted."""

    paid: Array
    hedges_gains: Array
    fitted: Array
    """What is paid until the next fit, and that fit's value."""
    motions: Array
    curvature: Array


def _in_double(seen: Seen) -> Seen:
    return jax.tree.map(lambda each: each.astype(float), seen)


def _single(values: Array) -> Array:
    """Products over the paths take half the time in it, and a step of refinement restores what that loses."""
    return values.astype(jnp.float32)


def _moments(functions: Array, values: Array) -> Array:
    return (functions @ _single(values)).astype(float)


def _combined(coefficients: Array, functions: Array) -> Array:
    return (_single(coefficients) @ functions).astype(float)


def _hedges_gains(halves: list[Array], gram: Array, change: Array, shocks: Array) -> Array:
    """Each half of the paths takes the hedges that the other half gives, so that their gains have the mean 0."""
    covariance = (shocks @ shocks.T).astype(float) / shocks.shape[1]
    whitening = jnp.linalg.inv(covariance + (_RIDGE * covariance.trace() + 1e-100) * np.eye(len(shocks)))
    inverse = 2 * _inverse(gram, _STIFF_RIDGE)
    own_shocks = jnp.split(shocks, 2, axis=1)
    changes = jnp.split(_single(change), 2)
    hedges = [whitening @ ((own_shocks[n] * changes[n][None]) @ halves[n].T) @ inverse for n in range(2)]
    gains = jnp.concatenate([sum(_single(hedges[1 - n]) @ halves[n] * own_shocks[n]) for n in range(2)]).astype(float)
    return gains * jnp.clip(gains @ change / (gains @ gains + 1e-200), 0, 1)


def _inverse(gram: Array, ridge: float) -> Array:
    """The ridge spares the constant, which is the first function."""
    ridges = (
        ridge * (gram.diagonal() + _LEAST_RIDGE * gram.trace() / len(gram)) * np.where(np.arange(len(gram)), 1.0, 1e-3)
    )
    return jnp.linalg.inv(gram + jnp.diag(ridges + 1e-100))


def _keeping_the_mean(found: Array, limits: Array, bond: Array, running: Array, paid: Array) -> Array:
    """What to add to a fit's constant, since the paths' weights and the limits move its mean. By Newton's steps."""
    shift = jnp.zeros(())
    for _ in range(2):
        moved = found + shift * running
        slope = lax.stop_gradient(bond @ (running * (moved > limits[0]) * (moved < limits[1])))
        shift += jnp.where(slope > 0, (paid - bond * jnp.clip(moved, *limits)).sum() / jnp.maximum(slope, 1e-100), 0.0)
    return shift


def _limits(paid: Array) -> Array:
    """The least and the most that is paid. Each is up to doubled, unless every batch of paths reaches it."""
    by_batch = paid.reshape(BATCHES, -1)
    extremes = jnp.stack([-by_batch.min(1, initial=0), by_batch.max(1, initial=0)])
    farthest = extremes.max(1)
    reach = jnp.minimum(farthest + _BEYOND_THE_FARTHEST * (farthest - extremes.mean(1)), 2 * farthest)
    return jnp.where(reach > _ROUNDING * reach.max(), reach, 0.0) * np.array([-1.0, 1.0])


def _misfit(misses: Array, bins: Array) -> Array:
    """The mean miss of a path's neighbours is the part that the basis could not follow, with the fit's own noise."""
    sums = jnp.zeros((_BINS, 2)).at[bins].add(jnp.stack([misses, jnp.ones_like(misses)], 1))
    # A few paths far out move no quantile, so their bins count for little.
    on_paths = (sums[:, 0] / jnp.maximum(sums[:, 1], len(misses) / BATCHES))[bins]
    # Random signs keep quasi-random paths from cancelling.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(misses))
    return (signs * on_paths).reshape(BATCHES, -1).sum(1) / np.sqrt(len(misses) / BATCHES)


def _fitted(rules: Rules, later: _Later, seen: Seen, motions: Array) -> tuple[_Later, Fit, Misses]:
    """Derivatives hold the basis, the hedges and the policy."""
    states, untouched, bond, still = lax.stop_gradient((seen.states, seen.untouched, seen.bond, later))
    # The noise grows with the index, whose upper tail would otherwise decide the whole fit.
    weights = materialise(1 / (1 + states[2] / (states[2].mean() + 1e-30)))
    shares = (untouched + 0.01 * rules.pays_after_a_hit + 1e-100) * weights**2
    expected = still.fitted / bond
    basis = Basis.of(states, shares / shares.sum(), expected, still.curvature)
    in_single = jax.tree.map(_single, basis)
    gates = rules.gates(seen.untouched) * weights[None]
    moving = [
        materialise(jnp.stack([gate * each for gate in own_gates for each in in_single.at(own_states)]))
        for own_states, own_gates in zip(
            *(jnp.split(_single(each), 2, 1) for each in (seen.states, gates)), strict=True
        )
    ]
    halves = lax.stop_gradient(moving)
    gram = sum(half @ half.T for half in halves).astype(float)  # type: ignore[union-attr]
    inverse = _inverse(gram, _RIDGE)

    def solved(target: Array) -> Array:
        return inverse @ sum(map(_moments, halves, jnp.split(target, 2)))

    def fitted(coefficients: Array, functions: list[Array]) -> Array:
        return jnp.concatenate([_combined(coefficients, half) for half in functions])

    rough = solved(expected * weights)
    change = expected * weights - fitted(rough, halves)
    gains = _hedges_gains(halves, gram, change, _single(still.motions - motions))
    hedges_gains = still.hedges_gains + gains * bond / weights
    target = (later.paid - hedges_gains) / seen.bond * weights
    coefficients = lax.stop_gradient(rough + solved(target - fitted(rough, halves)))
    found = fitted(coefficients, moving) / weights
    value = lax.stop_gradient(found) * bond
    if rules.is_differentiated:  # this step adds nothing to the coefficients, but gives them their derivative
        rest = target - found * weights
        step = solved(rest - lax.stop_gradient(rest))
        coefficients += step
        found += fitted(step, halves) / weights
    limits = _limits(still.paid / bond)
    running = rules.gates(seen.untouched).sum(0)
    shift = _keeping_the_mean(found, limits, seen.bond, running, later.paid - hedges_gains)
    hedged = still.paid - hedges_gains
    kept = lax.stop_gradient(jnp.clip(found + shift * running, *limits)) * bond
    misses = Misses(
        (hedged - value).reshape(BATCHES, -1).mean(1), _misfit(hedged - kept, in_single.bins(_single(states)))
    )
    coefficients += shift * (np.arange(len(coefficients)) % (len(coefficients) // len(gates)) == 0)
    following = _Later(later.paid, hedges_gains, value, motions, abs(change - gains))
    if rules.decider:
        gain = rules.decider * (jnp.clip(value, limits[0] * bond, limits[1] * bond) - seen.exercise)
        exercises = (seen.may_exercise > 0) & (gain < 0)
        ended = _Later(seen.exercise, 0 * value, seen.exercise, motions, 0 * value)
        following = _Later._make(
            old if old is motions else jnp.where(exercises, new, old) for new, old in zip(ended, following, strict=True)
        )
    return following, Fit(basis, coefficients, limits), misses


@kernel(purpose="the regression", is_light=False)
def fit_stops(rules: Rules, stops: Stops, seen: Seen, motions: Values) -> tuple[Fit, Misses]:
    """A fit for each stop, and its misses."""

    def retreat(later: _Later, own: tuple[Stops, Seen, Array]) -> tuple[_Later, tuple[Fit, Misses]]:
        stop, seen, motions = own

        def when_used() -> tuple[_Later, tuple[Fit, Misses]]:
            now = _in_double(seen)
            ended = jax.tree.map(jnp.zeros_like, later)._replace(motions=motions)
            after = jax.tree.map(functools.partial(jnp.where, stop.is_last), ended, later)
            fitted = functools.partial(_fitted, rules, after, now, motions)
            after, fit, misses = lax.cond(stop.is_valued, fitted, lambda: (after, *nothing))
            return after._replace(paid=after.paid + now.paid, fitted=after.fitted + now.paid), (fit, misses)

        return lax.cond(stop.is_used, when_used, lambda: (later, nothing))

    zero = jnp.zeros(seen.paid.shape[1])
    last = _Later(zero, zero, zero, jnp.zeros(motions.shape[1:], motions.dtype), zero)
    first = _in_double(jax.tree.map(lambda field: field[0], seen))
    shapes = jax.eval_shape(functools.partial(_fitted, rules), last, first, last.motions)[1:]
    nothing = jax.tree.map(lambda each: jnp.zeros(each.shape), shapes)
    by_stop = jax.tree.map(jnp.asarray, (stops, seen, motions))
    return loops.scan(loops.recomputed(retreat), last, by_stop, reverse=True)[1]


@kernel(purpose="the regression's derivatives", is_light=False)
def fit_in_reverse(rules: Rules, stops: Stops, seen: Seen, motions: Values, gradient: Values) -> Seen:
    """From a value's derivatives in the coefficients."""
    rules = dataclasses.replace(rules, is_differentiated=True)
    return jax.vjp(lambda seen: fit_stops.function(rules, stops, seen, motions)[0].coefficients, seen)[1](gradient)[0]


@kernel_result
class Valued(NamedTuple):
    """For each stop and path, times the notional, just after the stop's payments."""

    value: Array
    entered: Array
    """1 where an exercise has entered the trade's swap."""
    miss: Array
    """What it goes on to pay, less its value."""
    mean: Array
    """Of its value and of what it has paid, over the paths."""


@kernel(purpose="the trades' values", is_light=False)
def value_stops(rules: Rules, stops: Stops, seen: Seen, fits: Fit, uniforms: Values) -> Valued:
    """A barrier's chance of being untouched is made an outcome, by a uniform number for each path."""
    zero = jnp.zeros(len(uniforms))

    def value_of(seen: Seen, fit: Fit) -> Array:
        """On that outcome, and before it is known."""
        functions = jax.tree.map(_single, fit.basis).at(_single(seen.states))
        by_gate = _single(fit.coefficients).reshape(-1, len(functions))
        totals = jnp.stack(
            [zero + sum(weight * each for weight, each in zip(own, functions, strict=True)) for own in by_gate]
        )
        totals = materialise(jnp.clip(totals, *fit.limits) * seen.bond[None])
        outcome = seen.untouched + lax.stop_gradient((seen.untouched > uniforms) - seen.untouched)
        return jnp.stack([sum(rules.gates(each) * totals) for each in (outcome, seen.untouched)])

    def advance(
        kept: tuple[Array, Array], own: tuple[Stops, Seen, Fit]
    ) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        stop, seen, fit = own
        seen = _in_double(seen)
        is_alive = jnp.where(stop.is_first, 1.0, kept[0])
        paid = jnp.where(stop.is_first, 0.0, kept[1]) + is_alive * seen.paid
        value, expected = lax.cond(stop.is_valued, value_of, lambda *_: jnp.stack([zero, zero]), seen, fit)
        if rules.decider:
            gain = rules.decider * (value - seen.exercise)
            width = _SMOOTHING * lax.stop_gradient(gain).std()
            exercised = is_alive * seen.may_exercise * (1 - smoothing.step(gain, width))
            paid += exercised * seen.exercise
            is_alive -= exercised
        found = (
            stop.notional * is_alive * value,
            seen.entered + 1 - is_alive,
            stop.notional * (paid + is_alive * expected),
        )
        return (is_alive, paid), tuple(jnp.asarray(each, jnp.float32) for each in found)

    own = jax.tree.map(jnp.asarray, (stops, seen, fits))
    value, entered, claimed = loops.scan(loops.recomputed(advance), (zero, zero), own)[1]
    return Valued(value, entered, claimed[stops.last_stop] - claimed, claimed.mean(1, dtype=float))


@kernel(purpose="the values' derivatives", is_light=False)
def values_in_reverse(
    rules: Rules, stops: Stops, seen: Seen, fits: Fit, uniforms: Values, gradients: tuple[Values, Values]
) -> tuple[Seen, Array]:
    """From a value's derivatives in `Valued.value` and `Valued.entered`, to those in the coefficients too."""

    def valued(seen: Seen, coefficients: Array) -> tuple[Array, Array]:
        return value_stops.function(rules, stops, seen, fits._replace(coefficients=coefficients), uniforms)[:2]

    return jax.vjp(valued, seen, fits.coefficients)[1](gradients)
