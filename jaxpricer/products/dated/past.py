"""A seasoned contract's memory, from its own events on the fixings.

What the fixings do not give takes other values on other paths, so a difference among those shows that it is needed.
"""

from __future__ import annotations

import enum
import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxpricer.core.types import Values
from jaxpricer.numerics import loops
from jaxpricer.products.contract import Contract, Memory, Move
from jaxpricer.products.dated.resolved import on_date
from jaxpricer.products.dated.timeline import Timeline
from jaxpricer.products.market import Market
from jaxpricer.runtime import kernel, kernel_result

_PATHS = 11  # a length that no axis of a memory is likely to have


class Doubt(enum.IntEnum):
    """The path on which each is another value. The first path has the best guesses."""

    LOW_START = 1
    HIGH_START = 2
    MISSING_RATE = 3
    ANY_RATE = 4
    MARKET = 5


def _on_path(doubt: Doubt) -> np.ndarray:
    return np.arange(_PATHS) == doubt


class Record(NamedTuple):
    """For each trade, where it stands among the fixings."""

    log_start: Values
    """A guess, unless `has_start`."""
    has_start: Values
    places: Values
    """For each date, that of its fixing, or -1."""
    first: Values
    """The number of the first date that matters."""
    rates: Values
    """Fixed on the start, and then on each date. NaN if unknown."""
    is_unpaid: Values


@kernel_result
class Replayed(NamedTuple):
    memory: list[Array]
    """Its leaves."""
    amounts: Array
    """For each date, if it is unpaid."""
    done: Array
    """The dates up to the first without a fixing."""
    depends_on: Array
    """For each `Doubt`."""
    has_ended: Array
    is_settled: Array


def _past_market(timeline: Timeline, record: Record, factors: Array, number: Array, log_index: Array) -> Market:
    other = _on_path(Doubt.MARKET)
    known = jnp.asarray(record.rates)[number + 1]
    rate = jnp.where(jnp.isnan(known), 0.05 * _on_path(Doubt.MISSING_RATE), known + 0.05 * _on_path(Doubt.ANY_RATE))
    dates, lags, accruals = map(jnp.asarray, (timeline.dates, timeline.lags, timeline.accruals))
    following = jnp.minimum(number + 1, len(dates) - 1)
    time = jnp.where(number < 0, 0.0, dates[number])
    payment, next_payment = time + lags[number + 1], dates[following] + lags[following + 1]

    def bond(maturity: Array) -> Array:
        """The floating rate gives it as far as the next payment."""
        share = (jnp.asarray(maturity) - payment)[..., None] / jnp.maximum(next_payment - payment, 1e-9)
        shape = (1,) * (share.ndim - 1) + (-1,)
        return 1 / (1 + share * (rate * accruals[following]).reshape(shape) + (share > 1 + 1e-6) * other.reshape(shape))

    def foreign_bond(maturity: Array) -> Array:
        return jnp.broadcast_to(1 + 0.1 * other, (*jnp.shape(maturity), _PATHS))

    return Market(
        dates=dates,
        number=number,
        time=time,
        log_index=log_index,
        volatility=jnp.asarray(0.2 + 0.1 * other),
        factors=factors[:, None] + 0.01 * other[None],
        discount=jnp.exp(0.1 * other * (1 + time)),
        bond=bond,
        foreign_bond=foreign_bond,
        projection_spread=0.0,
        deviation=jnp.zeros(()),
        lags=lags,
        accruals=accruals,
    )


def _started(contract: Contract, timeline: Timeline, record: Record, factors: Array) -> tuple[Memory, Array]:
    guesses = 1.0 * _on_path(Doubt.HIGH_START) - _on_path(Doubt.LOW_START)
    log_start = jnp.where(record.has_start, 0.0, guesses) + record.log_start
    return contract.start(_past_market(timeline, record, factors, jnp.asarray(-1), log_start)), log_start


def memory_structure(contracts: Contract, timelines: Timeline, records: Record, factors: np.ndarray) -> PyTreeDef:
    """For flat trades."""
    one = jax.tree.map(lambda field: field[0], (contracts, timelines, records))
    return jax.tree.structure(jax.eval_shape(_started, *one, factors)[0])


@kernel(purpose="the trades' past")
def replay(
    contracts: Contract,
    steps: Mapping[str, Values],
    timelines: Timeline,
    records: Record,
    times: Array,
    log_fixings: Array,
    factors: Array,
) -> Replayed:
    """For flat trades. The last time may be repeated."""

    def of_trade(contract: Contract, steps: Mapping[str, Values], timeline: Timeline, record: Record) -> Replayed:
        end = timeline.begin + timeline.dates[-1]

        def advance(place: Array, state: tuple[Memory, Array, Array, Array]) -> tuple[Memory, Array, Array, Array]:
            memory, log_before, number, amounts = state
            log_index = jnp.full(_PATHS, log_fixings[place])
            last = jnp.minimum(number, len(record.places) - 1)
            market = _past_market(timeline, record, factors, last, log_index)
            is_alive = (times[place] >= timeline.begin - 1e-9) & (times[place] <= end + 1e-9)
            moved = contract.on_step(Move(log_before, log_index, jnp.zeros(_PATHS), market.discount), memory)
            memory = contract._settled(jax.tree.map(functools.partial(jnp.where, is_alive), moved, memory))
            is_date = (number < timeline.past) & (record.places[last] == place)
            event = on_date(contract, steps, market, memory)
            memory = contract._settled(jax.tree.map(functools.partial(jnp.where, is_date), event.memory, memory))
            amounts = amounts.at[last].add(jnp.where(is_date & record.is_unpaid[last], event.pays, 0.0))
            return memory, jnp.where(is_alive, log_index, log_before), number + is_date, amounts

        state = (
            *_started(contract, timeline, record, factors),
            jnp.asarray(record.first),
            jnp.zeros((len(record.places), _PATHS)),
        )
        memory, _, done, amounts = loops.count_up(0, len(times), advance, state)
        has_ended = jnp.all(jnp.asarray(contract.chance_running(memory)) == 0)
        by_path = [leaf for leaf in jax.tree.leaves(memory) if jnp.shape(leaf)[-1:] == (_PATHS,)]
        differs = sum((_differs(leaf) for leaf in by_path), jnp.zeros(_PATHS, bool)) & ~has_ended | _differs(amounts)
        first_path = jax.tree.map(lambda leaf: leaf[..., 0] if jnp.shape(leaf)[-1:] == (_PATHS,) else leaf, memory)
        is_settled = jnp.all(jnp.asarray(contract._is_settled(memory)))
        return Replayed(jax.tree.leaves(first_path), amounts[:, 0], done, differs, has_ended, is_settled)

    return jax.vmap(of_trade)(contracts, steps, timelines, records)


def _differs(values: Array) -> Array:
    """For each path, from the first."""
    rows = values.reshape(-1, _PATHS)
    return (~jnp.isclose(rows, rows[:, :1], rtol=1e-12, atol=0)).any(0)
