"""Cross-currency basis swaps of two overnight rates, in which the leg without the spread resets its notional."""

import dataclasses

import numpy as np
from jax import Array

from calibration.quotes.instruments import Instruments, Maturities, dates_in_years
from jaxpricer import Model, Rates
from jaxpricer.core import InputError, Values, namespace
from jaxpricer.market.conventions import SwapConventions

_MONTHS_IN_A_PERIOD = 3


@dataclasses.dataclass(frozen=True, eq=False)
class BasisSwaps(Instruments):
    """They give the curve that discounts one currency under the other's collateral. Rates and FX are taken as known."""

    dates: np.ndarray
    accruals: np.ndarray
    """Of the spread."""
    spread_side: str
    overnight: Rates
    """The curve from which the overnight rate of `side` is projected. The collateral's is its discount curve."""

    @classmethod
    def of(
        cls, name: str, side: str, model: Model, maturities: Maturities, spreads: np.ndarray, spread_side: str
    ) -> "BasisSwaps":
        """The `model` is on both currencies' overnight curves."""
        if model.spot is None:
            raise InputError("basis swaps need a model of an FX rate, with a spot")
        periods = np.full(len(spreads), _MONTHS_IN_A_PERIOD)
        leg: SwapConventions | None = getattr(model.conventions, spread_side, None)
        fx = None if model.conventions is None else model.conventions.fx
        if maturities.when is None or (leg is None and fx is None):
            dates, accruals = dates_in_years(maturities.years, periods / 12)
        else:
            terms = maturities.terms(model)
            leg = leg or SwapConventions()
            if fx is not None:
                leg = dataclasses.replace(leg, calendar=fx.calendar, holidays=fx.holidays)
            spot = np.full(len(spreads), (fx or leg).settled(terms.today))
            days = leg.period_dates(spot, leg.end_date(spot, terms.today, maturities.when), periods)
            dates, accruals = terms.years(days), leg.floating_accruals(days)
        return cls(name, side, spreads, dates[:, -1], dates, accruals, spread_side, getattr(model, side))

    def implied(self, model: Model) -> Array:
        xp = namespace(model, self.overnight)

        def bonds_and_growth(side: str) -> tuple[Values, Values]:
            """The discount factors at the dates, and what 1 grows to in each period."""
            discounting: Rates = getattr(model, side)
            projection = self.overnight if side == self.side else discounting
            growth = xp.exp(-xp.diff(projection.log_discount(self.dates), axis=-1))
            return xp.exp(discounting.log_discount(self.dates)), growth

        bonds, growth = bonds_and_growth(self.spread_side)
        flat_bonds, flat_growth = bonds_and_growth("foreign" if self.spread_side == "domestic" else "domestic")
        # Each period of either leg is a loan of what is worth a unit of the spread's currency at its start.
        with_spread = bonds[:, 1:] * growth
        resetting = bonds[:, :-1] * flat_growth * flat_bonds[:, 1:] / flat_bonds[:, :-1]
        return (resetting - with_spread).sum(-1) / (bonds[:, 1:] * self.accruals).sum(-1)
