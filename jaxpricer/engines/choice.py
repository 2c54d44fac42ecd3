"""Which engine values which trade. docs/methods.md shows the same table."""

from collections.abc import Iterator

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.engines.book import Book
from jaxpricer.engines.closed_form.engine import ClosedFormEngine
from jaxpricer.engines.engine import Engine, Extras, Request
from jaxpricer.engines.fourier.engine import FourierEngine
from jaxpricer.engines.fourier.settings import Fourier
from jaxpricer.engines.gaussian.engine import GaussianEngine
from jaxpricer.engines.grid.engine import GridEngine
from jaxpricer.engines.grid.settings import Grid
from jaxpricer.engines.log_returns.engine import LogReturnsEngine
from jaxpricer.engines.lognormal.engine import LognormalEngine
from jaxpricer.engines.methods import METHOD_NAMES, Method
from jaxpricer.engines.simulation.engine import SimulationEngine
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.hybrid.model import Hybrid
from jaxpricer.models.model import why_no_transform
from jaxpricer.products import Contract, Payoff, Product
from jaxpricer.products.assets import OnAssets


def engines_for(request: Request, method: Method | Fourier) -> list[Engine]:
    """The engines that a method may use on a model, the quickest first. A trade takes the first that supports it."""
    if not isinstance(method, Fourier | Grid | MonteCarlo) and not (isinstance(method, str) and method in METHOD_NAMES):
        raise unknown("method", method, METHOD_NAMES)

    def exact_prices(model: Model, product: Product) -> Array:
        return FourierEngine(Request(model, None, request.in_batch), "auto").value(product, Extras.NOTHING).price

    mean_prices = LogReturnsEngine(request).control_prices
    if isinstance(request.model, CrossAsset):  # for a trade that no one hybrid holds
        if isinstance(method, MonteCarlo) or method == "mc":
            settings = method if isinstance(method, MonteCarlo) else MonteCarlo()
            return [SimulationEngine(request, settings, exact_prices, mean_prices)]
        return [LognormalEngine(request), SimulationEngine(request, None, exact_prices, mean_prices)]
    rates = GaussianEngine(request)
    if isinstance(method, MonteCarlo):
        return [rates, SimulationEngine(request, method, exact_prices, mean_prices)]
    if method == "mc":
        return [rates, SimulationEngine(request, MonteCarlo(), exact_prices, mean_prices)]
    if isinstance(method, Grid):
        return [rates, GridEngine(request, method)]
    if method == "grid":
        return [rates, GridEngine(request, Grid())]
    for_contracts = [GridEngine(request, None), SimulationEngine(request, None, exact_prices, mean_prices)]
    if (reason := why_no_transform(request.model)) is None:
        exact = ClosedFormEngine(request), LogReturnsEngine(request)
        return [FourierEngine(request, method), rates, *exact, *for_contracts]
    if method == "auto":
        has_true_forwards = why_no_transform(request.model.without_leverage()) is None
        return [rates, *([_CurvesAlone(request)] if has_true_forwards else []), *for_contracts]
    raise InputError(reason)


def assign(engines: list[Engine], product: Product) -> Iterator[tuple[Engine, np.ndarray | None]]:
    """Each engine that is needed, with the flat numbers of its trades; or with None if it takes them all."""
    is_left: np.ndarray | bool = True
    for engine in engines:
        takes = is_left & engine.supports(product)
        if takes is False:
            continue
        if takes is True or np.all(takes):
            yield engine, None
            return
        if np.any(takes):
            yield engine, np.flatnonzero(takes)
            is_left = is_left & ~np.asarray(takes)


def refusal(model: Model, kind: type[Product], is_simulated: bool) -> str | None:
    """Why no engine values this kind of product on this model, if none does.

    Args:
        model: The model.
        kind: The product's class.
        is_simulated: Whether the method, or the model's lack of a transform, has every trade on the index simulated.
    """
    if isinstance(model, CrossAsset):
        return None
    if kind is OnAssets or kind.underlying_counts[0] > 1:
        return "it names its indices, so it needs a model of several; `jaxpricer join` makes one"
    if kind.payoff is Payoff.RATES:
        if model.has_gaussian_rates:
            return None
        return f"swaptions and rate caps need Gaussian rate factors, which {type(model).__name__} lacks"
    if issubclass(kind, Contract) and not kind.needs_index:
        return None if isinstance(model, FactorModel) else "it needs the hybrid model, or one of rates alone"
    if not model.has_index:
        return "the model has rates alone, so it prices only swaptions and rate caps; this needs the hybrid model"
    if issubclass(kind, Contract) and not isinstance(model, Hybrid):
        return "it needs the hybrid model"
    if kind.payoff is Payoff.PATH and not is_simulated:
        return "it depends on the path, so it needs the method 'mc'"
    return None


class _CurvesAlone(FourierEngine):
    """Forwards and zero-coupon swaps on a levered model, whose value is the same without the leverage."""

    def __init__(self, request: Request) -> None:
        super().__init__(request._replace(model=request.model.without_leverage()), "auto")

    def supports(self, product: Product) -> bool:
        if product.payoff is not Payoff.SWAP:
            return False
        legs = Book.of(product).legs
        return not legs.has_two_dates
