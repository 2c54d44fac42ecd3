"""The legs of a product on a levered model, which has only simulation to value them."""

import dataclasses

import numpy as np
from jax import Array

from jaxpricer.core.status import Status
from jaxpricer.core.types import is_traced, namespace, nan_where
from jaxpricer.engines import Book, LegValues
from jaxpricer.engines.simulation.contracts.run import MOST_PATHS
from jaxpricer.engines.simulation.flows import Form, tolerance_scales
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.surface.run import SurfaceRun, is_surface
from jaxpricer.engines.simulation.valuation import simulate_legs
from jaxpricer.models import Model
from jaxpricer.models.names import check_single
from jaxpricer.products import Product

FOR_LEGS = MonteCarlo(paths=2**18, steps=12)
"""What "auto" takes."""
_MARGIN = 1.2  # on the paths that an error calls for, since that is an estimate too


def value_levered_legs(model: Model, product: Product, settings: MonteCarlo, tolerance: Array | None) -> LegValues:
    """An eager call adds paths until the standard errors meet any tolerance."""
    book = Book.of(product)
    if not is_traced(model):
        check_single(model)

    def on(paths: int) -> LegValues:
        if is_surface(model, book):
            return SurfaceRun.of(model, book, settings).values(model, settings.key, paths)
        return simulate_legs(model, product, dataclasses.replace(settings, paths=paths), None)

    paths = settings.paths
    found = on(paths)
    if tolerance is None or book.is_empty:
        return found
    limits = tolerance * tolerance_scales(Form(book.payoff, book.tilt), book.legs, model.spot_or_one)
    while not is_traced(found, limits):
        is_loose = found.error > limits
        wanted = _MARGIN * paths * (found.error[is_loose] / limits[is_loose]) ** 2
        if not (wanted <= MOST_PATHS).any():
            break
        paths = 2 ** int(np.ceil(np.log2(wanted[wanted <= MOST_PATHS].max())))
        found = on(paths)
    is_loose = (found.error > limits) & (found.status == Status.OK.value)
    status = namespace(is_loose).where(is_loose, Status.INACCURATE.value, found.status).astype(np.int8)
    return found._replace(value=found.value * nan_where(is_loose), status=status)
