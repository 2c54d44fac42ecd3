"""Products that have legs or options on swaps, restated as contracts, so that one regression serves them all."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import static
from jaxpricer.core.node import unchecked
from jaxpricer.core.types import Values
from jaxpricer.products import Contract, Event, Legs, Market, PathProduct, Payoff
from jaxpricer.products.contract import Memory
from jaxpricer.products.exercisable import SwapPeriods
from jaxpricer.runtime.padding import padded_size, with_last_repeated

_FEWEST_DATES = 16
_INSTANT = 1e-9


def padded_dates(count: int) -> int:
    return padded_size(count, 1, _FEWEST_DATES)


class Strip(Contract):
    """One trade, with a row of terms for each of its dates. A date may be there twice."""

    times: Values

    def dates(self) -> Values:
        return self.times


class _Fixed(NamedTuple):
    log_reference: Array
    due: Array


class _Steps(NamedTuple):
    """Which of a leg's events each date is."""

    is_start: Values
    is_expiry: Values
    is_payment: Values


class LegStrip(Strip):
    """Legs that follow one another, so that one reference and one amount due are all that it remembers."""

    steps: _Steps
    terms: Legs
    leg_payoff: Payoff = static()
    tilt: int = static()
    remembers: bool = static()
    """Whether any leg starts later, or is paid after its expiry."""

    def start(self, market: Market) -> _Fixed:
        return _Fixed(0 * market.log_index, 0 * market.log_index)

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Fixed)
        leg, step = jax.tree.map(lambda field: jnp.asarray(field)[market.number], (self.terms, self.steps))
        reference = jnp.where(leg.start > 0, jnp.exp(memory.log_reference), leg.base)
        ratio = market.index / reference
        if leg.spot_date is not None:
            assert market.log_carry is not None
            to_delivery = leg.payment - leg.expiry + market.time
            ratio *= market.foreign_bond(to_delivery) / market.bond(to_delivery)
            ratio *= jnp.exp(-market.log_carry(leg.spot_date))
        gain = leg.sign * (ratio - leg.strike)
        if self.leg_payoff is Payoff.OPTION:
            gain = jnp.maximum(gain, 0)
        if self.leg_payoff is Payoff.DIGITAL:
            gain = jnp.where(gain == 0, 0.0, market.reaches(gain, 0.0))
        due = jnp.where(step.is_expiry, leg.weight * gain * reference**self.tilt, memory.due)
        log_reference = jnp.where(step.is_start, market.log_index, memory.log_reference * ~step.is_expiry)
        return Event(due * step.is_payment, _Fixed(log_reference, due * ~step.is_payment))

    def _states(self, memory: Memory) -> list[Array]:
        assert isinstance(memory, _Fixed)
        return [*memory] if self.remembers else []


def leg_strips(legs: Legs, payoff: Payoff, tilt: int) -> Iterator[tuple[LegStrip, int]]:
    """For one trade's legs, which have a start, a base and a payment; each strip with its number of dates."""
    assert legs.start is not None and legs.payment is not None
    chains: list[list[int]] = []
    for leg in np.argsort(legs.expiry, kind="stable").tolist():
        for chain in chains:
            is_after = legs.start[leg] <= 0 or legs.start[leg] >= legs.expiry[chain[-1]] - _INSTANT
            if is_after and legs.expiry[leg] >= legs.payment[chain[-1]] - _INSTANT:
                chain.append(leg)
                break
        else:
            chains.append([leg])
    for chain in chains:
        events = []
        for leg in chain:
            is_later = legs.payment[leg] > legs.expiry[leg] + _INSTANT
            events += [(legs.start[leg], leg, True, False, False)] * bool(legs.start[leg] > 0)
            events += [(legs.expiry[leg], leg, False, True, not is_later)]
            events += [(legs.payment[leg], leg, False, False, True)] * bool(is_later)
        events.sort(key=lambda event: round(float(event[0]), 8))
        times, own, *steps = (
            with_last_repeated(np.array(each), padded_dates(len(events))) for each in zip(*events, strict=True)
        )
        terms = Legs._make(None if field is None else field[own] for field in legs)
        strip = unchecked(
            LegStrip,
            times=times,
            steps=_Steps(*steps),
            terms=terms,
            leg_payoff=payoff,
            tilt=tilt,
            remembers=len(events) > len(chain),
        )
        yield strip, len(events)


class _Ratios(NamedTuple):
    log_reference: Array
    ratios: Array
    """A row for each leg, which is 1 until it is fixed."""


class PathStrip(Strip):
    """A `PathProduct`. Its first date is its start, and the others end its periods."""

    terms: PathProduct
    lengths: Values
    base: Values
    last: Values
    """The number of its last date."""

    def start(self, market: Market) -> _Ratios:
        return _Ratios(0 * market.log_index + jnp.log(self.base), jnp.ones((len(self.lengths), len(market.log_index))))

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Ratios)
        is_fixed = np.arange(len(self.lengths)) == self.last - market.number
        is_fixed &= market.number > 0
        ratios = jnp.where(is_fixed[:, None], jnp.exp(market.log_index - memory.log_reference)[None], memory.ratios)
        paid = jax.vmap(self.terms.paid, (1, None))(ratios, jnp.asarray(self.lengths))
        keeps_base = (market.number == 0) & (self.times[0] <= 0)
        kept = _Ratios(jnp.where(keeps_base, memory.log_reference, market.log_index), ratios)
        return Event(jnp.where(market.number == self.last, paid, 0.0), kept, regressors=(paid,))


def path_strip(terms: PathProduct, legs: Legs) -> tuple[PathStrip, int]:
    """For one trade, whose legs have the last period first."""
    assert legs.start is not None and legs.base is not None
    count = max(int(np.count_nonzero(legs.weight)), 1)
    times = np.append(legs.start[count - 1], legs.expiry[:count][::-1])
    fields = {"terms": terms, "lengths": legs.weight, "base": legs.base[0], "last": np.int64(count)}
    return unchecked(PathStrip, times=with_last_repeated(times, padded_dates(len(times))), **fields), len(times)


class SwapOptionStrip(Strip):
    """European options on swaps. It pays each one's value at its expiry, and remembers whether that was exercised."""

    needs_index: ClassVar[bool] = False

    periods: SwapPeriods
    signs: Values
    amounts: Values

    def start(self, market: Market) -> Array:
        return 0 * market.discount

    def on_date(self, market: Market, memory: Memory) -> Event:
        own = self.periods, self.signs, self.amounts
        periods, sign, amount = jax.tree.map(lambda field: jnp.asarray(field)[market.number], own)
        gain = sign * periods.value(market)
        return Event(amount * jnp.maximum(gain, 0), market.reaches(gain, 0.0))

    def _states(self, memory: Memory) -> list[Array]:
        return []
