"""Volatilities or prices of swaptions, and of caps and floors on the interest rate, in either currency."""

import abc
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.quotes.bounds import PriceBounds
from calibration.quotes.kind import Axis, QuoteKind, Repriced
from calibration.quotes.residuals import LOOSE_TOLERANCE, FastVols, with_a_volatility
from jaxpricer import Model, Product, RateCap, Swaption
from jaxpricer.core import InputError, Values, namespace, static
from jaxpricer.core.node import with_fields
from jaxpricer.engines import BACHELIER, BLACK, Formula, RateBook, value_options
from jaxpricer.engines.gaussian.valuation import Job
from jaxpricer.market.dates import When
from jaxpricer.products import RateProduct
from jaxpricer.products.dated import DatedTerms, dated_product
from jaxpricer.products.rates import SwapOptions
from jaxpricer.runtime.padding import padded_size, with_last_repeated
from jaxpricer.verbs import Pricer

_LEAST_TIME_VALUE = 1e-14  # of the annuity
_FEWEST_QUOTES = 8
_SHORT_RULE = (3, 3, 3)
_USUAL_NORMAL_VOL = 0.008
_SLOWEST_REVERSION = 0.03
_REVERSION_RATIO = 10.0  # between the guesses for one factor and the next


class RateVols(FastVols):
    """The true model, on a short rule."""

    side: str = static()
    formula: Formula = static()
    options: SwapOptions
    """Flat. Their strikes are NaN at the money."""
    shift: np.ndarray
    prices: np.ndarray | None

    def book(self, model: Model) -> RateBook:
        """With the strikes at the money of the model's curve: the fair rate of the periods that are yet to fix."""
        options = self.options
        swaps = model.currency(self.side).swap(options.dates, options.accruals, options.floating)
        xp = namespace(options, swaps)
        annuity = (swaps.annuity * (options.expiry > 0)).reshape(len(self.shift), -1)
        fair = (annuity * swaps.rate.reshape(annuity.shape)).sum(1) / annuity.sum(1)
        strike = xp.where(xp.isnan(options.strike), xp.repeat(fair, annuity.shape[1]), options.strike)
        return RateBook(annuity.shape, None, options._replace(strike=strike))

    def padded(self, count: int) -> tuple[Self, int]:
        size = padded_size(count, least=_FEWEST_QUOTES)

        def of_options(field: np.ndarray) -> np.ndarray:
            by_quote = field.reshape(count, -1, *field.shape[1:])
            return with_last_repeated(by_quote, size).reshape(-1, *field.shape[1:])

        options = jax.tree.map(of_options, self.options)
        shift, prices = jax.tree.map(lambda field: with_last_repeated(field, size), (self.shift, self.prices))
        return with_fields(self, options=options, shift=shift, prices=prices), size

    def on(self, model: Model) -> Array:
        book = self.book(model)
        found = value_options(Job(self.side, _SHORT_RULE), model, book.options, jnp.asarray(LOOSE_TOLERANCE))
        rows = book.in_terms_of(self.formula, found, self.shift)
        vols = with_a_volatility(rows, _LEAST_TIME_VALUE).flat_vol().vol
        if self.prices is None:
            return vols
        return vols - rows.at_prices(self.prices, book.total(found.value), _LEAST_TIME_VALUE).flat_vol().vol


