"""The pytree base, ranges, piecewise values, type aliases, statuses and errors. `__init__.pyi` lists the exports."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
