"""Contracts on their way to a closed form or to simulation, and back to prices, errors and statuses."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.status import Status
from jaxpricer.core.types import Values, is_traced, namespace, nan_where
from jaxpricer.engines import Book, images
from jaxpricer.engines.simulation.contracts.greeks import GreekEstimates, estimate_greeks
from jaxpricer.engines.simulation.contracts.legs import legs_as_deals
from jaxpricer.engines.simulation.contracts.run import Deals, Estimates, Simulator
from jaxpricer.engines.simulation.paths import as_key
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.names import check_single
from jaxpricer.products import European, Product
from jaxpricer.products.barriers import Watched
from jaxpricer.products.contract import Contract

_CLOSED_FORM_ERROR = 1e-9  # of the larger of the spot and the strike
_SMALLEST_BATCH = 4
_INSTANTS = (128, 1024)  # the fewest and the most dates that stand in for all
_Fields: TypeAlias = tuple[Array, Array, Array]


class Simulated(NamedTuple):
    """In the product's shape."""

    price: Array
    error: Array
    status: Array
    step_bias: Array


@dataclasses.dataclass(frozen=True)
class ContractPricer:
    simulator: Simulator
    product: Product
    tolerance: Array | None
    takes_closed_forms: bool

    def __post_init__(self) -> None:
        model = self.simulator.model
        if not is_traced(model):
            check_single(model)
        needs_index = not isinstance(self.product, Contract) or self.product.needs_index
        if not model.has_gaussian_rates or (needs_index and not isinstance(model, Hybrid)):
            raise InputError(f"a {type(self.product).__name__} on paths, or its Greeks there, needs the hybrid model")

    def deals(self) -> Deals:
        if not isinstance(self.product, Contract):
            return legs_as_deals(self.simulator.model, self.product)
        shape = self.product.shape
        flat = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, shape).reshape(-1), self.product)
        dates = flat.dates()
        if is_traced(dates):
            raise InputError("the dates of a simulated trade cannot be traced; keep them out of the arguments of jit")
        dates = np.broadcast_to(dates, (math.prod(shape), np.shape(dates)[-1]))
        if not ((dates >= 0).all() and (np.diff(dates) >= 0).all()):
            raise InputError(f"the dates of a {type(flat).__name__} must rise from today along their last axis")
        if flat.is_continuous and len(dates):
            count = np.clip(math.ceil(self.simulator.settings.steps * dates.max() / 2), *_INSTANTS)
            dates = dates[:, -1:] * np.linspace(0, 1, count)[None]
        return Deals(flat, dates)

    def _is_closed(self, deals: Deals) -> np.ndarray:
        contracts = deals.contracts
        is_ours = type(contracts).on_date is Watched.on_date and isinstance(contracts, Watched)
        if self.takes_closed_forms and is_ours and images.has_closed_form(self.simulator.model):
            return np.asarray(contracts.monitoring) == 0  # type: ignore[attr-defined]
        return np.zeros(len(deals.dates), bool)

    def _scales(self, deals: Deals) -> np.ndarray:
        if is_traced(self.simulator.model, deals):
            return np.ones(len(deals.dates))
        return np.broadcast_to(deals.contracts.scale(self.simulator.model.spot_or_one), len(deals.dates))

    def _limits(self, deals: Deals) -> np.ndarray | None:
        """Of the standard errors, where an eager call has a tolerance."""
        model = self.simulator.model
        takes_tolerance = isinstance(self.product, Contract) or model.is_levered
        if self.tolerance is None or not takes_tolerance or is_traced(model, deals, self.tolerance):
            return None
        return np.asarray(self.tolerance) * self._scales(deals)

    def _closed(self, function: Callable[..., object], deals: Deals) -> object:
        """Padded, so that a few compiled sizes serve every book."""
        count = len(deals.dates)
        padded = deals.take(np.minimum(np.arange(max(_SMALLEST_BATCH, 2 ** math.ceil(math.log2(count)))), count - 1))
        found = function(self.simulator.model, padded.contracts)
        return jax.tree.map(lambda field: namespace(field).asarray(field)[:count], found)

    def _in_parts(
        self, deals: Deals, closed: Callable[[Deals], object], simulated: Callable[[Deals], object]
    ) -> object:
        is_closed = self._is_closed(deals)
        groups = [(np.flatnonzero(is_closed), closed), (np.flatnonzero(~is_closed), simulated)]
        parts = [value(deals.take(rows)) for rows, value in groups if len(rows)]
        order = np.argsort(np.concatenate([rows for rows, _ in groups]))
        return jax.tree.map(lambda *each: namespace(each).concatenate(each)[order], *parts)

    def evaluate(self, control_prices: Callable[[European], Values]) -> Simulated:
        deals = self.deals()
        if not len(deals.dates):
            return self._finished(deals, Estimates(*np.zeros((3, 0))))

        def closed(some: Deals) -> Estimates:
            error = _CLOSED_FORM_ERROR * self._scales(some)
            return Estimates._make([self._closed(images.prices, some), error, 0 * error])

        found = self._in_parts(
            deals, closed, lambda some: self.simulator.estimates(some, self._limits(some), control_prices)
        )
        assert isinstance(found, Estimates)
        return self._finished(deals, found)

    def evaluate_with_greeks(
        self, columns: list[str], second_order: bool
    ) -> tuple[Simulated, dict[str, Array], dict[str, Array]]:
        """With the Greeks of these columns, and their standard errors."""
        deals = self.deals()
        if is_traced(self.simulator.model, deals, self.simulator.settings.key):
            raise InputError(
                "greeks of a simulated trade cannot be traced; under jit or vmap, use jax.grad of its price"
            )

        def closed(some: Deals) -> GreekEstimates:
            values = self._closed(images.prices_and_greeks, some)
            assert isinstance(values, dict)
            errors = {name: 0 * each for name, each in values.items()} | {
                "price": _CLOSED_FORM_ERROR * self._scales(some)
            }
            return GreekEstimates(values, errors)

        found: object = GreekEstimates(*[dict.fromkeys(["price", *columns], np.zeros(0))] * 2)
        if len(deals.dates):
            found = self._in_parts(
                deals, closed, lambda some: estimate_greeks(self.simulator, some, self._limits(some), second_order)
            )
        assert isinstance(found, GreekEstimates)
        price, error = (part["price"] for part in found)
        result = self._finished(deals, Estimates._make([price, error, np.nan * error]))
        size = np.reshape(deals.contracts.notional, self.product.shape) * nan_where(result.status != Status.OK.value)
        values = {name: found.values[name].reshape(self.product.shape) * size for name in columns}
        return result, values, {name: found.errors[name].reshape(self.product.shape) * abs(size) for name in columns}

    def _finished(self, deals: Deals, found: Estimates) -> Simulated:
        model = self.simulator.model
        xp = namespace(found, deals.contracts, model)
        is_accurate = xp.isfinite(found.value + found.error)
        if (limits := self._limits(deals)) is not None:
            is_accurate &= found.error <= limits
        status = xp.where(is_accurate, Status.OK.value, Status.INACCURATE.value).reshape(self.product.shape)
        status = xp.where(self.product.aligned().is_valid(), status, Status.INVALID_TRADE.value)
        status = xp.where(model.is_valid(), status, Status.INVALID_MODEL.value).astype(np.int8)
        notional = deals.contracts.notional
        value, error, bias = (
            field.reshape(self.product.shape)
            for field in (found.value * notional, found.error * abs(notional), found.step_bias * notional)
        )
        return Simulated(value * nan_where(status != Status.OK.value), error, status, bias)


