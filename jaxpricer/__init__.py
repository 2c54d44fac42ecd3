"""Options on FX rates, stocks and inflation under stochastic volatility and stochastic interest rates.

`__init__.pyi` lists the public names. Each loads on first use, so that `jaxpricer --help` needs no JAX.
"""

import os
import sys

import lazy_loader

from jaxpricer.runtime import sources

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sources.note_package(__name__, __file__)

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
