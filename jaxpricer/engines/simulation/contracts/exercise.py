"""When to exercise, by the regression of Longstaff and Schwartz (2001), on paths that are used for nothing else.

A first fit of the gain from holding on finds the boundary roughly. A second, weighted towards it, decides nearby. The
same functions give hedges, as in Potters, Bouchaud and Sestovic (2001), which take most of the noise out of both the
fits and the price.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.errors import InputError
from jaxpricer.engines.simulation.contracts.walk import Date, Plan, Tile, walk
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.volatility import Constant
from jaxpricer.numerics import loops, smoothing
from jaxpricer.products.contract import Contract
from jaxpricer.runtime import kernel, kernel_result

_MOST_CUBIC_STATES = 5
_FARTHEST = 4.0  # deviations of a state, beyond which a polynomial means nothing
_LEAST_DEVIATION = 2e-4  # a state that varies less is left out
_SMOOTHING = 0.3
_WIDEST_SMOOTHING = 0.15  # of `nearby`
_RIDGE = 1e-9
_NEARBY = 0.6  # of the deviation of the first fit


@kernel_result
class Rule(NamedTuple):
    """For each block."""

    centre: Array
    deviation: Array
    """Of each state."""
    coefficients: Array
    """Of the two fits of the gain; and then of the hedge against each Brownian motion over the next block."""
    nearby: Array

    def at(self, states: Array, last_move: Array) -> tuple[Array, Array]:
        """At one block: 1 where it exercises and else 0, and the hedges.

        The former has a derivative, smoothed over a share of `last_move`, the first state's deviation over the block.
        So Greeks are those of this rule's value, whose distance from the best is of second order.
        """

        def fit(states: Array) -> tuple[Array, Array]:
            fitted = self.coefficients @ _basis(states, self.centre, self.deviation)
            return _gain(fitted[0], fitted[1], self.nearby), fitted[2:]

        fixed = lax.stop_gradient(states)
        nudge = jnp.zeros_like(fixed).at[0].set(_SMOOTHING * last_move)
        # Where states move together, nudging one leaves the paths that were fitted, and the fit can be wild.
        width = jnp.minimum(abs(fit(fixed + nudge)[0] - fit(fixed - nudge)[0]) / 2, _WIDEST_SMOOTHING * self.nearby)
        gain, hedges = fit(states)
        return 1 - smoothing.step(gain, lax.stop_gradient(width)), lax.stop_gradient(hedges)


@kernel_result
class Record(NamedTuple):
    """For one trade, over blocks and then paths. Single precision will do for a fit."""

    states: Array
    pays: Array
    exercise: Array
    may_exercise: Array
    discount: Array
    shocks: Array


def states_at(model: Hybrid, contracts: Contract, date: Date) -> Array:
    """On which a trade's remaining value depends, for each trade."""
    market = date.market
    shared = list(market.factors)
    if contracts.needs_index:
        shared = [market.log_index, *shared]
        if not isinstance(model.volatility, Constant):
            shared.append(date.driver)
    rows = [jnp.broadcast_to(state, jnp.shape(date.events.pays)) for state in (*shared, *date.events.regressors)]
    return jnp.stack(rows or [0.0 * jnp.asarray(date.events.pays)], 1)


@kernel()
def record_chunk(plan: Plan, model: Hybrid, tile: Tile, key: Array) -> Record:
    """For a tile of one trade."""

    def note(_: None, date: Date) -> tuple[None, Record]:
        events = date.events
        if events.exercise is None:
            raise InputError(f"a {type(tile.contracts).__name__} may be exercised, so its events must give `exercise`")
        fields = states_at(model, tile.contracts, date), events.pays, events.exercise, events.may_exercise
        own = [*(jnp.asarray(field)[0] for field in fields), date.market.discount, date.shocks]
        return None, Record._make(field.astype(jnp.float32) for field in own)

    return walk(dataclasses.replace(plan, least_intensity=0.0), model, tile, key, note, None)[1]


@kernel()
def fit_rule(chunks: list[Record], sign: float) -> Rule:
    """`sign` is 1 if the holder decides, and -1 if the other party does."""

    def retreat(later: tuple[Array, Array], record: Record) -> tuple[tuple[Array, Array], Rule]:
        future, shocks = later
        states, pays, exercise, may_exercise, discount, own_shocks = (field.astype(float) for field in record)
        centre = states.mean(1)
        deviation = jnp.where(states.std(1) > _LEAST_DEVIATION, states.std(1), np.inf)
        basis = _basis(states, centre, deviation)
        held = future / discount
        inverse = _inverse_gram(basis, basis)
        surprise = held - inverse @ (basis @ held) @ basis
        hedges = (shocks * surprise[None]) @ basis.T @ inverse
        held -= ((hedges @ basis) * shocks).sum(0)

        gain = sign * (held - exercise)
        fits, nearby = lax.cond(may_exercise.any(), _fit, _never, basis, gain, may_exercise)
        ends = (may_exercise > 0) & (_gain(fits[0] @ basis, fits[1] @ basis, nearby) < 0)
        future = (jnp.where(ends, exercise, held) + pays) * discount
        return (future, own_shocks), Rule(centre, deviation, jnp.concatenate([fits, hedges]), nearby)

    records = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), *chunks)
    last = jnp.zeros(records.pays.shape[1:]), jnp.zeros(records.shocks.shape[1:])
    return loops.scan(retreat, last, records, reverse=True)[1]


def _gain(rough: Array, fine: Array, nearby: Array) -> Array:
    return jnp.where(abs(rough) < nearby, fine, rough)


def _fit(basis: Array, gain: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients of the two fits, and within what of 0 the first leaves it to the second."""

    def least_squares(target: Array, weights: Array) -> Array:
        weighted = basis * weights[None]
        return _inverse_gram(basis, weighted) @ (weighted @ target)

    rough = least_squares(gain, weights)
    fitted = rough @ basis
    shares = weights / weights.sum()
    nearby = _NEARBY * jnp.sqrt((fitted - fitted @ shares) ** 2 @ shares) + 1e-100
    fine = rough + least_squares(gain - fitted, weights / (1 + (fitted / nearby) ** 2) ** 2)
    return jnp.stack([rough, fine]), nearby


def _never(basis: Array, gain: Array, weights: Array) -> tuple[Array, Array]:
    """Under `shard_map` its zeros must vary over the same devices as a fit."""
    zero = jnp.zeros_like(basis[:, 0] * gain[0] * weights[0])
    return jnp.stack([zero, zero]), zero[0]


def _inverse_gram(basis: Array, weighted: Array) -> Array:
    gram = weighted @ basis.T
    return jnp.linalg.inv(gram + (_RIDGE * gram[0, 0] + 1e-100) * np.eye(len(basis)))


def _monomials(count: int) -> list[tuple[int, ...]]:
    """Cubics; with many states, quadratics in all but the first; and with few, higher powers of the first."""
    terms = [term for degree in range(4) for term in itertools.combinations_with_replacement(range(count), degree)]
    if count > _MOST_CUBIC_STATES:
        return [term for term in terms if len(term) < 3 or term[1] == 0]
    return [*terms, (0,) * 4, (0,) * 5]


def _basis(states: Array, centre: Array, deviation: Array) -> Array:
    scaled = jnp.clip((states - centre[:, None]) / deviation[:, None], -_FARTHEST, _FARTHEST)
    products: dict[tuple[int, ...], Array] = {(): jnp.ones_like(scaled[0])}
    for term in _monomials(len(states))[1:]:
        products[term] = products[term[:-1]] * scaled[term[-1]]
    return jnp.stack(list(products.values()))
