"""Fits jaxpricer's models to quotes, with optax.

`__init__.pyi` lists the public names. Each loads on first use, so that `jaxpricer --help` needs no JAX.
"""

import lazy_loader

from jaxpricer.runtime import sources

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

sources.note_package(__name__, __file__)
