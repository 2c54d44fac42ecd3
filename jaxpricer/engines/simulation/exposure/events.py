"""Contracts along recorded paths: what they pay, and the states on which the rest of their value depends.

A tile is a row of stops. Each trade has one on today, on each of its dates and on each date of the exposure while it
runs; the next trade's follow. So no work is done for dates that a trade does not have.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.engines.simulation.exposure.recording import MOVES, Recording
from jaxpricer.engines.simulation.exposure.strips import SwapOptionStrip
from jaxpricer.numerics import loops
from jaxpricer.products import Contract, Event, Market, Move
from jaxpricer.products.contract import Memory
from jaxpricer.runtime import kernel, kernel_result
from jaxpricer.runtime.padding import padded_size

_FEWEST_STATES = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """A stop's rows are the deflator, each index's log, each one's volatility, each side's factors, and any move."""

    indices: int
    sides: int
    """The rates in which it pays; then the index's foreign ones; and for a quanto, its domestic ones."""
    is_watched: bool
    factor_counts: tuple[int, ...] | None
    """Of each side, for a user's contract, which may read the factors."""


class Trades(NamedTuple):
    contracts: Contract
    dates: Values
    weights: Values
    sides: Values
    """The numbers of its rates."""


class Stops(NamedTuple):
    """Unused ones are not `is_used`, and come last."""

    trade: Values
    time: Values
    number: Values
    """Of the trade's date, or of its next."""
    is_used: Values
    is_first: Values
    is_step: Values
    """Whether time has passed since the stop before."""
    is_date: Values
    is_last: Values
    is_valued: Values
    last_stop: Values
    """Of the same trade."""
    notional: Values


@kernel_result
class Seen(NamedTuple):
    """For each stop and path, in single precision. Amounts are discounted, and in the model's currency."""

    states: Array
    """The log of the forward, or a rate factor; what the next date would pay; the index; and then the others."""
    untouched: Array
    paid: Array
    exercise: Array
    may_exercise: Array
    bond: Array
    """For the trade's last date."""
    entered: Array
    """1 where the latest of its options on swaps was exercised."""


class _Kept(NamedTuple):
    memory: Memory
    log_index: Array
    """On the date before."""
    discount: Array
    exchange_rate: Array
    paid_early: Array


def _market(form: Form, trade: Trades, stop: Stops, recorded: Recording) -> Market:
    rows = jnp.asarray(recorded.rows).astype(float)
    curves = recorded.curves
    slots = curves.reversions.shape[1]
    logs, volatilities, factors, _ = jnp.split(rows[1:], np.cumsum([form.indices, form.indices, form.sides * slots]))
    factors = factors.reshape(form.sides, slots, -1)
    time, sides = jnp.asarray(stop.time), jnp.asarray(trade.sides)
    foreign, domestic = min(1, form.sides - 1), 2 * (form.sides == 3)

    def log_bond(side: int, maturity: Array) -> Array:
        covariance = jnp.asarray(recorded.covariances)[side]
        found = curves.log_bonds(sides[side], covariance, factors[side], time, jnp.reshape(maturity, -1))
        return found.reshape(*jnp.shape(maturity), -1)

    def foreign_bond(maturity: Array) -> Array:
        quanto = log_bond(0, maturity) - log_bond(domestic, maturity) if domestic else 0.0
        return jnp.exp(log_bond(foreign, maturity) + quanto)

    def log_carry(time: Values) -> Array:
        time = jnp.asarray(time)
        return curves.log_discount(sides[foreign], time) - curves.log_discount(sides[domestic], time)

    counts = form.factor_counts or (slots,) * form.sides
    weights = jnp.asarray(trade.weights)[:, None]
    return Market(
        dates=jnp.asarray(trade.dates),
        number=jnp.asarray(stop.number),
        time=time,
        log_index=(logs + jnp.log(abs(weights))).min(0) if form.indices else 0 * rows[0],
        volatility=volatilities[0] if form.indices else 0 * rows[0],
        factors=jnp.concatenate([own[:count] for own, count in zip(factors, counts, strict=True)]),
        discount=jnp.exp(rows[0]),
        bond=lambda maturity: jnp.exp(log_bond(0, maturity)),
        foreign_bond=foreign_bond,
        projection_spread=curves.spreads[sides[0]],
        deviation=jnp.zeros(()),
        log_carry=log_carry,
        several=weights * jnp.exp(logs) if form.indices > 1 else None,
    )


def _started(contract: Contract, market: Market) -> _Kept:
    today = dataclasses.replace(market, number=jnp.asarray(-1), discount=jnp.ones_like(market.discount))
    return _Kept(contract.start(today), market.log_index, today.discount, market.discount, 0 * market.discount)


