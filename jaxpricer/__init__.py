"""Options on FX rates, stocks and inflation under stochastic volatility and stochastic interest rates.

The names listed here are the public interface. They load on first use, so that `jaxpricer --help` needs no JAX.
"""

import importlib
import importlib.util
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxpricer._api import *  # noqa: F403
    from jaxpricer.batch.run import run_batch as run_batch

__version__ = "0.1.0"

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"


def __getattr__(name: str) -> Any:
    if name == "run_batch":  # only it needs polars
        return importlib.import_module("jaxpricer.batch.run").run_batch
    if name == "__all__" or not (name.startswith("_") or importlib.util.find_spec(f"jaxpricer.{name}")):
        api = importlib.import_module("jaxpricer._api")
        globals().update({public: getattr(api, public) for public in api.__all__}, __all__=[*api.__all__, "run_batch"])
    if name in globals():
        return globals()[name]
    raise AttributeError(f"module 'jaxpricer' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
