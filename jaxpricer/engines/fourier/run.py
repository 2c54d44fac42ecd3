"""Running a kernel over a book: in one traced computation, or eagerly, where failures are tried again."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Generic, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.node import is_built_in
from jaxpricer.core.status import Status
from jaxpricer.core.types import is_traced
from jaxpricer.engines import accuracy
from jaxpricer.engines.book import Book
from jaxpricer.engines.fourier import devices, refinement
from jaxpricer.engines.fourier.contour import Contour
from jaxpricer.engines.fourier.settings import Fourier
from jaxpricer.engines.fourier.tile import SMALL_TILE, Claim, FixedClaim, Job, value_tile
from jaxpricer.engines.tiling import Layout, TileSizes, arrange
from jaxpricer.models import Model
from jaxpricer.models.transform import Solver
from jaxpricer.numerics import loops
from jaxpricer.numerics.members import one_at_a_time
from jaxpricer.products import Legs, Payoff
from jaxpricer.runtime.beside import beside_compilation
from jaxpricer.runtime.compiling import as_jax_arrays, spin_until_ready
from jaxpricer.runtime.devices import platform, work_sizes
from jaxpricer.runtime.effort import starts_quickly

_CLOSED_FORM = TileSizes(row_cost=150, rows=(4, 10, 20, 40), widths=(8, 32, 256, 2048))
_CLOSED_FORM_IN_BATCH = _CLOSED_FORM._replace(rows=(20,), widths=(8, 256, 1024))  # fewer, so that few compile
_EXPANSION = TileSizes(row_cost=600, rows=(2, 10, 40), widths=(8, 32, 256, 2048))
_EXPANSION_IN_BATCH = _EXPANSION._replace(rows=(20,), widths=(8, 256, 2048))
_PDE = TileSizes(row_cost=20_000, widths=(64, 2048))
_CONTOUR = TileSizes(row_cost=1, rows=(32,), widths=(1,))
_CONTOUR_PDE = TileSizes(row_cost=1, widths=(1,))
_FEWEST_CONTOURS = 2
_MOST_CONTOUR_TURNS = 32

Rest = TypeVar("Rest")
Result = TypeVar("Result", bound=accuracy.Results)


class FourierRun(Generic[Result]):
    """One kernel, on one book."""

    def __init__(
        self,
        function: devices.TileKernel[Result],
        model: Model,
        book: Book,
        ladder: refinement.Ladder,
        tolerance: Array | None,
        *,
        smooth: bool = False,
        in_batch: bool = False,
        reversible: bool = True,
    ) -> None:
        book.check_model(model)
        self.is_eager = not (book.is_empty or book.is_traced or is_traced(model, tolerance))
        is_plain = self.is_eager and not smooth and book.payoff is Payoff.OPTION and not book.legs.has_two_dates
        if is_plain and ladder.shortcut is not None and book.date_groups.size >= ladder.shortcut.least_legs:
            ladder = ladder.shortcut.ladder
        first = ladder.first
        self.function = function
        self.model = model.undated()
        self.book = book
        self.ladder = ladder
        self.job = Job(self._claim(), book.payoff is Payoff.SWAP, first, smooth)
        self.in_batch = in_batch
        self.reversible = reversible
        default = accuracy.fourier_tolerance(book.payoff, model.solver(ladder.approximation))
        self.tolerance = cast(Array, default if tolerance is None else tolerance)
        if self.is_eager:  # the first attempt is queued at once
            self.layout, tiles = book.tiled(self._sizes(first))
            with self._tracing_the_fallback_meanwhile():
                self.tile_results = self._run(self.job, tiles)

    def prices_if_all_ok(self) -> Array | None:
        """The trades' values from the first attempt, gathered while it runs; or None if they need more work."""
        if not self.is_eager or self.book.valid is not None:
            return None
        if len(self.tile_results) == 1 and self.layout.legs.size <= SMALL_TILE:
            places = self.layout.places.reshape(self.book.shape)
            prices = spin_until_ready(_sum_places(self.tile_results[0].value, places))
        else:
            prices = as_jax_arrays(self.book.total(self.layout.gather([tile.value for tile in self.tile_results])))
        all_ok = not any(np.count_nonzero(np.asarray(tile.status)) for tile in self.tile_results)
        return prices if all_ok else None

    def results(self, wants_more: Callable[[Result], np.ndarray] | None = None) -> Result:
        """For each flat leg: NumPy arrays from an eager call, and otherwise traced ones.

        Args:
            wants_more: Picks, among the results so far, those that are within the tolerance but worth the true
                transform, or a contour.
        """
        if self.book.is_empty:
            return self._no_results()
        if not self.is_eager:
            results = self._traced_results()
            return results if wants_more is None else self._traced_contours(results, wants_more)
        results = _gathered(self.layout, self.tile_results)
        for settings in self.ladder.retries:
            may_gain = settings is self.ladder.fallback or isinstance(settings, Contour)
            also = wants_more(results) if wants_more and may_gain else False
            accuracy.retry_misses(results, functools.partial(self._retry, settings), also)
        return results

    def _claim(self) -> Claim | FixedClaim:
        is_digital = self.book.payoff is Payoff.DIGITAL
        if self.is_eager and is_built_in(self.model):
            return Claim(float(is_digital), float(self.book.tilt))
        return FixedClaim(is_digital, self.book.tilt)

    def _tracing_the_fallback_meanwhile(self) -> contextlib.AbstractContextManager[None]:
        """A second core does that for nothing while the first attempt compiles. For Greeks it would take longer."""
        fallback = self.ladder.fallback
        if fallback is None or self.function is not value_tile or not starts_quickly():
            return contextlib.nullcontext()

        def trace() -> None:
            tile = jax.tree.map(lambda field: field[0], self.book.tiled(self._sizes(fallback))[1])
            value_tile.trace_ahead(dataclasses.replace(self.job, settings=fallback), self.model, tile, self.tolerance)

        return beside_compilation(trace, helps=False)

    def _sizes(self, settings: Fourier) -> TileSizes:
        solver = self.model.solver(settings.approximation)
        if solver is Solver.PDE:
            sizes = _CONTOUR_PDE if isinstance(settings, Contour) else _PDE
            return sizes._replace(rows=work_sizes().pde_rows, most_rows=work_sizes().traced_pde_rows)
        if isinstance(settings, Contour):
            return _CONTOUR
        if solver is Solver.EXPANSION:
            return _EXPANSION_IN_BATCH if self.in_batch else _EXPANSION
        return _CLOSED_FORM_IN_BATCH if self.in_batch else _CLOSED_FORM

    def _run(self, job: Job, tiles: Legs) -> list[Result]:
        run = devices.run_on_devices if self.in_batch else devices.run_on_one_device
        return run(self.function, job, self.model, tiles, self.tolerance)

    def _retry(self, settings: Fourier, chosen: np.ndarray) -> Result:
        layout = arrange(self.book.date_groups[chosen], self._sizes(settings))
        tiles = layout._replace(legs=chosen[layout.legs]).tiles(self.book.legs)
        return _gathered(layout, self._run(dataclasses.replace(self.job, settings=settings), tiles))

    def _traced_results(self) -> Result:
        job = dataclasses.replace(self.job, reversible=self.reversible, fallback=self.ladder.fallback)
        widths = (1,) if isinstance(job.settings, Contour) else None
        layout, tiles = self.book.tiled(self._sizes(job.fallback or job.settings)._replace(rows=None, widths=widths))

        def on_tiles(model: Model, rest: tuple[Legs, Array]) -> Result:
            tiles, tolerance = rest
            if len(tiles.expiry) == 1:
                return self.function(job, model, jax.tree.map(lambda leaf: leaf[0], tiles), tolerance)
            stacked = lax.map(lambda tile: self.function(job, model, tile, tolerance), tiles)
            return jax.tree.map(lambda leaf: lax.collapse(jnp.moveaxis(leaf, 0, -3), -3, -1), stacked)

        return _gathered(layout, [self._for_each_model(on_tiles, (tiles, self.tolerance))])

    def _for_each_model(self, function: Callable[[Model, Rest], Result], rest: Rest) -> Result:
        """A user's model is left to JAX, since its methods may close over tracers."""
        is_plain = not jax.config.jax_disable_jit and not jax.sharding.get_abstract_mesh().manual_axes  # type: ignore[attr-defined]
        if is_plain and self.reversible and platform() == "cpu" and is_traced(self.model) and is_built_in(self.model):
            return one_at_a_time(function, self.model, rest)
        return function(self.model, rest)

    def _traced_contours(self, results: Result, wants_more: Callable[[Result], np.ndarray]) -> Result:
        """A few legs at a time, so that the cost goes with the number that need one."""
        contour = next((each for each in self.ladder.finer if isinstance(each, Contour)), None)
        is_closed_form = self.model.solver(self.ladder.approximation) is Solver.CLOSED_FORM
        if contour is None or not is_closed_form or isinstance(self.job.settings, Contour):
            return results
        job = dataclasses.replace(self.job, settings=contour, reversible=self.reversible)
        count = len(self.book.date_groups)
        at_once = max(_FEWEST_CONTOURS, math.ceil(count / _MOST_CONTOUR_TURNS))

        def mended(model: Model, rest: tuple[Result, Array, Legs, Array]) -> Result:
            results, is_wanted, legs, tolerance = rest

            def mend_some(state: tuple[Result, Array], _: Array) -> tuple[Result, Array]:
                results, is_left = state
                (chosen,) = jnp.nonzero(is_left, size=at_once, fill_value=is_left.argmax())
                rows = jax.tree.map(lambda field: jnp.asarray(field)[chosen], legs)
                columns = {name: getattr(rows, name) for name in ("strike", "sign", "weight", "base")}
                tile = rows._replace(**jax.tree.map(lambda field: field[:, None], columns))
                place = is_left.cumsum() - 1
                retried = self.function(job, model, tile, tolerance)
                retried = jax.tree.map(lambda field: field[jnp.clip(place, 0, at_once - 1), 0], retried)
                is_better = is_left & (place < at_once) & accuracy.is_better(retried, results)
                kept = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), retried, results)
                return kept, is_left & (place >= at_once)

            turns = math.ceil(count / at_once)
            return loops.repeat_while(lambda state: state[1], mend_some, (results, is_wanted), turns, job.reversible)[0]

        is_wanted = wants_more(lax.stop_gradient(results)) | (results.status == Status.INACCURATE.value)
        return self._for_each_model(mended, (results, is_wanted, self.book.legs, self.tolerance))

    def _no_results(self) -> Result:
        one_leg = Legs._make([None, np.ones(1), *np.ones((4, 1, 1)), None, None])
        shapes = jax.eval_shape(self.function, self.job, self.model, one_leg, self.tolerance)
        return jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-2], 0), leaf.dtype), shapes)


@jax.jit
def _sum_places(tile: Array, places: Array) -> Array:
    return tile.ravel()[places].sum(-1)


def _gathered(layout: Layout, tile_results: list[Result]) -> Result:
    return type(tile_results[0])(*map(layout.gather, zip(*tile_results, strict=True)))
