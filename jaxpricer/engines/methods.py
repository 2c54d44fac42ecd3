"""The methods, by name or as settings."""

from typing import TypeAlias

from jaxpricer.engines.fourier.contour import Contour
from jaxpricer.engines.fourier.cosine import Cosine
from jaxpricer.engines.simulation.settings import MonteCarlo

Method: TypeAlias = str | Cosine | Contour | MonteCarlo

METHOD_NAMES = ("auto", "expansion", "h1hw", "contour", "mc", "freeze1", "freeze2")
