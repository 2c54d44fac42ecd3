"""A model with a method and a tolerance: checked once, and then sent to its engine for each product."""

import math
from typing import NamedTuple, cast

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError, PricingError
from jaxpricer.core.ranges import POSITIVE, as_numbers, check_double_precision
from jaxpricer.core.status import Status, status_words
from jaxpricer.core.types import ArrayLike, is_traced
from jaxpricer.engines import Book, Fourier, LegValues, Method, choice
from jaxpricer.engines.accuracy import ROUGH_VOL_TOLERANCE, Valuation
from jaxpricer.engines.bumps import greek_names
from jaxpricer.engines.contract_book import flattened, joined, take
from jaxpricer.engines.engine import ENGINE_NAMES, Engine, Extras, Progress, Request, scatter_columns
from jaxpricer.engines.flat_vol import FlatVol
from jaxpricer.engines.fourier.engine import FourierEngine
from jaxpricer.engines.grid.implied import implied_vols
from jaxpricer.engines.simulation.engine import check_differentiable
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset, TradeView
from jaxpricer.models.gaussian import GaussianRates
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.names import parameters
from jaxpricer.models.rates import Rates
from jaxpricer.products import Contract, Product
from jaxpricer.products.dated.dispatch import check_valuation_date
from jaxpricer.runtime.compiling import as_jax_arrays
from jaxpricer.verbs.routing import Router