def bias_notice(step_bias: Values, error: Values) -> str | None:
    size = np.abs(step_bias)
    error = np.asarray(error)
    is_biased = size > error
    if not is_biased.any():
        return None
    ratio = np.max(size[is_biased] / np.maximum(error[is_biased], 1e-300))
    return (
        f"the time steps' bias exceeds the standard error for {is_biased.sum()} of {is_biased.size} trades, by up to "
        f"{ratio:.2g} times; for less, give the method 'mc' with more steps"
    )


def can_differentiate(model: Model, product: Product, settings: MonteCarlo) -> bool:
    """Whether a product's legs can be laid on a fixed grid."""
    if not isinstance(model, Hybrid) or not isinstance(product, Product):
        return False
    book = Book.of(product)
    return not (book.is_empty or is_traced(book.legs.start, book.legs.expiry, book.legs.payment, settings.steps))


def with_derivatives(
    evaluate: Callable[[Model, Product, MonteCarlo], _Fields], model: Model, product: Product, settings: MonteCarlo
) -> _Fields:
    """A simulation's price, error and status, with the derivatives of the same legs as a contract."""

    def rebuilt(model: Model, terms: list[Array], key: Array) -> tuple[Model, Product, MonteCarlo]:
        traced = iter(terms)
        whole = jax.tree.map(lambda leaf: next(traced) if is_traced(leaf) else leaf, product)
        return model, whole, dataclasses.replace(settings, key=key)

    @jax.custom_jvp
    def by_legs(model: Model, terms: list[Array], key: Array) -> _Fields:
        return evaluate(*rebuilt(model, terms, key))

    @by_legs.defjvp
    def _jvp(primals: tuple[Model, list[Array], Array], tangents: tuple[object, ...]) -> tuple[_Fields, _Fields]:
        def price(model: Model, terms: list[Array]) -> Array:
            model, whole, own_settings = rebuilt(model, terms, primals[2])
            pricer = ContractPricer(Simulator(model.undated(), own_settings, lambda _: None), whole, None, False)
            return pricer.evaluate(control_prices=lambda _: np.zeros(0)).price

        _, change = jax.jvp(price, primals[:2], tangents[:2])
        return by_legs(*primals), (change, 0 * change, np.zeros(change.shape, jax.dtypes.float0))  # type: ignore[return-value]

    return by_legs(model, [leaf for leaf in jax.tree.leaves(product) if is_traced(leaf)], as_key(settings.key))
