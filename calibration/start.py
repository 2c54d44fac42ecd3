"""A start read off the quotes."""

import os
from typing import Any

import numpy as np

import jaxpricer as jp
from calibration.quotes import Quotes
from calibration.space import matching
from jaxpricer import extension as ext

_NEEDED = {
    "heston": ("v0", "kappa", "theta", "sigma", "rho"),
    "schobel_zhu": ("vol0", "kappa", "theta", "sigma", "rho"),
    "constant": ("sigma",),
}


def load_start(path: str | os.PathLike[str]) -> tuple[ext.Model, list[str]]:
    """A model file whose volatility may give no more than its kind, and the names that it leaves to `guess`."""
    missing: list[str] = []

    def complete(fields: dict[str, Any]) -> dict[str, Any]:
        volatility = fields.setdefault("volatility", {"kind": "heston"}) if "forwards" not in fields else None
        if isinstance(volatility, dict):
            for name in _NEEDED.get(str(volatility.get("kind")), ()):
                if name not in volatility:
                    missing.append(f"volatility.{name}")
                    volatility[name] = 0.0 if name == "rho" else 0.1
        return fields

    return ext.load_completed(path, complete), missing


def typical_vols(model: ext.Model, quotes: Quotes) -> tuple[float, float, float]:
    """The volatility at the money at the first and last expiries, and the skew per deviation over the volatility."""
    if quotes._are_caps:
        level = 0.01 if quotes.vol is None else float(np.median(quotes.vol))
        return level, level, 0.0
    x, levels, skews = np.log(quotes.strike / ext.forwards(model, quotes.expiry)[0]), [], []
    for expiry in np.unique(quotes.expiry):
        rows = np.flatnonzero(quotes.expiry == expiry)
        rows = rows[np.argsort(x[rows])]
        levels.append(float(np.interp(0, x[rows], quotes.vol[rows])))
        below, above = np.interp(np.array([-1, 1]) * levels[-1] * np.sqrt(expiry), x[rows], quotes.vol[rows])
        skews.append((above - below) / 2 / levels[-1])
    return levels[0], levels[-1], float(np.mean(skews))


def guess(model: Any, quotes: Quotes, names: list[str] | None = None) -> Any:
    """The model with its volatility's parameters, or those among `names`, read off the quotes' level and skew."""
    short, long, skew = typical_vols(model, quotes)
    kappa = float(np.clip(2 / np.sqrt(np.median(quotes.expiry)), 0.2, 4))
    shared = {"volatility.kappa": kappa, "volatility.rho": float(np.clip(4 * skew, -0.7, 0.7))}
    if isinstance(model, jp.MercurioMoreni):
        values = {"forwards.sigma": long / np.sqrt(model.volatility.v0)}
    elif isinstance(model.volatility, jp.Heston):
        values = {
            "volatility.v0": short**2,
            "volatility.theta": long**2,
            "volatility.sigma": 2 * long * kappa**0.5,
        } | shared
    elif isinstance(model.volatility, jp.SchobelZhu):
        values = {
            "volatility.vol0": short,
            "volatility.theta": 0.8 * long,
            "volatility.sigma": 0.7 * long * kappa**0.5,
        } | shared
    else:
        values = {"volatility.sigma": long}
    chosen = {name: value for stem, value in values.items() for name in matching(model, [stem])[1]}
    chosen = {name: value for name, value in chosen.items() if names is None or name in names}
    if not (ext.correlation_room(ext.replaced(model, chosen)) > 0).all():
        chosen = {name: value for name, value in chosen.items() if ".rho" not in name}
    return jp.with_parameters(model, chosen)
