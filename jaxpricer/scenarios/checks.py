"""What the mean of some scenarios should be: martingale tests, and repriced vanillas and swaptions."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.core.types import Values
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products import European, Swaption
from jaxpricer.products.assets import on_assets
from jaxpricer.verbs import Pricer

SWAP_YEARS = (5, 10)
_MOST_TIMES = 30
_EXPIRIES = 3
_DEVIATIONS = np.array([-0.75, 0.0, 0.75])
_PRICE_TOLERANCE = 1e-4
_ERRORS_ALLOWED = 5.0
_SHARE_ALLOWED = 1e-4


class Scenarios(NamedTuple):
    """With a row for each path and a column for each time."""

    deflator: np.ndarray
    indices: dict[str, np.ndarray]
    volatilities: dict[str, np.ndarray]
    yields: dict[str, np.ndarray]
    """With a last axis for the short rate, and then for all tenors."""


class Check(NamedTuple):
    """Some rows of the report, and what is paid for them on each path, discounted."""

    rows: pl.DataFrame
    paid: Callable[[Scenarios], np.ndarray]


def _some(times: np.ndarray, count: int) -> np.ndarray:
    """The places of so many of those after today, with the last among them."""
    later = np.flatnonzero(times > 0)
    return (
        later[np.unique(np.ceil(np.arange(1, count + 1) * len(later) / count).astype(int) - 1)] if len(later) else later
    )


class Checks:
    """`tenors` are all that are simulated, and `shown` those that are written."""

    def __init__(self, model: CrossAsset, times: np.ndarray, tenors: np.ndarray, shown: np.ndarray) -> None:
        self.model = model
        self.times = times
        self.tenors = tenors
        self.checks = [*self._martingales(shown), *self._vanillas(), *self._swaptions()] if times[-1] > 0 else []

    def _unit(self, scenarios: Scenarios, rates: str, places: np.ndarray) -> np.ndarray:
        """One of a currency, in the model's and discounted."""
        found = scenarios.deflator[:, places]
        for name, sign in self.model.links()[rates]:
            found = found * scenarios.indices[name][:, places] ** float(sign)
        return found

    def _bonds(self, scenarios: Scenarios, rates: str, places: np.ndarray, years: np.ndarray) -> np.ndarray:
        return np.exp(-years * scenarios.yields[rates][:, places][..., 1 + np.searchsorted(self.tenors, years)])

    def _rows(
        self, test: str, name: str, places: np.ndarray, expected: Values, **others: np.ndarray | float
    ) -> pl.DataFrame:
        given = {
            "time": self.times[places],
            "tenor": np.nan,
            "strike": np.nan,
            "expected": expected,
            "expected_error": 0.0,
        }
        columns = {key: np.broadcast_to(values, len(places)).astype(float) for key, values in (given | others).items()}
        return pl.DataFrame({"test": test, "name": name, **columns}, nan_to_null=True)

    def _martingales(self, tenors: np.ndarray) -> Iterator[Check]:
        model = self.model
        places = _some(self.times, _MOST_TIMES)
        times = self.times[places]
        for name, links in model.links().items():
            if any(model.indices[link.name].dividends for link in links):
                continue
            curve = model.curve_of(name)
            for tenor in [0.0, *tenors] if curve.rates.factors else [0.0]:

                def bond(scenarios: Scenarios, name: str = name, tenor: float = tenor) -> np.ndarray:
                    return (
                        self._unit(scenarios, name, places)
                        * self._bonds(scenarios, name, places, np.array([tenor]))[..., 0]
                    )

                expected = model.exchange_rate(name) * np.exp(curve.rates.log_discount(times + tenor, curve.nominal))
                if tenor or not links:  # the others are their indices' tests
                    yield Check(
                        self._rows("bond" if tenor else "deflator", name, places, expected, tenor=tenor or np.nan), bond
                    )
        for name, index in model.indices.items():

            def delivered(scenarios: Scenarios, name: str = name, currency: str = index.domestic) -> np.ndarray:
                return self._unit(scenarios, currency, places) * scenarios.indices[name][:, places]

            own = model.hybrid(name)
            logs = own.log_growth(times) + own.domestic.log_discount(times)
            yield Check(
                self._rows("index", name, places, model.exchange_rate(index.domestic) * own.spot * np.exp(logs)),
                delivered,
            )

    def _vanillas(self) -> Iterator[Check]:
        places = np.repeat(_some(self.times, _EXPIRIES), len(_DEVIATIONS))
        times = self.times[places]
        moneyness = np.resize(_DEVIATIONS, len(places))
        signs = np.where(moneyness < 0, -1.0, 1.0)
        for name, index in self.model.indices.items():
            own = self.model.hybrid(name)
            volatility = np.asarray(own.dynamics("qe").typical_scales(times / 2).volatility)
            strikes = own.spot * np.exp(own.log_growth(times) + moneyness * volatility * np.sqrt(times))

            def paid(scenarios: Scenarios, name: str = name, strikes: np.ndarray = strikes) -> np.ndarray:
                gains = signs[None] * (scenarios.indices[name][:, places] - strikes[None])
                return self._unit(scenarios, self.model.indices[name].domestic, places) * np.maximum(gains, 0)

            options = on_assets(
                European(strike=strikes, expiry=times, is_call=signs > 0), name, currency=index.domestic
            )
            price, error, _ = Pricer(self.model, "auto", None if own.is_levered else _PRICE_TOLERANCE).evaluate(options)
            rows = self._rows("call", name, places, np.asarray(price), strike=strikes, expected_error=np.asarray(error))
            yield Check(rows.with_columns(test=pl.Series(np.where(signs > 0, "call", "put"))), paid)

    def _swaptions(self) -> Iterator[Check]:
        """At the money, on annual swaps."""
        places = _some(self.times, _EXPIRIES)
        times = self.times[places]
        for name, rates in self.model.rates.items():
            for length in SWAP_YEARS if rates.factors and not self.model.why_not_paid_in(name) else ():
                years = np.arange(1.0, length + 1)
                dates = times[:, None] + np.append(0.0, years)[None]
                strikes = np.asarray(self.model.curve_of(name).swap(dates, np.diff(dates)).rate)

                def paid(
                    scenarios: Scenarios, name: str = name, years: np.ndarray = years, strikes: np.ndarray = strikes
                ) -> np.ndarray:
                    bonds = self._bonds(scenarios, name, places, years)
                    annuity = bonds.sum(-1)
                    growth = math.exp(self.model.rates[name].projection_spread or 0.0)
                    swap = growth * (1 + annuity - bonds[..., -1]) - (1 + strikes[None]) * annuity
                    return self._unit(scenarios, name, places) * np.maximum(swap, 0)

                swaptions = on_assets(Swaption(strike=strikes, expiry=times, tenor=float(length)), currency=name)
                price = np.asarray(Pricer(self.model, "auto").evaluate(swaptions).price)
                yield Check(self._rows("payer_swaption", name, places, price, tenor=length, strike=strikes), paid)

    def sums(self, scenarios: Scenarios) -> np.ndarray:
        """Of each row's misses and of their squares, over the antithetic pairs."""
        misses = [
            check.paid(scenarios) - check.rows["expected"].fill_null(0.0).to_numpy()[None] for check in self.checks
        ]
        by_path = np.hstack([np.zeros((len(scenarios.deflator), 0)), *misses])
        pairs = (by_path[::2] + by_path[1::2]) / 2
        return np.stack([pairs.sum(0), (pairs**2).sum(0)])

    def report(self, sums: np.ndarray, pairs: int) -> pl.DataFrame:
        rows = pl.concat(
            [check.rows for check in self.checks] or [self._rows("", "", np.zeros(0, int), np.zeros(0)).clear()]
        )
        expected = rows["expected"].to_numpy()
        miss = sums[0] / pairs
        error = np.sqrt(np.maximum(sums[1] / pairs - miss**2, 0) / (pairs - 1))
        allowed = _ERRORS_ALLOWED * np.hypot(error, rows["expected_error"].to_numpy()) + _SHARE_ALLOWED * abs(expected)
        return rows.with_columns(
            pl.Series("simulated", np.nan_to_num(expected) + miss),
            pl.Series("standard_error", error),
            pl.Series("status", np.where(abs(miss) <= allowed + 1e-12, "ok", "inaccurate"), pl.String),
        )
