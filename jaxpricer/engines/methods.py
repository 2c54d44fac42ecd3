"""The methods, by name or as settings."""

from typing import TypeAlias

from jaxpricer.engines.fourier.contour import Contour
from jaxpricer.engines.fourier.cosine import Cosine
from jaxpricer.engines.grid.settings import Grid
from jaxpricer.engines.simulation.settings import MonteCarlo

Method: TypeAlias = str | Cosine | Contour | Grid | MonteCarlo

METHOD_NAMES = ("auto", "expansion", "h1hw", "contour", "grid", "mc", "freeze1", "freeze2")
