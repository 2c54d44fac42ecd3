"""What a kind of quote must write."""

from __future__ import annotations

import abc
import itertools
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import numpy as np

from calibration.quotes.bounds import PriceBounds, price_bounds
from calibration.quotes.columns import QuoteColumns
from calibration.quotes.residuals import FastVols, ProductVols
from jaxpricer import Cosine, Model, Product
from jaxpricer.core import Registry
from jaxpricer.engines import OptionRows
from jaxpricer.models.volatility import SmileSummary
from jaxpricer.verbs import Pricer

FAST_AIM = 2e-9
"""What the optimiser's cosine series works towards, so that its loss is smooth."""
_MOST_NAMED = 5


class Repriced(NamedTuple):
    """The quotes as `jaxpricer price` would value them. A volatility that cannot be had is NaN."""

    model_vol: np.ndarray
    market_vol: np.ndarray
    model_price: np.ndarray
    status: np.ndarray

    def counted_errors(self, weight: np.ndarray) -> np.ndarray:
        return counted_errors(self.model_vol, self.market_vol, weight)


class SmileLevels(NamedTuple):
    short_vol: float
    """At the money, at the first expiry."""
    long_vol: float
    skew: float = 0.0
    """The change of volatility over a standard deviation of strike, as a share of the volatility."""


class Axis(NamedTuple):
    label: str
    multiplier: float


class QuoteKind(abc.ABC):
    """The meaning of some `Quotes`: which products they quote, and how a model is measured against them.

    A subclass names its `types` and writes `products`. That lets `Quotes`, quote files and `calibrate` take them, as
    Black volatilities or as prices for a unit of notional. Its errors are those of each product's flat volatility.

    Args:
        quotes: All of this kind.

    Examples:
        >>> import calibration
        >>> (rows, calls), = calibration.Quotes(expiry=1.0, strike=[90.0, 110.0], vol=0.2).kind.products()
        >>> calls
        European(notional=1.0, strike=[90.0, 110.0], expiry=[1.0, 1.0], is_call=True)
    """

    types: ClassVar[tuple[str, ...]]
    """Its names in the `type` column."""
    by_type: ClassVar[Registry[type[QuoteKind]]] = Registry("type of quote")
    """Every kind, by those names."""
    strike_is_rate: ClassVar[bool] = False
    """Whether a strike is a small decimal, so that a file's 2 cannot be meant as it stands."""
    fits_rates: ClassVar[bool] = False
    """Whether they fit one side's rate factors, and not the index's volatility."""
    terms: ClassVar[tuple[str, ...]] = ("type", "start", "period")
    """The fields that tell its quotes apart in a report, beside the expiry and the strike."""
    strike_axis_label: ClassVar[str] = "Strike, %"

    def __init__(self, quotes: QuoteColumns) -> None:
        self.quotes = quotes

    def __init_subclass__(cls) -> None:
        for name in vars(cls).get("types", ()):
            cls.by_type.add(name, cls)

    @abc.abstractmethod
    def products(self) -> list[tuple[np.ndarray, Product]]:
        """Flat arrays of options, each with the numbers of the quotes that it holds."""

    def products_on(self, model: Model) -> list[tuple[np.ndarray, Product]]:
        """The same, under the model's conventions. By default they have no part."""
        return self.products()

    def check(self) -> None:  # noqa: B027  (most kinds have nothing more to check)
        """Raise `InputError` for quotes that this kind cannot have."""

    def check_model(self, model: Model) -> None:  # noqa: B027
        """Raise `InputError` for a model on whose curves the quotes have no meaning."""

    def price_bounds(self, model: Model) -> PriceBounds:
        """Between which a price has a volatility."""
        return price_bounds(model, self.products())

    @property
    def last_exercise(self) -> np.ndarray:
        """For each quote, up to which a term structure's pieces move it."""
        return self.quotes.expiry

    def fast_vols(self, model: Model, approximation: str | None) -> FastVols:
        """What the compiled loop computes in place of `reprice`."""
        products = tuple((tuple(rows.tolist()), product) for rows, product in self.products())
        settings = Cosine(approximation=approximation, aim=FAST_AIM)
        return ProductVols(settings=settings, products=products, prices=self.quotes.price)

    def reprice(self, pricer: Pricer) -> Repriced:
        """By the method that the user asked for."""
        quotes = self.quotes
        found = Repriced._make(np.zeros(len(quotes), int if name == "status" else float) for name in Repriced._fields)
        for rows, product in self.products_on(pricer.model):
            result, found.model_vol[rows] = pricer.evaluate_with_vol(product)
            found.model_price[rows] = result.price
            found.status[rows] = result.status
            if quotes.price is not None:
                options = OptionRows.of_legs(*pricer.value_legs(product))
                found.market_vol[rows] = options.at_prices(quotes.price[rows], result.price).flat_vol().vol
        return found if quotes.vol is None else found._replace(market_vol=quotes.vol)

    def warm_up(self, pricer: Pricer) -> None:
        """Compile what `reprice` will need, while the loop compiles. By default, all that the start needs."""
        self.reprice(pricer)

    def levels(self, model: Model) -> SmileLevels:
        """From which a start is guessed."""
        level = 0.01 if self.quotes.vol is None else float(np.median(self.quotes.vol))
        return SmileLevels(level, level)

    @property
    def usual_kappa(self) -> float:
        """A mean reversion of the volatility that suits the expiries."""
        return float(np.clip(2 / np.sqrt(np.median(self.quotes.expiry)), 0.2, 4))

    def suggested_start(self, model: Model) -> dict[str, float]:
        """Values, by name or prefix, from which to fit these quotes."""
        levels = self.levels(model)
        rho = float(np.clip(4 * levels.skew, -0.7, 0.7))
        return model.suggested_start(SmileSummary(levels.short_vol, levels.long_vol, self.usual_kappa, rho))

    def arbitrage_notices(self, model: Model) -> list[str]:
        """What no model can fit. By default nothing is looked for."""
        return []

    def strike_axis(self, model: Model) -> np.ndarray:
        """Where each quote lies in a plot."""
        return 100 * self.quotes.strike

    @property
    def vol_axis(self) -> Axis:
        return Axis("Volatility, %", 100.0)

    def series(self) -> np.ndarray:
        """A label for each quote. Those of one expiry that share it are joined by a line."""
        return self.quotes.type if self.terms else np.zeros(len(self.quotes))

    def strikes(self, model: Model) -> np.ndarray:
        """With those that are at the money filled in."""
        return self.quotes.strike

    def describe(self, row: int) -> str:
        """One quote, for a message."""
        return f"strike {self.quotes.strike[row]:g} at {self.quotes.expiry[row]:.4g} years"


def counted_errors(model: np.ndarray, market: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Model less market volatility, where a quote that has a weight but no volatility counts against the fit.

    A missing volatility is taken as 0, and where both are missing the error is 100%.
    """
    stand_in = np.where(np.isnan(model) & np.isnan(market), 1.0, np.nan_to_num(model) - np.nan_to_num(market))
    return np.where(weight > 0, stand_in, model - market)


def root_mean_square(errors: np.ndarray) -> float:
    """Over those that are not NaN."""
    known = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else np.nan


def first_few(names: Iterable[str]) -> str:
    listed = list(itertools.islice(names, _MOST_NAMED + 1))
    return ", ".join(listed[:_MOST_NAMED]) + (", ..." if len(listed) > _MOST_NAMED else "")


def name_some(kind: QuoteKind, rows: np.ndarray) -> str:
    return first_few(map(kind.describe, rows))
