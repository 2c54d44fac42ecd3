"""A model with a method and a tolerance: checked once, and then sent to its engine for each product."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError, PricingError, unknown
from jaxpricer.core.ranges import POSITIVE, as_numbers, check_double_precision
from jaxpricer.core.status import Status, status_words
from jaxpricer.core.types import ArrayLike, Values, is_traced, nan_where
from jaxpricer.engines import Book, LegValues, Method
from jaxpricer.engines.book import Trades
from jaxpricer.engines.flat_vol import BACHELIER, FlatVol, flat_vol
from jaxpricer.engines.fourier import refinement
from jaxpricer.engines.fourier.cosine import Cosine
from jaxpricer.engines.fourier.devices import TileKernel
from jaxpricer.engines.fourier.greeks import NAMED_GREEKS, Routes, greek_tile
from jaxpricer.engines.fourier.run import FourierRun, Result, TileResult
from jaxpricer.engines.fourier.settings import Fourier
from jaxpricer.engines.fourier.tile import value_tile
from jaxpricer.engines.gaussian.run import RateBook
from jaxpricer.engines.gaussian.valuation import greeks_of_options, value_options
from jaxpricer.engines.methods import METHOD_NAMES
from jaxpricer.engines.simulation.contracts.run import Progress, Simulator
from jaxpricer.engines.simulation.derivatives import NO_DERIVATIVES
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.surface.run import is_surface
from jaxpricer.engines.simulation.valuation import Control, simulate_legs
from jaxpricer.models import Model
from jaxpricer.models.gaussian import FactorModel, GaussianRates
from jaxpricer.models.hybrid.model import NO_TRANSFORM
from jaxpricer.models.names import parameters
from jaxpricer.models.rates import Rates
from jaxpricer.models.transform import Solver
from jaxpricer.products import Contract, European, Payoff, Product, RateProduct
from jaxpricer.runtime.compiling import as_jax_arrays
from jaxpricer.verbs.contracts import ContractPricer, Simulated, bias_notice, can_differentiate, with_derivatives
from jaxpricer.verbs.levered import FOR_LEGS, value_levered_legs

# An implied volatility's relative error: above the first it is undetermined, and above the last worth a contour.
_UNDETERMINED = 1e-3
_UNDETERMINED_IF_ROUGH = 0.05  # by simulation or the expansion
_WORTH_A_CONTOUR = 5e-5
_WHERE_NEEDED = MonteCarlo(steps=12)


class Evaluation(NamedTuple):
    """Prices with their errors and statuses, as arrays of the product's shape.

    Attributes:
        price: Today's value in domestic currency, times the notional. NaN unless the status is OK.
        error: An estimate of the price's numerical error, in its unit; from simulation, its standard error.
        status: Values of `Status`.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> bool(jp.evaluate(model, jp.European(strike=100.0, expiry=1.0)).ok)
        True
    """

    price: Array
    error: Array
    status: Array

    @property
    def ok(self) -> Array:
        """Whether each status is OK."""
        return self.status == Status.OK.value

    @property
    def words(self) -> np.ndarray:
        """The statuses as tables show them."""
        return status_words(self.status)


def summarise(book: Trades, legs: TileResult) -> Evaluation:
    return Evaluation(
        book.nan_if_invalid(book.total(legs.value)), book.total(legs.error), book.worst_status(legs.status)
    )


def as_model(model: Model | Rates) -> Model:
    check_double_precision()
    if isinstance(model, Rates):
        return GaussianRates(domestic=model)
    if not isinstance(model, Model):
        raise InputError(f"the model is a {type(model).__name__}, but must be Hybrid, MercurioMoreni or GaussianRates")
    return model


def require_ok(status: Array) -> None:
    """Raise for the first failure, unless a caller's `jit` is tracing, even if only with concrete arguments."""
    if isinstance(status, jax.core.Tracer) or not np.count_nonzero(status) or is_traced(as_jax_arrays(status)):
        return
    failed = np.argwhere(np.atleast_1d(status))
    first = Status(int(np.atleast_1d(status)[tuple(failed[0])]))
    raise PricingError(
        f"{len(failed)} of {status.size} prices failed, the first at {failed[0].tolist()} with the status "
        f"{first.name.lower()!r}: {first.message}. `evaluate` returns the others"
    )


