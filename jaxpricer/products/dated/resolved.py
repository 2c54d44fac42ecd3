"""Any contract on a schedule of its own: with payment dates, terms that step, a later start or a past."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import static
from jaxpricer.core.node import is_built_in, with_fields
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.products.claims import Claim, GridMarket, Outline
from jaxpricer.products.contract import Contract, Event, Memory, Move
from jaxpricer.products.dated.timeline import Timeline
from jaxpricer.products.log_returns import GeometricMean, LogPayoff
from jaxpricer.products.market import Market
from jaxpricer.products.options import European
from jaxpricer.products.product import Expanded

_ROUNDING = 1e-9
_SHARED = (
    "holder_exercises",
    "needs_index",
    "is_continuous",
    "pays_all_or_nothing",
    "has_implied_vol",
    "underlying_counts",
    "_takes_negative_weights",
)


class Unpaid(NamedTuple):
    """What has been fixed and is yet to be paid, along a last axis."""

    times: Values
    amounts: Values


class _Progress(NamedTuple):
    has_begun: Array
    memory: Memory


def on_date(contract: Contract, steps: Mapping[str, Values], market: Market, memory: Memory) -> Event:
    """With the terms of that date's period. Steps of the notional are shares of it."""
    terms = {name: jnp.asarray(values)[market.number] for name, values in steps.items()}
    share = terms.pop("notional", 1.0)
    event = with_fields(contract, **terms).on_date(market, memory)
    return event._replace(pays=share * event.pays, exercise=None if event.exercise is None else share * event.exercise)


class ResolvedContract(Expanded, Contract):
    """It shows its `contract` the market of each date, and pays what that says when it is due."""

    contract: Contract
    """As it would have been written on the day of its start."""
    timeline: Timeline
    steps: Mapping[str, Values]
    """Terms for each date."""
    past: Memory
    """Its memory today, with no axis for the paths. It means nothing for a trade that has not begun before today."""
    unpaid: Unpaid | None
    any_starts_later: bool = static()
    any_is_over: bool = static()

    @staticmethod
    @functools.cache
    def class_for(kind: type[Contract]) -> type[ResolvedContract]:
        """One that tells the engines the same of itself."""
        shared = {name: getattr(kind, name) for name in _SHARED}
        return type(f"Dated{kind.__name__}", (ResolvedContract,), shared | {"__module__": kind.__module__})

    def __reduce__(self) -> tuple[Callable[..., ResolvedContract], tuple[type[Contract]], dict[str, object]]:
        """Its class is made as it is needed, so `pickle` cannot find that by its name."""
        return _empty, (type(self.contract),), vars(self)

    def dates(self) -> Values:
        begin, to_come = self.timeline.begin[..., None], self.timeline.to_come
        if not self.any_starts_later or self.is_continuous:
            return to_come
        xp = namespace(self.timeline)
        return xp.where(
            begin > 0, xp.concatenate([begin, to_come], -1), xp.concatenate([to_come, to_come[..., -1:]], -1)
        )

    def start(self, market: Market) -> _Progress:
        begin = self.timeline.begin
        memory = self.contract.start(self.timeline.on_date(market, jnp.asarray(-1)))
        if self.past is not None:

            def seasoned(past: Array, new: Array) -> Array:
                return jnp.where(begin < 0, past[..., None] if past.ndim < jnp.ndim(new) else past, new)

            memory = jax.tree.map(seasoned, self.past, memory)
        return _Progress(jnp.asarray(begin <= 0), memory)

    def on_step(self, move: Move, memory: Memory) -> _Progress:
        assert isinstance(memory, _Progress)
        moved = self.contract.on_step(move, memory.memory)
        is_watched = memory.has_begun & ~self.timeline.is_over
        return memory._replace(memory=jax.tree.map(functools.partial(jnp.where, is_watched), moved, memory.memory))

    def on_date(self, market: Market, memory: Memory) -> Event:
        assert isinstance(memory, _Progress)
        timeline = self.timeline
        if self.is_continuous:
            own = timeline.at_any_time(market)
            is_due = own.time >= -_ROUNDING
        else:
            number = timeline.past + market.number - (timeline.begin > 0)
            own = timeline.on_date(market, jnp.maximum(number, 0))
            is_due = (number >= 0) & ~timeline.is_over
        event = on_date(self.contract, self.steps, own, memory.memory)
        kept = event.memory
        if self.any_starts_later and not self.is_continuous:
            started = self.contract.start(timeline.on_date(market, jnp.asarray(-1)))
            kept = jax.tree.map(functools.partial(jnp.where, is_due), kept, started)
        delay = 1.0 if timeline.spot_date is None else own.bond(own.payment)
        pays = jnp.where(is_due, event.pays * delay, 0.0)
        if self.unpaid is not None:
            pays += jnp.where(
                market.number == 0, self.unpaid.amounts @ market.bond(jnp.asarray(self.unpaid.times)), 0.0
            )
        exercise = None if event.exercise is None else event.exercise * delay
        return Event(pays, _Progress(jnp.asarray(True), kept), exercise, event.may_exercise & is_due, event.regressors)

    def watches_steps(self) -> bool:
        return self.contract.watches_steps()

    def continuous_barriers(self) -> tuple[Values, Values] | None:
        return self.contract.continuous_barriers()

    def as_decided_at(self, spot: Values | float) -> Self:
        decided = self.contract.as_decided_at(spot)
        if decided is self.contract:
            return self
        is_watched = (self.timeline.begin <= 0) & ~self.timeline.is_over
        where = functools.partial(namespace(self, spot).where, is_watched)
        return with_fields(self, contract=jax.tree.map(where, decided, self.contract))

    def chance_running(self, memory: Memory) -> Array | float:
        assert isinstance(memory, _Progress)
        return self.contract.chance_running(memory.memory)

    def _untouched(self, memory: Memory) -> Array | float:
        assert isinstance(memory, _Progress)
        return jnp.where(memory.has_begun, self.contract._untouched(memory.memory), 1.0)

    def _pays_after_a_hit(self) -> bool:
        return self.contract._pays_after_a_hit() or self.unpaid is not None

    def _paid_early(self, memory: Memory) -> Array | float:
        assert isinstance(memory, _Progress)
        return jnp.where(memory.has_begun & ~self.timeline.is_over, self.contract._paid_early(memory.memory), 0.0)

    def _states(self, memory: Memory) -> list[Array]:
        assert isinstance(memory, _Progress)
        return self.contract._states(memory.memory)

    def may_be_exercised(self) -> bool:
        return self.contract.may_be_exercised()

    def scale(self, spot: Values | float) -> Values | float:
        return self.contract.scale(spot)

    def _largest_payment(self, spot: Values | float) -> Values | float:
        """0 where nothing is left to chance."""
        is_open = ~self.timeline.is_over
        if self.past is not None and not is_traced(self.past):
            is_open &= (self.timeline.begin >= 0) | (np.asarray(self.contract.chance_running(self.past)) != 0)
        return is_open * self.contract._largest_payment(spot)

    def control(self) -> European | None:
        """Its contract's last option: on every date if that has one on its first, and otherwise on the last."""
        options = self.contract.control()
        if options is None:
            return None
        strike, is_call, amount = (np.atleast_1d(term) for term in (options.strike, options.is_call, options.notional))
        dates = self.dates()
        is_held = (dates == dates[..., -1:]) | (amount[..., :1] != 0)
        return European(strike=strike[..., -1:], expiry=dates, is_call=is_call[..., -1:], notional=is_held * 1.0)

    @property
    def is_simple(self) -> bool:
        """Whether its terms are one set, and all that it pays is still to be fixed."""
        return not (self.steps or self.any_is_over or self.unpaid is not None)

    def _as_log_payoff(self) -> LogPayoff | None:
        has_own = self.is_simple and self.contract._has_true("_log_payoff")
        return self.contract._log_payoff(self.timeline.remainder(), self.past) if has_own else None

    def _mean_control(self) -> GeometricMean | None:
        if self.any_starts_later or self.any_is_over:
            return None
        return self.contract._mean_like(self.timeline.remainder(), self.past)

    @classmethod
    def has_true_claims(cls) -> bool:
        return True

    def claims(self) -> tuple[Claim, ...]:
        """A grid ends on a barrier that is watched all the time, and so cannot wait for the watching to begin."""
        contract = self.contract
        if not (self.is_simple and is_built_in(contract) and contract.has_true_claims()):
            return ()
        barriers = contract.continuous_barriers()
        if self.any_starts_later and barriers is not None and (is_traced(barriers) or contract._is_watched().any()):
            return ()
        claims = contract._claims_after(self.past, self.timeline.begin < 0)
        return tuple(
            _ResolvedClaim(
                claim=claim,
                timeline=self.timeline,
                has_one_date=claim.dates()[..., 0] == claim.dates()[..., -1],
                is_continuous=self.is_continuous,
            )
            for claim in claims
        )


