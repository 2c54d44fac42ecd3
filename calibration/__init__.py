"""Fits jaxpricer's models to quotes, with optax.

The names listed here are the public interface. They load on first use, so that `jaxpricer --help` needs no JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

import jaxpricer  # noqa: F401  (it turns on 64-bit numbers)

if TYPE_CHECKING:
    from calibration.fitting import calibrate
    from calibration.inflation import with_curves
    from calibration.optimiser import levenberg_marquardt
    from calibration.quote_file import load_quotes
    from calibration.quotes import Quotes
    from calibration.result import Fit
    from calibration.risk import quote_risk
    from calibration.start import guess

_HOMES = {
    "Fit": "result",
    "Quotes": "quotes",
    "calibrate": "fitting",
    "guess": "start",
    "levenberg_marquardt": "optimiser",
    "load_quotes": "quote_file",
    "quote_risk": "risk",
    "with_curves": "inflation",
}
__all__ = ["Fit", "Quotes", "calibrate", "guess", "levenberg_marquardt", "load_quotes", "quote_risk", "with_curves"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'calibration' has no attribute {name!r}")
    return getattr(importlib.import_module(f"calibration.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
