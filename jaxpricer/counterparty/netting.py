"""A netting set's credit and collateral, and what they make of its value on each path."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import number
from jaxpricer.core.node import Node
from jaxpricer.core.piecewise import Piecewise, knots_of, value_at
from jaxpricer.core.ranges import NON_NEGATIVE, Range
from jaxpricer.core.types import ArrayLike, Numbers, OptionalNumbers
from jaxpricer.engines.simulation.exposure.book import INSTANT
from jaxpricer.engines.simulation.exposure.valuation import Net

SIDES = ("cva", "dva")
JUST_BEFORE_AN_END = 1e-5
"""Years."""
_HAZARD = Range(0.0, 1.0)
"""A larger one is a percentage, typed without its sign."""


class NettingSet(Node):
    """The terms on which trades with one counterparty are netted. Defaults are independent of the market.

    Args:
        hazard: The counterparty's rate of default, for a year: 0.02 is 2%. Without it there is no CVA.
        recovery: The share of a claim that is recovered from it.
        own_hazard: Yours. Without it there is no DVA.
        own_recovery: The share that is recovered from you.
        threshold: Either party posts what it owes beyond this, in the model's currency. By default nothing is posted.
        margin_period: The years by which the collateral lags the value. Two weeks is `14 / 365`.

    Examples:
        >>> import jaxpricer as jp
        >>> float(jp.NettingSet(hazard=0.02, threshold=0.0, margin_period=14 / 365).recovery)
        0.4
    """

    hazard: ArrayLike | Piecewise | None = number(_HAZARD, default=None, piecewise=True)
    recovery: Numbers = number(Range(0.0, 1.0), default=0.4)
    own_hazard: ArrayLike | Piecewise | None = number(_HAZARD, default=None, piecewise=True)
    own_recovery: Numbers = number(Range(0.0, 1.0), default=0.4)
    threshold: OptionalNumbers = number(NON_NEGATIVE, default=None)
    margin_period: Numbers = number(Range(0.0, 1.0), default=0.0)

    def check(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, Piecewise) and np.ndim(value):
                raise InputError(f"{name} must be one number")
        if self.threshold is None and self.margin_period > 0:
            raise InputError("margin_period is for collateral, so it needs a threshold, which may be 0")

    def _credit(self, side: str) -> tuple[ArrayLike | Piecewise | None, float]:
        return (self.hazard, float(self.recovery)) if side == "cva" else (self.own_hazard, float(self.own_recovery))


def survival(hazard: ArrayLike | Piecewise | None, times: np.ndarray) -> np.ndarray:
    if hazard is None:
        return np.ones(len(times))
    edges = np.concatenate([[0.0], knots_of(hazard), [np.inf]])
    years = np.clip(times[:, None] - edges[None, :-1], 0, np.diff(edges)[None])
    return np.exp(-years @ value_at(hazard, edges[1:]))


def by_trapezoids(survivals: np.ndarray) -> np.ndarray:
    """The weight of each date's exposure: half of the chance of a default on either side of it."""
    defaults = np.pad(-np.diff(survivals), 1)
    return (defaults[1:] + defaults[:-1]) / 2


class Exposed(NamedTuple):
    """Discounted, for each netting set, date and path."""

    value: np.ndarray
    """Less the collateral."""
    collateral: np.ndarray | None
    lagged: np.ndarray | None
    """The value from which the collateral was called."""


class Netting(NamedTuple):
    times: np.ndarray
    """Of the exposure, from today."""
    dates: np.ndarray
    """On which the trades are valued: those, and a margin period before each."""
    now: np.ndarray
    before: np.ndarray
    """The places of those among the dates. This one has a row for each netting set."""
    thresholds: np.ndarray
    losses: np.ndarray
    """For each of the `SIDES`, netting set and time, the weight of the exposure in the adjustment."""

    @classmethod
    def of(cls, sets: Sequence[NettingSet], times: np.ndarray) -> Netting:
        lagged = np.array([np.maximum(times - own.margin_period, 0) for own in sets])
        dates = np.union1d(times, lagged)
        dates = dates[np.append(True, np.diff(dates) > 2 * INSTANT)]
        now, before = (np.searchsorted(dates, each, side="right") - 1 for each in (times, lagged))
        thresholds = np.array([np.inf if own.threshold is None else own.threshold for own in sets])
        credits = [[own._credit(side) for own in sets] for side in SIDES]
        losses = [
            [(1 - recovery) * by_trapezoids(survival(hazard, times)) for hazard, recovery in own] for own in credits
        ]
        return cls(times, dates, now, before, thresholds, np.array(losses))

    def exposed(self, net: Net) -> Exposed:
        if np.isinf(self.thresholds).all():
            return Exposed(net.value[:, self.now], None, None)
        deflator = net.deflator[self.now][None]
        lagged = np.take_along_axis(net.value, self.before[..., None], 1) * deflator / net.deflator[self.before]
        threshold = self.thresholds[:, None, None] * deflator
        collateral = lagged - np.clip(lagged, -threshold, threshold)
        return Exposed(net.value[:, self.now] - collateral, collateral, lagged)

    def slopes(self, exposed: Exposed, side: int) -> np.ndarray:
        """An adjustment's derivatives in the exposed values. It is also their sum, weighted by these."""
        sign = 1 - 2 * side
        return sign * self.losses[side][..., None] * (sign * exposed.value > 0) / exposed.value.shape[-1]

    def _on_dates(self, net: Net, now: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        weights = np.zeros(net.value.shape)
        np.add.at(weights.swapaxes(0, 1), self.now, now.swapaxes(0, 1))
        if before is not None:
            growth = net.deflator[self.now][None] / net.deflator[self.before]
            np.subtract.at(weights, (np.arange(len(weights))[:, None], self.before), before * growth)
        return weights

    def allocation(self, net: Net, exposed: Exposed, slopes: np.ndarray) -> np.ndarray:
        """The weights that give each trade's share. Collateral goes to the trades in proportion to their values."""
        if exposed.collateral is None or exposed.lagged is None:
            return self._on_dates(net, slopes, None)
        return self._on_dates(
            net, slopes, slopes * exposed.collateral / np.where(exposed.lagged == 0, 1.0, exposed.lagged)
        )

    def in_reverse(self, net: Net, exposed: Exposed, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An adjustment's derivatives in the net values, and in the log of the deflator."""
        in_log_deflator = np.zeros(net.deflator.shape)
        if exposed.collateral is None or exposed.lagged is None:
            return self._on_dates(net, slopes, None), in_log_deflator
        when_called = slopes * (exposed.collateral != 0)
        np.subtract.at(in_log_deflator, self.now, (slopes * exposed.collateral).sum(0))
        np.add.at(in_log_deflator, self.before, when_called * exposed.lagged)
        return self._on_dates(net, slopes, when_called), in_log_deflator
