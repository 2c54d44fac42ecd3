"""A model file as the start of a fit, whose volatility may give no more than its kind."""

from typing import NamedTuple

from jaxpricer import Hybrid, Model, Volatility
from jaxpricer.core import FilePath
from jaxpricer.files import load_completed
from jaxpricer.models.volatility import SmileSummary

_PLACEHOLDER = SmileSummary(short_vol=0.1, long_vol=0.1, kappa=1.0, rho=0.0)


class Start(NamedTuple):
    model: Model
    missing: list[str]
    """The names that the file leaves to `guess`."""


def load_start(path: FilePath) -> Start:
    missing = []

    def complete(document: dict[str, object]) -> dict[str, object]:
        has_rates_alone = document.keys().isdisjoint({"spot", "volatility"})
        if document.get("model", Hybrid.kind) != Hybrid.kind or "forwards" in document or has_rates_alone:
            return document
        volatility = document.setdefault("volatility", {"kind": "heston"})
        if isinstance(volatility, dict) and (kind := Volatility.kinds.get(str(volatility.get("kind")))):
            for name, value in kind.suggested_start(_PLACEHOLDER).items():
                if name not in volatility:
                    missing.append(f"volatility.{name}")
                    volatility[name] = value
        return document

    return Start(load_completed(path, complete), missing)
