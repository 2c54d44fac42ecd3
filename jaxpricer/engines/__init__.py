"""The numerical methods. Each engine owns its tiling, its refinement and its Greeks."""

from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.flat_vol import flat_vol, quoted_flat_vol
from jaxpricer.engines.fourier.settings import Fourier
from jaxpricer.engines.fourier.sketch import Sketch
from jaxpricer.engines.methods import Method
from jaxpricer.engines.tiling import TileSizes, arrange

__all__ = ["Book", "Fourier", "LegValues", "Method", "Sketch", "TileSizes", "arrange", "flat_vol", "quoted_flat_vol"]
