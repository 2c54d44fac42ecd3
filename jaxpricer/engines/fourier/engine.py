"""The engine that inverts a model's transform."""

import numpy as np
from jax import Array

from jaxpricer.core.status import Status
from jaxpricer.core.types import is_traced, namespace
from jaxpricer.engines.accuracy import ROUGH_VOL_TOLERANCE, VOL_TOLERANCE, Valuation
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.bumps import NAMED_GREEKS
from jaxpricer.engines.engine import Engine, Extras, Request
from jaxpricer.engines.flat_vol import FlatVol, flat_vol
from jaxpricer.engines.fourier import refinement
from jaxpricer.engines.fourier.devices import TileKernel
from jaxpricer.engines.fourier.greeks import Routes, greek_tile
from jaxpricer.engines.fourier.run import FourierRun, Result
from jaxpricer.engines.fourier.settings import Fourier
from jaxpricer.engines.fourier.tile import value_tile
from jaxpricer.models.model import escrowed_dividends
from jaxpricer.models.names import parameters
from jaxpricer.models.transform import Solver
from jaxpricer.products import Payoff, Product

_WORTH_A_CONTOUR = 5e-5  # an implied volatility's relative error


class FourierEngine(Engine):
    """The cosine series and contour integrals, with the settings of one method."""

    name = "fourier"

    def __init__(self, request: Request, method: str | Fourier) -> None:
        super().__init__(request)
        self.ladder = refinement.ladder(method, self.model, has_own_tolerance=request.tolerance is not None)

    @property
    def solver(self) -> Solver:
        return self.model.solver(self.ladder.approximation)

    def supports(self, product: Product) -> bool:
        if product.payoff not in (Payoff.OPTION, Payoff.DIGITAL, Payoff.SWAP):
            return False
        # The ratio of two sums is no function of the random part's growth alone.
        return escrowed_dividends(self.model) is None or not Book.of(product).legs.has_two_dates

    def run(self, function: TileKernel[Result], product: Product, smooth: bool = False) -> FourierRun[Result]:
        request = self.request
        how = {"smooth": smooth, "in_batch": request.in_batch, "reversible": request.reversible}
        return FourierRun(function, self.model, Book.of(product), self.ladder, request.tolerance, **how)

    def value(self, product: Product, extras: Extras) -> Valuation:
        if extras.has_greeks:
            return self._with_greeks(product)
        run = self.run(value_tile, product)
        if extras is Extras.IMPLIED_VOL and product.payoff is Payoff.OPTION:
            return self._with_vol(run)
        return run.book.summary(run.results())

    def value_legs(self, product: Product) -> LegValues:
        return self.run(value_tile, product).results()

    def prices_if_all_ok(self, product: Product) -> Array | Valuation:
        run = self.run(value_tile, product)
        prices = run.prices_if_all_ok()
        return run.book.summary(run.results()) if prices is None else prices

    def _with_vol(self, run: FourierRun[LegValues]) -> Valuation:
        # A PDE's error estimate is the same for every strike, and a contour's solves cost far more.
        wings = _Wings(run.book, threshold=VOL_TOLERANCE if self.solver is Solver.PDE else _WORTH_A_CONTOUR)
        legs = run.results(wants_more=wings.are_loose)
        vol = wings.flat_vol(legs).if_within(ROUGH_VOL_TOLERANCE if self.solver is Solver.EXPANSION else VOL_TOLERANCE)
        return run.book.summary(legs)._replace(columns={"implied_vol": run.book.nan_if_invalid(vol)})

    def _with_greeks(self, product: Product) -> Valuation:
        run = self.run(greek_tile, product, smooth=True)
        legs = run.results()
        routes = Routes.of(self.model)
        named = dict(zip(NAMED_GREEKS, run.book.by_trade(legs.named), strict=True))
        gradient = {"spot": named["delta"]}
        gradient |= zip(routes.through_transform, run.book.by_trade(legs.through_transform), strict=True)
        gradient |= zip(routes.through_curves, run.book.by_trade(legs.through_curves), strict=True)
        columns = named | {f"d_{name}": gradient[name] for name in parameters(self.model)}
        return run.book.summary(legs)._replace(columns=columns)


class _Wings:
    """Finds the prices that meet their tolerance but are too small for it to determine a volatility."""

    def __init__(self, book: Book, threshold: float) -> None:
        self.book = book
        self.threshold = threshold
        self.solved: tuple[Array, FlatVol] | None = None

    def flat_vol(self, legs: LegValues) -> FlatVol:
        """It is solved again only if a retry has changed the legs."""
        if is_traced(legs):
            return flat_vol(self.book, legs)
        if self.solved is None or not np.array_equal(self.solved[0], legs.error):
            self.solved = legs.error.copy(), flat_vol(self.book, legs)
        return self.solved[1]

    def are_loose(self, legs: LegValues) -> np.ndarray:
        is_loose = ~(self.flat_vol(legs).relative_error <= self.threshold)
        by_leg = namespace(legs).broadcast_to(is_loose[..., None], self.book.shape).reshape(-1)
        can_improve = legs.error > 1e-9 * abs(legs.unit * legs.time_value)
        return by_leg & (legs.status == Status.OK.value) & can_improve
