"""From a method's name to its settings, and the finer ones to which a call may move."""

import dataclasses
import functools
from typing import NamedTuple, TypeVar

from jaxpricer.core.piecewise import knots_of
from jaxpricer.engines.fourier.contour import Contour
from jaxpricer.engines.fourier.cosine import Cosine
from jaxpricer.engines.fourier.settings import APPROXIMATIONS, Fourier
from jaxpricer.models import Model
from jaxpricer.models.transform import Solver

Settings = TypeVar("Settings", bound=Fourier)

_MANY_TERMS = 2**15
_MOST_PIECES_EXPANDED = 4
_FEW_NODES = 16
_LARGE_BOOK = 1000
_EXPANSION = Cosine(approximation="expansion", terms=_MANY_TERMS)


class Ladder(NamedTuple):
    """The settings to try in turn, on the prices that have not yet met their tolerance."""

    first: Fourier
    fallback: Fourier | None = None
    """Where the first only stands in for the transform that was asked for. A traced call holds this one too."""
    finer: tuple[Fourier, ...] = ()
    """For eager calls."""
    shortcut: "Shortcut | None" = None

    @property
    def approximation(self) -> str | None:
        """The one that was asked for."""
        return (self.fallback or self.first).approximation

    @property
    def retries(self) -> tuple[Fourier, ...]:
        return self.finer if self.fallback is None else (self.fallback, *self.finer)


class Shortcut(NamedTuple):
    """A ladder that starts coarser, for eager prices of calls and puts of one date, which are the least demanding."""

    ladder: Ladder
    least_legs: int = 0
    """Fewer would not repay the time to compile it."""


def ladder(method: str | Fourier, model: Model, has_own_tolerance: bool) -> Ladder:
    """Settings that the caller gave are the only ones."""
    if isinstance(method, Fourier):
        model.check_approximation(method.approximation)
        return Ladder(method)
    approximation = method if method in APPROXIMATIONS else None
    model.check_approximation(approximation)
    solver = model.solver(approximation)
    if solver is Solver.PDE:
        return _with_pde(method == "contour", len(knots_of(model.volatility)) + 1, has_own_tolerance)
    if solver is Solver.EXPANSION:  # no finer setting takes its bias away
        return Ladder(_EXPANSION)
    if method == "contour" or has_own_tolerance or not model.integrates_each_frequency() or len(knots_of(model)):
        return _in_closed_form(method == "contour", approximation)
    usual = _in_closed_form(False, approximation)
    coarse = dataclasses.replace(usual.first, nodes=_FEW_NODES)
    return usual._replace(shortcut=Shortcut(Ladder(coarse, finer=(usual.first, *usual.finer)), _LARGE_BOOK))


def _finer(settings: Settings) -> Settings:
    return dataclasses.replace(settings, nodes=64, grid=28, steps=14, frequencies=40)


def _finest(settings: Settings) -> Settings:
    return dataclasses.replace(settings, nodes=160, grid=42, steps=32, frequencies=64)


@functools.cache
def _with_pde(contour_only: bool, volatility_pieces: int, has_own_tolerance: bool) -> Ladder:
    """Short, so that a price that cannot be had is refused soon."""
    finer_contour = _finer(Contour(points=4096))
    if contour_only:
        return Ladder(Contour(points=1024), finer=(finer_contour,))
    usual = Cosine(terms=_MANY_TERMS)
    finer = _finer(Cosine(terms=2**17))
    if volatility_pieces == 1 and not has_own_tolerance:
        # The first grid has a price for all of `scripts/stress.py traced`, and the second for 98% of it.
        sure = Cosine(terms=_MANY_TERMS, grid=15, steps=6, frequencies=20)
        coarse = Cosine(terms=_MANY_TERMS, grid=12, steps=5, frequencies=14)
        return Ladder(_EXPANSION, sure, (usual, finer), Shortcut(Ladder(_EXPANSION, coarse, (usual, finer))))
    if volatility_pieces <= _MOST_PIECES_EXPANDED:
        return Ladder(_EXPANSION, usual, (finer, finer_contour))
    # The expansion's work grows as the square of the pieces, and such a surface would compile the PDE anyway.
    return Ladder(usual, finer=(finer, finer_contour))


@functools.cache
def _in_closed_form(contour_only: bool, approximation: str | None) -> Ladder:
    rungs: list[Fourier] = [Contour(), _finer(Contour(points=2048)), _finest(Contour(points=8192))]
    if not contour_only:
        rungs = [Cosine(), *rungs, _finest(Cosine(terms=2**18))]
    first, *finer = (dataclasses.replace(settings, approximation=approximation) for settings in rungs)
    return Ladder(first, finer=tuple(finer))
