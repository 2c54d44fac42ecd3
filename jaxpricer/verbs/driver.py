"""Running a kernel over a product's legs: in one traced computation, or bare, where failures are tried again."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxpricer.engines.contour import Contour
from jaxpricer.engines.fourier import Job
from jaxpricer.engines.settings import Fourier
from jaxpricer.errors import InputError
from jaxpricer.models.model import Model
from jaxpricer.node import Values, fields_of, is_traced, namespace
from jaxpricer.products.product import Legs, Product
from jaxpricer.status import Status
from jaxpricer.verbs import layout, methods
from jaxpricer.verbs.layout import Layout, Sizes

Kernel = Callable[[Job, Model, Legs, Values], Any]
"""Returns a named tuple of arrays whose last axes are a tile's, with `value`, `error` and `status` among them."""

_BLOWN_UP = 1e12
_CLOSED_FORM = Sizes(row_cost=150, rows=(4, 10, 20, 40), widths=(8, 32, 256, 2048))
_PDE = Sizes(row_cost=20_000, rows=(1,), widths=(64, 2048), most_rows=4)
_CONTOUR = Sizes(row_cost=1, rows=(32,), widths=(1,))
_CONTOUR_PDE = Sizes(row_cost=1, rows=(1,), widths=(1,), most_rows=4)


class Runner:
    """How bare calls cut their work into tiles and run them."""

    def sizes(self, usual: Sizes) -> Sizes:
        return usual

    def run(self, kernel: Kernel, job: Job, model: Model, tiles: Legs, tolerance: Values) -> list[Any]:
        """The results for each tile."""
        each = (Legs(*[field if field is None else field[n] for field in tiles]) for n in range(len(tiles.expiry)))
        return [kernel(job, model, tile, tolerance) for tile in each]


_RUNNER = contextvars.ContextVar("runner", default=Runner())  # noqa: B039


@contextlib.contextmanager
def running_with(runner: Runner) -> Iterator[None]:
    token = _RUNNER.set(runner)
    try:
        yield
    finally:
        _RUNNER.reset(token)


class Book(NamedTuple):
    """A product's legs."""

    shape: tuple[int, ...]
    """The product's, and one more axis for its periods."""
    legs: Legs
    groups: np.ndarray
    valid: Values
    """For each trade, or None if all are."""
    is_concrete: bool
    layouts: dict[Sizes, tuple[Layout, Legs]]

    @classmethod
    def of(cls, product: Product) -> "Book":
        """Kept on a concrete product, so that pricing it again starts at once."""
        if "_book" in product.__dict__:
            return product.__dict__["_book"]
        aligned = product._aligned()
        legs, valid = aligned._legs(), aligned._is_consistent()
        for field in fields_of(product):
            if "range" in field.metadata and getattr(product, field.name) is not None:
                valid = valid & field.metadata["range"].holds(getattr(aligned, field.name))
        shape = (*product.shape, legs.expiry.shape[-1])
        if is_traced(product):
            return cls(shape, *layout.flatten(legs, shape), valid, False, {})
        valid = None if np.all(valid) else valid
        book = product.__dict__["_book"] = cls(shape, *layout.flatten(legs, shape), valid, True, {})
        return book

    def tiled(self, sizes: Sizes) -> tuple[Layout, Legs]:
        if sizes not in self.layouts:
            plan = layout.arrange(self.groups, sizes)
            self.layouts[sizes] = plan, plan.tiles(self.legs)
        return self.layouts[sizes]

    def total(self, values: Values) -> Values:
        """The sum over each trade's legs."""
        values = values.reshape(values.shape[:-1] + self.shape)
        return values[..., 0] if self.shape[-1] == 1 else values.sum(-1)

    def status(self, status: Values) -> Values:
        """The worst over each trade's legs."""
        status = status.reshape(self.shape)
        status = status[..., 0] if self.shape[-1] == 1 else status.max(-1)
        return status if self.valid is None else namespace(status, self.valid).where(self.valid, status, _INVALID)

    def spoil(self, values: Values) -> Values:
        """NaN for each invalid trade."""
        return values if self.valid is None else values * namespace(self.valid).where(self.valid, 1.0, np.nan)


_INVALID = Status.INVALID_TRADE.value