class RateQuotes(QuoteKind):
    """Errors are in the quoted kind of volatility, and for prices in the normal one."""

    strike_is_rate: ClassVar[bool] = True
    fits_rates: ClassVar[bool] = True
    product_type: ClassVar[type[RateProduct]]
    _latest: tuple[object, RateVols] | None = None

    @abc.abstractmethod
    def product_terms(self) -> dict[str, np.ndarray]:
        """Beside the strike and the expiry."""

    @property
    def is_normal(self) -> bool:
        return self.quotes.vol is None or self.quotes.vol_type == "normal"

    @property
    def vol_axis(self) -> Axis:
        return Axis("Normal volatility, bp", 1e4) if self.is_normal else super().vol_axis

    def check(self) -> None:
        if self.quotes.yoy_swap_rates or self.quotes.zc_swap_rates or self.quotes.forward is not None:
            raise InputError("quotes on interest rates cannot carry an index's forwards or inflation swap rates")
        if not self.is_normal and (self.quotes.strike + self.quotes.shift <= 0).any():
            raise InputError("a Black volatility needs a strike above minus its shift; give the shift")
        self.products()

    def products(self) -> list[tuple[np.ndarray, Product]]:
        """In years, with a strike of 0 at the money."""
        quotes = self.quotes
        product = self.product_type(strike=np.nan_to_num(quotes.strike), expiry=quotes.expiry, **self.product_terms())  # type: ignore[call-arg, arg-type]
        return [(np.arange(len(quotes)), product)]

    def _on_dates(self, model: Model) -> Product:
        quotes = self.quotes
        conventions = getattr(model.conventions, quotes.side, None)
        if conventions is None:
            raise InputError(f"the quotes are on dates, so the model needs conventions.{quotes.side}")
        numbers = {"strike": np.nan_to_num(quotes.strike), "notional": np.ones(len(quotes)), **self.product_terms()}
        numbers["fixing"] = np.full(len(quotes), np.nan)
        terms = DatedTerms(model, When.of_years(quotes.expiry), When.of_years(quotes.start), numbers)
        return dated_product(self.product_type, terms, conventions).checked()

    def fast_vols(self, model: Model, approximation: str | None) -> RateVols:
        """They depend on the model only through its dates, and a fit asks for them several times."""
        key = model.valuation_date, model.conventions, model.has_gaussian_rates
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._vols(model)
        return self._latest[1]

    def _vols(self, model: Model) -> RateVols:
        quotes = self.quotes
        product = self._on_dates(model) if quotes.on_dates else self.products()[0][1]
        assert isinstance(product, RateProduct)
        book = RateBook.of(product, model)
        if not (book.options.expiry.reshape(book.shape) > 0).any(1).all():
            raise InputError(
                "a cap's only rate is fixed today, so it has no volatility; give its period, or leave it out"
            )
        options = book.options._replace(strike=np.repeat(quotes.strike, book.periods))  # type: ignore[arg-type]
        formula = BACHELIER if self.is_normal else BLACK
        return RateVols(side=quotes.side, formula=formula, options=options, shift=quotes.shift, prices=quotes.price)

    def reprice(self, pricer: Pricer) -> Repriced:
        quotes = self.quotes
        vols = self.fast_vols(pricer.model, None)
        book = vols.book(pricer.model)
        found = book.run(value_options, pricer.model, None, quotes.side)
        rows = book.in_terms_of(vols.formula, found, quotes.shift)
        prices = book.total(found.value)
        market = quotes.vol if quotes.price is None else rows.at_prices(quotes.price, prices).flat_vol().vol
        return Repriced._make([rows.flat_vol().vol, market, prices, book.worst_status(found.status)])

    def _forward_terms(self, model: Model) -> tuple[SwapOptions, Values, Values]:
        """The options, their annuities and their swap rates, with a row for each quote."""
        book = self.fast_vols(model, None).book(model)
        swaps = model.currency(self.quotes.side).swap(book.options.dates, book.options.accruals, book.options.floating)
        options = jax.tree.map(lambda field: field.reshape(*book.shape, *field.shape[1:]), book.options)
        return options, swaps.annuity.reshape(book.shape), swaps.rate.reshape(book.shape)

    def check_model(self, model: Model) -> None:
        if not self.is_normal:
            options, _, rates = self._forward_terms(model)
            if ((rates + self.quotes.shift[:, None] <= 0) & (options.expiry > 0)).any():
                raise InputError("a forward rate is not above minus its shift, so it has no Black volatility")

    def price_bounds(self, model: Model) -> PriceBounds:
        options, annuities, rates = self._forward_terms(model)
        intrinsic = np.asarray((annuities * np.maximum(options.sign * (rates - options.strike), 0)).sum(1))
        return PriceBounds(intrinsic, most=np.ones(len(intrinsic)))

    def strikes(self, model: Model) -> np.ndarray:
        return np.asarray(self._forward_terms(model)[0].strike[:, 0])

    def suggested_start(self, model: Model) -> dict[str, float]:
        quotes = self.quotes
        level = _USUAL_NORMAL_VOL
        if quotes.vol is not None:
            level = float(np.median(quotes.vol * (1 if self.is_normal else self.strikes(model) + quotes.shift)))
        count = len(getattr(model, quotes.side).factors)
        start = {}
        for n in range(count):
            start[f"{quotes.side[0]}{n + 1}.mean_reversion"] = min(_SLOWEST_REVERSION * _REVERSION_RATIO**n, 4.0)
            start[f"{quotes.side[0]}{n + 1}.sigma"] = level / count**0.5
        return start


class SwaptionQuotes(RateQuotes):
    types: ClassVar[tuple[str, ...]] = tuple(Swaption.trade_types)
    terms: ClassVar[tuple[str, ...]] = ("type", "tenor", "period")
    product_type: ClassVar[type[RateProduct]] = Swaption

    @property
    def tenor(self) -> np.ndarray:
        if self.quotes.tenor is None:
            raise InputError("swaption quotes need a tenor")
        return self.quotes.tenor

    def product_terms(self) -> dict[str, np.ndarray]:
        return {"tenor": self.tenor, "period": self.quotes.period, "is_payer": self.quotes.type == "payer_swaption"}

    def describe(self, row: int) -> str:
        return f"{self.quotes.expiry[row]:.4g} into {self.tenor[row]:.4g} years"

    @property
    def _has_smiles(self) -> bool:
        return len(np.unique(self.quotes.expiry + 1j * self.tenor)) < len(self.quotes)

    @property
    def strike_axis_label(self) -> str:  # type: ignore[override]
        return "Strike, %" if self._has_smiles else "Tenor, years"

    def strike_axis(self, model: Model) -> np.ndarray:
        return 100 * self.strikes(model) if self._has_smiles else self.tenor

    def series(self) -> np.ndarray:
        return self.tenor if self._has_smiles else np.zeros(len(self.quotes))


class RateCapQuotes(RateQuotes):
    types: ClassVar[tuple[str, ...]] = tuple(RateCap.trade_types)
    product_type: ClassVar[type[RateProduct]] = RateCap

    def product_terms(self) -> dict[str, np.ndarray]:
        return {"start": self.quotes.start, "period": self.quotes.period, "is_cap": self.quotes.type == "rate_cap"}

    @property
    def last_exercise(self) -> np.ndarray:
        return np.maximum(self.quotes.expiry - self.quotes.period, self.quotes.start)

    def describe(self, row: int) -> str:
        if np.isnan(self.quotes.strike[row]):
            return f"the money at {self.quotes.expiry[row]:.4g} years"
        return super().describe(row)

    def strike_axis(self, model: Model) -> np.ndarray:
        return 100 * self.strikes(model)