class Pricer:
    """Its results are NumPy arrays from an eager call. Building one refuses what would be refused for every trade."""

    def __init__(
        self,
        model: Model | Rates,
        method: Method | Fourier,
        tolerance: ArrayLike | None = None,
        in_batch: bool = False,
        reversible: bool = True,
        progress: Progress = lambda _: None,
    ) -> None:
        """`in_batch` keeps to a few shapes of tile, and shares them among the local devices.

        Without `reversible`, a traced call has only forward-mode derivatives, and compiles sooner.
        """
        model = as_model(model)
        if not isinstance(method, Fourier | MonteCarlo) and not (isinstance(method, str) and method in METHOD_NAMES):
            raise unknown("method", method, METHOD_NAMES)
        self.model = model
        self.in_batch = in_batch
        self.reversible = reversible
        self.progress = progress
        self.tolerance = None if tolerance is None else as_numbers("tolerance", tolerance, POSITIVE)
        self.simulation: MonteCarlo | None = None
        """Of every product on the index, by the caller's choice or for want of a transform."""
        self.is_auto = isinstance(method, str) and method == "auto"
        self.ladder = refinement.Ladder(Cosine())
        if isinstance(method, MonteCarlo):
            self.simulation = method
        elif method == "mc":
            self.simulation = MonteCarlo()
        elif model.is_levered and self.is_auto:
            self.simulation = FOR_LEGS
        elif model.is_levered:
            raise InputError(NO_TRANSFORM)
        else:
            self.ladder = refinement.ladder(method, model, has_own_tolerance=tolerance is not None)

    @property
    def solver(self) -> Solver:
        """Of a Fourier method."""
        return self.model.solver(self.ladder.approximation)

    def require_derivatives(self) -> None:
        if self.simulation and not isinstance(self.model, FactorModel):
            raise InputError(NO_DERIVATIVES)

    def _on_paths(self, product: Product) -> ContractPricer:
        settings = _WHERE_NEEDED if self.is_auto or self.simulation is None else self.simulation
        simulator = Simulator(self.model.undated(), settings, self.progress)
        return ContractPricer(simulator, product, self.tolerance, takes_closed_forms=self.simulation is None)

    def simulate(self, contract: Contract) -> Simulated:
        def control_prices(options: European) -> Values:
            if self.model.is_levered:  # it has no exact ones
                return np.full(options.shape, np.nan)
            return Pricer(self.model, "auto", in_batch=self.in_batch).evaluate(options).price

        return self._on_paths(contract).evaluate(control_prices)

    def fourier_run(self, function: TileKernel[Result], product: Product, smooth: bool = False) -> FourierRun[Result]:
        book = _book_of(product)
        if book.payoff is Payoff.PATH:
            raise InputError(f"{type(product).__name__} depends on the path, so it needs the method 'mc'")
        how = {"smooth": smooth, "in_batch": self.in_batch, "reversible": self.reversible}
        return FourierRun(function, self.model, book, self.ladder, self.tolerance, **how)

    def value_legs(self, product: Product) -> tuple[Book, LegValues]:
        book = _book_of(product)
        if not self.simulation:
            return book, self.fourier_run(value_tile, product).results()
        if self.is_auto and book.payoff is Payoff.SWAP and book.legs.start is None and book.legs.payment is None:
            return Pricer(self.model.without_leverage(), "auto").value_legs(product)  # the curves alone value it
        if self.model.is_levered and not self.simulation.control_variate:
            return book, value_levered_legs(self.model, product, self.simulation, self.tolerance)
        control = self._control(product) if self.simulation.control_variate and not book.is_empty else None
        return book, simulate_legs(self.model, product, self.simulation, control)

    def _control(self, product: Product) -> Control:
        model = self.model.control_model()
        if model is None or product.payoff is Payoff.PATH:
            raise InputError(
                "control_variate needs a hybrid model whose rates are correlated with the index or its volatility, "
                "and a product with a Fourier price"
            )
        book, legs = Pricer(model, "auto", in_batch=self.in_batch).value_legs(product)
        return Control(model.undated(), book.total(legs.value).reshape(-1))

    def price(self, product: Product) -> Array:
        if self.simulation or isinstance(product, RateProduct | Contract):
            result = self.evaluate(product)
        else:
            run = self.fourier_run(value_tile, product)
            if (prices := run.prices_if_all_ok()) is not None:
                return prices
            result = summarise(run.book, run.results())
        require_ok(result.status)
        return as_jax_arrays(result.price)

    def evaluate(self, product: Product) -> Evaluation:
        if isinstance(product, RateProduct):
            rates = RateBook.of(product, self.model)
            return summarise(rates, rates.run(value_options, self.model, self.tolerance))
        if isinstance(product, Contract):
            found = self.simulate(product)
            if not is_traced(found) and (notice := bias_notice(found.step_bias, found.error)):
                warnings.warn(notice, stacklevel=3)
            return Evaluation(*found[:3])
        if self.simulation and self._borrows_derivatives(product, self.simulation):

            def by_legs(model: Model, product: Product, settings: MonteCarlo) -> tuple[Array, Array, Array]:
                pricer = Pricer(model, "auto" if self.is_auto else settings, self.tolerance)
                return tuple(summarise(*pricer.value_legs(product)))  # type: ignore[return-value]

            return Evaluation(*with_derivatives(by_legs, self.model, product, self.simulation))
        return summarise(*self.value_legs(product))

    def _borrows_derivatives(self, product: Product, settings: MonteCarlo) -> bool:
        """From the same legs as a contract. A levered surface has its own."""
        if not is_traced(self.model, product) or not can_differentiate(self.model, product, settings):
            return False
        return settings.control_variate or not is_surface(self.model, _book_of(product))

    def evaluate_with_vol(self, product: Product) -> tuple[Evaluation, Array]:
        if isinstance(product, RateProduct):
            return self._rates_with_vol(RateBook.of(product, self.model))
        if isinstance(product, Contract) or _book_of(product).payoff is not Payoff.OPTION:
            result = self.evaluate(product)
            return result, result.price * np.nan
        if self.simulation:
            book, legs = self.value_legs(product)
            found = flat_vol(book, legs)
            limit = _UNDETERMINED_IF_ROUGH
        else:
            run = self.fourier_run(value_tile, product)
            book = run.book
            # A PDE's error estimate is the same for every strike, and a contour's solves cost far more.
            wings = _Wings(book, threshold=_UNDETERMINED if self.solver is Solver.PDE else _WORTH_A_CONTOUR)
            legs = run.results(wants_more=wings.are_loose)
            found = wings.flat_vol(legs)
            limit = _UNDETERMINED_IF_ROUGH if self.solver is Solver.EXPANSION else _UNDETERMINED
        return summarise(book, legs), book.nan_if_invalid(found.vol * nan_where(~(found.relative_error <= limit)))

    def _rates_with_vol(self, book: RateBook) -> tuple[Evaluation, Array]:
        options = book.run(value_options, self.model, self.tolerance)
        found = book.in_terms_of(BACHELIER, options).flat_vol()
        vol = found.vol * nan_where(~(found.relative_error <= _UNDETERMINED))
        return summarise(book, options), book.nan_if_invalid(vol.reshape(book.shape[:-1]))

    def greek_columns(self) -> list[str]:
        return [*NAMED_GREEKS, *(f"d_{name}" for name in parameters(self.model))]

    def evaluate_with_greeks(self, product: Product) -> tuple[Evaluation, dict[str, Array]]:
        """The Greeks are in the order, and under the names, of `greek_columns`."""
        result, values, _ = self.evaluate_with_greek_errors(product)
        return result, values

    def evaluate_with_greek_errors(
        self, product: Product, second_order: bool = True
    ) -> tuple[Evaluation, dict[str, Array], dict[str, Array]]:
        """With their standard errors too, which are 0 unless they are simulated.

        Without `second_order`, a simulation spares the passes for gamma, vanna and volga.
        """
        self.require_derivatives()
        if isinstance(product, RateProduct):
            result, values = self._rates_with_greeks(RateBook.of(product, self.model))
        elif self.simulation or isinstance(product, Contract):
            found, values, errors = self._on_paths(product).evaluate_with_greeks(self.greek_columns(), second_order)
            return Evaluation(*found[:3]), values, errors
        else:
            result, values = self._fourier_greeks(product)
        return result, values, dict.fromkeys(values, 0 * result.price)

    def _fourier_greeks(self, product: Product) -> tuple[Evaluation, dict[str, Array]]:
        run = self.fourier_run(greek_tile, product, smooth=True)
        legs = run.results()
        routes = Routes.of(self.model)

        def by_trade(values: Array) -> Array:
            return run.book.nan_if_invalid(run.book.total(values))

        named = dict(zip(NAMED_GREEKS, by_trade(legs.named), strict=True))
        slopes = {"spot": named["delta"]}
        slopes |= zip(routes.through_transform, by_trade(legs.through_transform), strict=True)
        slopes |= zip(routes.through_curves, by_trade(legs.through_curves), strict=True)
        return summarise(run.book, legs), named | {f"d_{name}": slopes[name] for name in parameters(self.model)}

    def _rates_with_greeks(self, book: RateBook) -> tuple[Evaluation, dict[str, Array]]:
        """The index and its volatility do not move such a trade, so those Greeks are 0 if the model has them."""
        options = book.run(greeks_of_options, self.model, self.tolerance)
        zero = 0 * options.value
        columns = dict.fromkeys(NAMED_GREEKS, zero if self.model.has_index else zero * np.nan)
        columns |= {"theta": options.theta, "rho_domestic": options.rho, "rho_foreign": zero}
        columns |= {f"d_{name}": options.parameters[:, n] for n, name in enumerate(parameters(self.model))}
        return summarise(book, options), {name: book.nan_if_invalid(book.total(each)) for name, each in columns.items()}


def _book_of(product: Product) -> Book:
    if not isinstance(product, Product):
        raise InputError(f"the product is a {type(product).__name__}, but must be one such as European")
    return Book.of(product)


class _Wings:
    """Finds the prices that meet their tolerance but are too small for it to determine a volatility."""

    def __init__(self, book: Book, threshold: float) -> None:
        self.book = book
        self.threshold = threshold
        self.solved: tuple[Array, FlatVol] | None = None

    def flat_vol(self, legs: LegValues) -> FlatVol:
        """Solved again only if a retry has changed the legs."""
        if self.solved is None or not np.array_equal(self.solved[0], legs.error):
            self.solved = legs.error.copy(), flat_vol(self.book, legs)
        return self.solved[1]

    def are_loose(self, legs: LegValues) -> np.ndarray:
        is_loose = ~(self.flat_vol(legs).relative_error <= self.threshold)
        by_leg = np.broadcast_to(is_loose[..., None], self.book.shape).reshape(-1)
        can_improve = legs.error > 1e-9 * abs(legs.unit * legs.time_value)
        return np.asarray(by_leg & (legs.status == Status.OK.value) & can_improve)