def run(
    kernel: Kernel,
    model: Model,
    product: Product,
    method: methods.Method,
    tolerance: Values,
    smooth: bool = False,
    wants_contour: Callable[[Book, Any], np.ndarray] | None = None,
    shortcut: Callable[[Book, Layout, list[Any]], Any] | None = None,
) -> tuple[Book, Any]:
    """The kernel's results for each flat leg: NumPy arrays if called bare, and otherwise traced.

    `shortcut` sees the tiles of a bare call's first attempt. What it returns, unless None, stands for the results.
    """
    if product._form.payoff == "path":
        raise InputError(f"{type(product).__name__} depends on the path, so it needs the method 'mc'")
    first, *finer = methods.ladder(method, model)
    tolerance, book = methods.tolerance_for(tolerance, model, product, first), Book.of(product)
    check_spot(model, book)
    # The date is only a label, and must not cause a compilation.
    model = model if model.valuation_date is None else model._with(valuation_date=None)
    job, runner = Job(product._form, first, smooth), _RUNNER.get()
    if not book.groups.size:
        one = Legs(None, np.ones(1), *[np.ones((1, 1))] * 4)
        shapes = jax.eval_shape(kernel, job, model, one, tolerance)
        return book, jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-2], 0), leaf.dtype), shapes)

    if not book.is_concrete or is_traced(model, tolerance):
        return book, _run_traced(kernel, dataclasses.replace(job, reversible=True), model, book, tolerance)

    plan, tiles = book.tiled(runner.sizes(_sizes(model, first)))
    parts = runner.run(kernel, job, model, tiles, tolerance)
    if shortcut and (results := shortcut(book, plan, parts)) is not None:
        return book, results
    results = _gathered(plan, parts)
    for settings in finer:
        again = results.status == Status.INACCURATE.value
        if wants_contour and isinstance(settings, Contour):
            again |= wants_contour(book, results)
        if settings.grid < first.grid:  # a coarser grid is only for a solve that blew up
            again &= ~(results.error < _BLOWN_UP)
        if again.any():
            chosen = np.flatnonzero(again)
            plan = layout.arrange(book.groups[chosen], runner.sizes(_sizes(model, settings)))
            tiles = plan._replace(take=chosen[plan.take]).tiles(book.legs)
            parts = runner.run(kernel, dataclasses.replace(job, settings=settings), model, tiles, tolerance)
            _keep_better(results, chosen, _gathered(plan, parts))
    return book, results


def _gathered(plan: Layout, parts: list[Any]) -> Any:
    return parts[0]._make(map(plan.gather, zip(*parts, strict=True)))


def _keep_better(results: Any, chosen: np.ndarray, new: Any) -> None:
    failed = results.status[chosen] != Status.OK.value
    closer = new.error < np.nan_to_num(results.error[chosen], nan=np.inf)
    better = np.where(new.status == Status.OK.value, failed | closer, failed & closer)
    for old, field in zip(results, new, strict=True):
        old[..., chosen[better]] = field[..., better]


def check_spot(model: Model, book: Book) -> None:
    if model.spot is None and book.legs.base is not None:
        raise InputError("these trades refer to a level of the index, so the model needs a spot")


def _sizes(model: Model, settings: Fourier) -> Sizes:
    solves_pde = model._solves_pde(settings.approximation)
    if isinstance(settings, Contour):
        return _CONTOUR_PDE if solves_pde else _CONTOUR
    return _PDE if solves_pde else _CLOSED_FORM


def _run_traced(kernel: Kernel, job: Job, model: Model, book: Book, tolerance: Values) -> Any:
    sizes = _sizes(model, job.settings)
    plan, tiles = book.tiled(sizes._replace(rows=None, widths=(1,) if isinstance(job.settings, Contour) else None))
    if len(tiles.expiry) == 1:
        return _gathered(plan, [kernel(job, model, jax.tree.map(lambda leaf: leaf[0], tiles), tolerance)])
    stacked = lax.map(lambda tile: kernel(job, model, tile, tolerance), tiles)
    return _gathered(plan, [jax.tree.map(lambda leaf: lax.collapse(jnp.moveaxis(leaf, 0, -3), -3, -1), stacked)])