def _event(contract: Contract, market: Market, memory: Memory, is_date: Values) -> Event:
    """Between dates it only gives a regressor, which for a swap takes many bonds, and which its factors can spare."""
    if contract.needs_index:
        return contract.on_date(market, memory)

    def on_date() -> Event:
        return jax.tree.map(jnp.asarray, contract.on_date(market, memory))

    nothing = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), jax.eval_shape(on_date))
    return lax.cond(is_date, on_date, lambda: nothing)


def _at_stop(form: Form, trades: Trades, kept: _Kept, stop: Stops, recorded: Recording) -> tuple[_Kept, Seen]:
    trade = jax.tree.map(lambda field: jnp.asarray(field)[stop.trade], trades)
    contract = trade.contracts
    market = _market(form, trade, stop, recorded)
    kept = jax.tree.map(functools.partial(jnp.where, stop.is_first), _started(contract, market), kept)
    deflator = market.discount
    deviation = lax.stop_gradient(market.log_index - kept.log_index).std()
    market = dataclasses.replace(market, discount=deflator / kept.exchange_rate, deviation=deviation)
    memory = kept.memory
    rows = jnp.asarray(recorded.rows).astype(float)
    if form.is_watched:
        move = Move._make([*rows[-len(MOVES) :], jnp.sqrt(kept.discount * market.discount)])
        memory = jax.tree.map(functools.partial(jnp.where, stop.is_step), contract.on_step(move, memory), memory)
    event = _event(contract, market, memory, stop.is_date)
    memory = jax.tree.map(functools.partial(jnp.where, stop.is_date), event.memory, memory)
    zero = 0 * deflator
    paid_early = jnp.where(stop.is_last, 0.0, contract._paid_early(memory)) * kept.exchange_rate
    paid = jnp.where(stop.is_date, event.pays * deflator, 0.0) + paid_early - kept.paid_early
    exercise = zero if event.exercise is None else event.exercise + zero
    bond = market.bond(market.dates[-1])
    states = [*event.regressors, *contract._states(memory), *market.factors]
    if form.indices:
        log_forward = market.log_index + jnp.log(market.foreign_bond(market.dates[-1]) / bond)
        others = rows[1 + form.indices : 1 + 2 * form.indices], rows[1 : 1 + form.indices * (form.indices > 1)]
        states = [log_forward, zero, market.index, others[0][0], *states, *others[1], *others[0][1:]]
    else:
        states = [rows[1], zero, zero, *states[: -len(market.factors) or None], *market.factors[1:]]
    states[1] = event.pays + exercise * event.may_exercise
    states += [zero] * (padded_size(len(states), 2, _FEWEST_STATES) - len(states))
    seen = Seen(
        states=jnp.stack([each + zero for each in states]),
        untouched=contract._untouched(memory) + zero,
        paid=paid,
        exercise=exercise * deflator,
        may_exercise=zero + (stop.is_date & event.may_exercise & (event.exercise is not None)),
        bond=bond * deflator,
        entered=jnp.asarray(memory) if isinstance(contract, SwapOptionStrip) else zero,
    )
    log_index = jnp.where(stop.is_date, market.log_index, kept.log_index)
    following = _Kept(memory, log_index, market.discount, kept.exchange_rate, paid_early)
    return following, jax.tree.map(lambda each: each.astype(jnp.float32), seen)


@kernel(purpose="the trades' events", is_light=False)
def see_stops(form: Form, trades: Trades, stops: Stops, market: Recording) -> Seen:
    def take_stop(kept: _Kept, own: tuple[Stops, Array, Array]) -> tuple[_Kept, Seen]:
        stop, rows, covariances = own
        at_stop = functools.partial(_at_stop, form, trades, kept, stop, Recording(rows, covariances, market.curves))
        return lax.cond(stop.is_used, at_stop, lambda: (kept, nothing))

    own = jax.tree.map(jnp.asarray, (stops, market.rows, market.covariances))
    trade, stop, rows, covariances = jax.tree.map(lambda field: jnp.asarray(field)[0], (trades, *own))
    recorded = Recording(rows, covariances, market.curves)
    first = lax.stop_gradient(_started(trade.contracts, _market(form, trade, stop, recorded)))
    shapes = jax.eval_shape(functools.partial(_at_stop, form, trades), first, stop, recorded)
    kept, nothing = jax.tree.map(lambda each: jnp.zeros(each.shape, each.dtype), shapes)
    return loops.scan(loops.recomputed(take_stop), kept, own)[1]


@kernel(purpose="the trades' derivatives", is_light=False)
def stops_in_reverse(form: Form, trades: Trades, stops: Stops, market: Recording, gradient: Seen) -> Recording:
    return jax.vjp(functools.partial(see_stops.function, form, trades, stops), market)[1](gradient)[0]
