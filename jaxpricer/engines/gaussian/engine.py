"""The engine for swaptions, rate caps and rate floors."""

from jaxpricer.engines.accuracy import VOL_TOLERANCE, Valuation
from jaxpricer.engines.bumps import Bumps, SecondOrder, greek_columns
from jaxpricer.engines.engine import Engine, Extras
from jaxpricer.engines.flat_vol import BACHELIER
from jaxpricer.engines.gaussian.run import RateBook
from jaxpricer.engines.gaussian.valuation import greeks_of_options, value_options
from jaxpricer.products import Product, RateProduct


class GaussianEngine(Engine):
    """Quadrature over the rate factors, which are normal at an option's expiry."""

    name = "gaussian"

    def supports(self, product: Product) -> bool:
        return isinstance(product, RateProduct)

    def value(self, product: Product, extras: Extras) -> Valuation:
        assert isinstance(product, RateProduct)
        book = RateBook.of(product, self.model)
        if extras.has_greeks:
            return self._with_greeks(book)
        options = book.run(value_options, self.model, self.request.tolerance)
        if extras is Extras.NOTHING or not product.has_implied_vol:
            return book.summary(options)
        vol = book.in_terms_of(BACHELIER, options).flat_vol().if_within(VOL_TOLERANCE)
        return book.summary(options)._replace(columns={"implied_vol": book.nan_if_invalid(vol.reshape(product.shape))})

    def _with_greeks(self, book: RateBook) -> Valuation:
        """The index and its volatility do not move such a trade, so those Greeks are 0 if the model has them."""
        options = book.run(greeks_of_options, self.model, self.request.tolerance)
        zero = 0 * options.value
        gradient = Bumps(
            time=options.theta, vol=zero, domestic=options.rho, foreign=zero, parameters=options.parameters
        )
        columns = greek_columns(self.model, gradient, SecondOrder(zero, zero, zero))
        return book.summary(options)._replace(columns={name: book.by_trade(each) for name, each in columns.items()})
