"""An FX table's own quotes, kept beside the strikes and volatilities that they give, for the risk to them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxpricer import Model
from jaxpricer.core import namespace
from jaxpricer.market import DeltaConventions, FxExpiry, Smile, WingQuote, smile_from_quotes

_STEP = 1e-6


class FxTimes(NamedTuple):
    """In years. Without conventions, the delivery is the expiry and the spot date is today."""

    expiry: float
    delivery: float
    spot_date: float = 0.0

    def forward_and_discount(self, model: Model) -> Array:
        """The forward for the delivery, and the foreign discount factor from the spot date to then."""
        times = np.array([self.spot_date, self.delivery])
        xp = namespace(model)
        dividends = model.log_growth(np.array(self.expiry)) - model.log_carry(np.array(self.expiry))
        logs = xp.stack(
            [
                model.log_carry(times) + dividends * np.array([0.0, 1.0]),
                model.foreign.log_discount(times, model.domestic),
            ]
        )
        return xp.stack([model.spot_or_one, 1.0]) * xp.exp(logs[:, 1] - logs[:, 0])

    def on(self, model: Model) -> FxExpiry:
        return FxExpiry(self.expiry, *self.forward_and_discount(model).tolist())


class QuotedSmile(NamedTuple):
    times: FxTimes
    expiry: FxExpiry
    atm: float
    wings: Sequence[WingQuote]
    conventions: DeltaConventions

    @property
    def quotes(self) -> dict[str, float]:
        found = {"ATM": self.atm}
        for delta, risk_reversal, butterfly in self.wings:
            found |= {f"{100 * delta:g}D RR": risk_reversal, f"{100 * delta:g}D BF": butterfly}
        return found

    def smile(self) -> Smile:
        return smile_from_quotes(self.atm, self.wings, self.expiry, self.conventions)

    def slopes(self) -> np.ndarray:
        """Of the log strikes and of the volatilities, in each of `quotes`, then the forward and the discount factor.

        They are differences, since SciPy's solvers find the points, to the last digits.
        """
        inputs = np.array([*self.quotes.values(), self.expiry.forward, self.expiry.foreign_discount])
        sizes = _STEP * np.where(np.arange(len(inputs)) < len(self.quotes), 1, inputs)
        slopes = []
        for step in np.diag(sizes):
            above, below = (self._with(inputs + sign * step).smile() for sign in (1, -1))
            slopes.append(np.array([np.log(above.strikes / below.strikes), above.vols - below.vols]) / (2 * step.sum()))
        return np.array(slopes)

    def _with(self, inputs: np.ndarray) -> Self:
        atm, *spreads, forward, discount = inputs.tolist()
        wings = [WingQuote(wing.delta, *spreads[2 * n : 2 * n + 2]) for n, wing in enumerate(self.wings)]
        return self._replace(atm=atm, wings=wings, expiry=FxExpiry(self.expiry.years, forward, discount))
