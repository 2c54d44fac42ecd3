"""From a method's name to its settings, the finer ones to which an eager call may move, and the default tolerance."""

import dataclasses
import functools
from typing import TypeVar

from jaxpricer.engines.fourier.contour import Contour
from jaxpricer.engines.fourier.cosine import Cosine
from jaxpricer.engines.fourier.settings import APPROXIMATIONS, Fourier
from jaxpricer.models import Model
from jaxpricer.products import Payoff

Settings = TypeVar("Settings", bound=Fourier)

_TOLERANCE = 1e-8
_PDE_TOLERANCE = 2e-6
_PDE_DIGITAL_TOLERANCE = 1e-5


def attempts(method: str | Fourier, model: Model) -> tuple[Fourier, ...]:
    """The settings to try in turn. Those that the caller gave are the only ones."""
    if isinstance(method, Fourier):
        model.check_approximation(method.approximation)
        return (method,)
    approximation = method if method in APPROXIMATIONS else None
    model.check_approximation(approximation)
    if model.solves_pde(approximation):
        return _with_pde(method == "contour")
    return _in_closed_form(method == "contour", approximation)


def default_tolerance(payoff: Payoff, solves_pde: bool) -> float:
    if not solves_pde:
        return _TOLERANCE
    return _PDE_DIGITAL_TOLERANCE if payoff is Payoff.DIGITAL else _PDE_TOLERANCE


def _finer(settings: Settings) -> Settings:
    return dataclasses.replace(settings, nodes=64, grid=28, steps=14, frequencies=40)


def _finest(settings: Settings) -> Settings:
    return dataclasses.replace(settings, nodes=160, grid=42, steps=32, frequencies=64)


@functools.cache
def _with_pde(contour_only: bool) -> tuple[Fourier, ...]:
    finer_contour = _finer(Contour(points=4096))
    if contour_only:
        return Contour(points=1024), finer_contour, _finest(Contour(points=16384))
    # With `rho` near 1 it is the highest modes that go wrong, and a coarser grid does better.
    coarse = Cosine(terms=2**15, grid=14, steps=12, frequencies=40)
    return Cosine(), coarse, _finer(Cosine(terms=2**15)), finer_contour, _finest(Cosine(terms=2**17))


@functools.cache
def _in_closed_form(contour_only: bool, approximation: str | None) -> tuple[Fourier, ...]:
    ladder: list[Fourier] = [Contour(), _finer(Contour(points=2048)), _finest(Contour(points=8192))]
    if not contour_only:
        ladder = [Cosine(), *ladder, _finest(Cosine(terms=2**18))]
    return tuple(dataclasses.replace(settings, approximation=approximation) for settings in ladder)