def _empty(kind: type[Contract]) -> ResolvedContract:
    return object.__new__(ResolvedContract.class_for(kind))


class _ResolvedClaim(Claim):
    """Its `claim` sees values in units that are paid when the date's own amounts are."""

    claim: Claim
    timeline: Timeline
    has_one_date: Values
    is_continuous: bool = static()

    @property
    def may_jump(self) -> bool:  # type: ignore[override]
        return self.claim.may_jump

    def dates(self) -> Values:
        xp = namespace(self)
        begin, to_come = self.timeline.begin[..., None], self.timeline.to_come
        if self.is_continuous:
            return xp.concatenate([xp.where(begin > 0, begin, to_come), to_come], -1)
        return xp.where(self.has_one_date[..., None], to_come[..., -1:], to_come)

    def outline(self) -> Outline:
        return self.claim.outline()

    def is_needed(self) -> Values | bool:
        return self.claim.is_needed()

    def before_date(self, market: GridMarket, after: Array) -> Array:
        timeline = self.timeline
        number = jnp.where(self.has_one_date, timeline.date_count - 1, timeline.past + market.number)
        own = timeline.at_any_time(market) if self.is_continuous else timeline.on_date(market, number)
        delay = own.bond(own.payment)
        return delay * self.claim.before_date(own, after / delay)

    def exercise_value(self, market: GridMarket) -> Array | None:
        own = self.timeline.at_any_time(market)
        if (value := self.claim.exercise_value(own)) is None:
            return None
        return jnp.where((self.timeline.begin > 0) & (market.number < 0), 0.0, value * own.bond(own.payment))
