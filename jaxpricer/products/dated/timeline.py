"""A contract's own dates, and the market as it sees them: on a clock that runs from its start."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import namespace
from jaxpricer.products.log_returns import FixingTimes, Remainder
from jaxpricer.products.market import Market

SomeMarket = TypeVar("SomeMarket", bound=Market)


class Timeline(NamedTuple):
    """Arrays have the trades' shape, and some a last axis. Methods that take a market are for one trade."""

    begin: np.ndarray
    """Years from today."""
    dates: np.ndarray
    """Years from its start. The last may be repeated."""
    lags: np.ndarray
    """From the start, and then from each date, to its payment."""
    accruals: np.ndarray
    past: np.ndarray
    """How many of the dates have been fixed."""
    to_come: np.ndarray
    """The other dates, in years from today. If there are none, 0."""
    spot_date: np.ndarray | None
    """For an FX rate that is delivered with each payment: when today's is."""

    @property
    def date_count(self) -> np.ndarray:
        return (self.dates < self.dates[..., -1:]).sum(-1) + 1

    @property
    def is_over(self) -> np.ndarray:
        return self.past >= self.date_count

    def remainder(self) -> Remainder:
        xp = namespace(self)
        times = xp.concatenate([xp.maximum(self.begin, 0)[..., None], self.to_come], -1)
        numbers = self.past[..., None] + xp.ones(times.shape, int).cumsum(-1) - 1
        lags = xp.take_along_axis(self.lags, xp.minimum(numbers, self.lags.shape[-1] - 1), -1)
        spot_date = 0 * self.begin if self.spot_date is None else self.spot_date
        return Remainder(FixingTimes(times, lags, spot_date), self.begin < 0, self.date_count)

    def on_date(self, market: SomeMarket, number: Array) -> SomeMarket:
        """The market on its own date of that number, or for -1 on its start."""
        number = jnp.minimum(number, self.dates.shape[-1] - 1)
        time = jnp.where(number < 0, 0.0, jnp.asarray(self.dates)[number])
        own = {"dates": self.dates, "number": number, "lags": self.lags, "accruals": self.accruals}
        return self._delivered(_on_clock(dataclasses.replace(market, **jax.tree.map(jnp.asarray, own)), time))

    def at_any_time(self, market: SomeMarket) -> SomeMarket:
        """For a contract of which every instant is a date. The lag goes from its start's to its expiry's."""
        time = market.time - self.begin
        lag = self.lags[0] + (self.lags[-1] - self.lags[0]) * jnp.clip(time / self.dates[-1], 0, 1)
        own = dataclasses.replace(market, dates=market.dates - self.begin, lags=jnp.full(len(market.dates) + 1, lag))
        return self._delivered(_on_clock(own, time))

    def _delivered(self, market: SomeMarket) -> SomeMarket:
        """An FX rate is fixed for its delivery, as a dated option's is."""
        if self.spot_date is None or market.log_carry is None:
            return market
        growth = jnp.log(market.foreign_bond(market.payment) / market.bond(market.payment))
        return dataclasses.replace(market, log_index=market.log_index + growth - market.log_carry(self.spot_date))


def _on_clock(market: SomeMarket, time: Array) -> SomeMarket:
    shift = market.time - time
    return dataclasses.replace(
        market,
        time=time,
        bond=lambda maturity: market.bond(maturity + shift),
        foreign_bond=lambda maturity: market.foreign_bond(maturity + shift),
    )
