"""From the name of a method to its settings, and to the finer ones that a bare call may move to."""

import dataclasses
import functools
from typing import Any, TypeAlias

import jax

from jaxpricer.engines.contour import Contour
from jaxpricer.engines.cosine import Cosine
from jaxpricer.engines.monte_carlo import MonteCarlo
from jaxpricer.engines.settings import APPROXIMATIONS, Fourier
from jaxpricer.errors import InputError, unknown
from jaxpricer.models.model import Model
from jaxpricer.node import POSITIVE, Values, as_numbers
from jaxpricer.products.product import Product

Method: TypeAlias = str | Cosine | Contour | MonteCarlo

NAMES = ("auto", "h1hw", "contour", "mc", "freeze1", "freeze2")
_FINER: dict[str, Any] = {"nodes": 64, "grid": 28, "steps": 14, "frequencies": 40}
_FINEST: dict[str, Any] = {"nodes": 160, "grid": 42, "steps": 32, "frequencies": 64}


def check_precision() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise InputError("jaxpricer needs 64-bit numbers, but jax_enable_x64 is off; set JAX_ENABLE_X64=1 or unset it")


def check_arguments(model: Model, product: Product | None = None) -> None:
    check_precision()
    if not isinstance(model, Model):
        raise InputError(f"the model is a {type(model).__name__}, but must be Hybrid or MercurioMoreni")
    if not isinstance(product, Product | None):
        raise InputError(f"the product is a {type(product).__name__}, but must be one such as European")


def simulation(method: Method) -> MonteCarlo | None:
    return method if isinstance(method, MonteCarlo) else MonteCarlo() if method == "mc" else None


def ladder(method: Method, model: Model) -> list[Fourier]:
    """The settings to try in turn. Settings given by the caller are not changed."""
    if isinstance(method, Fourier):
        model._check_approximation(method.approximation)
        return [method]
    if not isinstance(method, str) or method not in NAMES:
        raise unknown("method", method, NAMES)
    approximation = method if method in APPROXIMATIONS else None
    model._check_approximation(approximation)
    return _ladder(method == "contour", approximation, model._solves_pde(approximation))


@functools.cache
def _ladder(contour_only: bool, approximation: str | None, solves_pde: bool) -> list[Fourier]:
    if solves_pde:
        contours = [Contour(points=1024), Contour(points=4096, **_FINER), Contour(points=16384, **_FINEST)]
        cosines = [Cosine(), Cosine(terms=2**15, **_FINER), Cosine(terms=2**17, **_FINEST)]
        # With `rho` near 1 it is the highest modes that go wrong, and a coarser grid does better.
        coarse = Cosine(terms=2**15, grid=14, steps=12, frequencies=40)
        return [*contours] if contour_only else [cosines[0], coarse, cosines[1], contours[1], cosines[2]]
    steps: list[Fourier] = [Contour(), Contour(points=2048, **_FINER), Contour(points=8192, **_FINEST)]
    steps = steps if contour_only else [Cosine(), *steps, Cosine(terms=2**18, **_FINEST)]
    return [dataclasses.replace(step, approximation=approximation) for step in steps]


def tolerance_for(tolerance: Values, model: Model, product: Product, settings: Fourier) -> Values:
    if tolerance is not None:
        return as_numbers("tolerance", tolerance, POSITIVE)
    if model._solves_pde(settings.approximation):
        return 1e-5 if product._form.payoff == "digital" else 2e-6
    return 1e-8
