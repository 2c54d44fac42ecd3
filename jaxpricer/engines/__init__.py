"""The numerical methods. Each folder is an `Engine`, and `choice.py` says which of them values a trade."""

from jaxpricer.engines.black_terms import Jacobian
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.engine import Extras
from jaxpricer.engines.flat_vol import BACHELIER, BLACK, Formula, OptionRows
from jaxpricer.engines.fourier.settings import Fourier
from jaxpricer.engines.fourier.sketch import Sketch
from jaxpricer.engines.gaussian.run import RateBook
from jaxpricer.engines.gaussian.valuation import value_options
from jaxpricer.engines.grid.surface import GridSurface
from jaxpricer.engines.methods import Method
from jaxpricer.engines.simulation.surface import SurfaceRun
from jaxpricer.engines.tiling import TileSizes, arrange

__all__ = [
    "BACHELIER",
    "BLACK",
    "Book",
    "Extras",
    "Formula",
    "Fourier",
    "GridSurface",
    "Jacobian",
    "LegValues",
    "Method",
    "OptionRows",
    "RateBook",
    "Sketch",
    "SurfaceRun",
    "TileSizes",
    "arrange",
    "value_options",
]