class Evaluation(NamedTuple):
    """Prices with their errors and statuses, as arrays of the product's shape.

    Attributes:
        price: Today's value in domestic currency, times the notional. NaN unless the status is OK.
        error: An estimate of the price's numerical error, in its unit. From simulation it is the standard error with
            every bias added, and the true price is within a few of it.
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
        """`Request` says what the last three arguments do."""
        self.model = as_model(model)
        self.tolerance = None if tolerance is None else as_numbers("tolerance", tolerance, POSITIVE)
        request = Request(self.model, self.tolerance, in_batch, reversible, progress)
        self.engines = choice.engines_for(request, method)
        if isinstance(self.model, CrossAsset) and not isinstance(self.model, TradeView):

            def value_on(part: Model, own: Method | Fourier, product: Product, extras: Extras) -> Valuation:
                return Pricer(part, own, tolerance, in_batch, reversible, progress).value(product, extras)

            self.engines = [Router(request, method, value_on)]
        self.simulates = type(self.engines[0]) is not FourierEngine
        """Whether options on the index go to a grid or a simulation, by choice or for want of a transform."""

    @property
    def fourier(self) -> FourierEngine:
        """The engine of a method that is not simulation."""
        first = self.engines[0]
        assert isinstance(first, FourierEngine)
        return first

    def require_derivatives(self) -> None:
        if self.simulates:
            check_differentiable(self.model)

    def greek_columns(self) -> list[str]:
        return greek_names(self.model)

    def value(self, product: Product, extras: Extras = Extras.NOTHING) -> Valuation:
        """With every column that `extras` asks for, whichever engines value the trades."""
        found = self._value(self.engines, product, extras)
        has_own_vol = isinstance(product, Contract) and product.has_implied_vol and isinstance(self.model, Hybrid)
        if extras is Extras.IMPLIED_VOL and has_own_vol:
            assert isinstance(product, Contract)
            return found._replace(columns={**found.columns, "implied_vol": self._contract_vols(product, found)})
        return found

    def _contract_vols(self, product: Contract, found: Valuation) -> Array:
        """NaN where the prices' errors leave one undetermined."""
        if is_traced(self.model, product):
            raise InputError(
                "the implied volatility of an American option is found by a search, which cannot be traced"
            )
        flat = flattened(product)
        if not math.prod(product.shape) or not flat.has_true_claims() or not flat.claims():
            return found.columns["implied_vol"]
        assert isinstance(self.model, Hybrid)
        with np.errstate(all="ignore"):
            price, error = (np.ravel(each) / flat.notional for each in (found.price, found.error))
            guesses = self.model.dynamics("qe").typical_scales(np.asarray(flat.dates())[:, -1] / 2).volatility
            implied = implied_vols(self.model, flat, price, np.broadcast_to(guesses, price.shape))
            relative_error = (abs(error) + implied.error) / (implied.vega * implied.vol)
        return FlatVol._make([implied.vol, relative_error]).if_within(ROUGH_VOL_TOLERANCE).reshape(product.shape)

    def _value(self, engines: list[Engine], product: Product, extras: Extras) -> Valuation:
        assigned = self._assigned(engines, product)
        if len(assigned) == 1:
            return self._value_by(assigned[0][0], product, extras)
        flat = flattened(product)
        rows = [own for _, own in assigned if own is not None]
        parts = [
            self._value_by(engine, take(flat, own), extras) for (engine, _), own in zip(assigned, rows, strict=True)
        ]
        return jax.tree.map(lambda field: field.reshape(product.shape), joined(parts, rows))

    def _value_by(self, engine: Engine, product: Product, extras: Extras) -> Valuation:
        found = self._completed(engine, engine.value(product, extras), extras)
        if not engine.passes_on_misses or is_traced(found):
            return found
        is_missed = np.ravel(found.status == Status.INACCURATE.value)
        if not is_missed.any():
            return found
        rows = [np.flatnonzero(~is_missed), np.flatnonzero(is_missed)]
        retried = self._value(self.engines[self.engines.index(engine) + 1 :], take(flattened(product), rows[1]), extras)
        kept = jax.tree.map(lambda field: np.ravel(field)[rows[0]], found)
        return jax.tree.map(lambda field: field.reshape(product.shape), joined([kept, retried], rows))

    def price(self, product: Product) -> Array:
        (engine, rows), *_ = self._assigned(self.engines, product)
        found = (
            engine.prices_if_all_ok(product) if rows is None and not engine.passes_on_misses else self.value(product)
        )
        if not isinstance(found, Valuation):
            return found
        require_ok(found.status)
        return as_jax_arrays(found.price)

    def evaluate(self, product: Product) -> Evaluation:
        return _evaluation(self.value(product))

    def evaluate_with_vol(self, product: Product) -> tuple[Evaluation, Array]:
        found = self.value(product, Extras.IMPLIED_VOL)
        return _evaluation(found), found.columns["implied_vol"]

    def evaluate_with_greeks(self, product: Product) -> tuple[Evaluation, dict[str, Array]]:
        """The Greeks are in the order, and under the names, of `greek_columns`."""
        found = self.value(product, Extras.GREEKS)
        return _evaluation(found), {name: found.columns[name] for name in self.greek_columns()}

    def value_legs(self, product: Product) -> tuple[Book, LegValues]:
        engine, _ = self._assigned(self.engines, product)[0]
        return Book.of(product), engine.value_legs(product)

    def _assigned(self, engines: list[Engine], product: Product) -> list[tuple[Engine, np.ndarray | None]]:
        if not isinstance(product, Product):
            raise InputError(f"the product is a {type(product).__name__}, but must be one such as European")
        check_valuation_date(self.model, product)
        if reason := choice.refusal(self.model, type(product), self.simulates):
            raise InputError(f"a {type(product).__name__} cannot be priced: {reason}")
        return list(choice.assign(engines, product))

    def _completed(self, engine: Engine, found: Valuation, extras: Extras) -> Valuation:
        """What an engine leaves out is an error or a bias that it does not have, or a number that does not exist."""
        zero = 0 * found.price
        defaults = {"step_bias": zero, "engine": cast(Array, np.full(zero.shape, ENGINE_NAMES.index(engine.name)))}
        if extras is Extras.IMPLIED_VOL:
            defaults["implied_vol"] = zero * np.nan
        if extras.has_greeks:
            names = self.greek_columns()
            defaults |= dict.fromkeys([*names, *(f"{name}_error" for name in names)], zero)
        if extras is Extras.SCATTER:
            defaults |= {column: zero for name in parameters(self.model) for column in scatter_columns(name)}
        return found._replace(columns=defaults | dict(found.columns))


def _evaluation(found: Valuation) -> Evaluation:
    return Evaluation(found.price, found.error, found.status)
