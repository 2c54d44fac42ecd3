"""Many surfaces and many models. `benchmark.py` prints these rows. The quotes are synthetic."""

import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import peers
import polars as pl
from timing import Side, row

import calibration
import jaxpricer as jp

NAMES = "v0", "kappa", "theta", "sigma", "rho"
_PEER_SURFACES = 10


def heston(numbers: np.ndarray, spot: float = 100.0) -> jp.Hybrid:
    volatility = jp.Heston(**dict(zip(NAMES, numbers, strict=True)))
    return jp.Hybrid(spot=spot, volatility=volatility, domestic=jp.Rates(rate=0.02))


START = heston(np.array([0.05, 1.5, 0.05, 0.5, -0.5]))


def ragged_surfaces(count: int) -> pl.DataFrame:
    """Of about 45 quotes, with 10 bp of noise."""
    rng = np.random.default_rng(0)
    frames = []
    for day in range(count):
        spot = rng.uniform(80, 120)
        model = heston(rng.uniform([0.02, 1, 0.03, 0.3, -0.8], [0.08, 3, 0.08, 0.8, -0.3]), spot)
        counts = rng.integers(6, 11, rng.integers(4, 8))
        expiry = np.repeat(np.sort(rng.integers(36, 900, len(counts))) / 365, counts)
        strike = spot * np.exp(np.concatenate([np.linspace(-0.35, 0.25, each) for each in counts]) * np.sqrt(expiry))
        vol = jp.implied_vol(model, jp.European(strike=strike, expiry=expiry)) + rng.normal(0, 1e-3, len(expiry))
        frames.append(pl.DataFrame({"day": day, "spot": spot, "expiry": expiry, "strike": strike, "iv": np.array(vol)}))
    return pl.concat(frames)


def many_surfaces() -> None:
    """QuantLib fits the first few, and we fit them all, so the row compares the time for one."""
    table = ragged_surfaces(300)
    fits = []
    for own in table.partition_by("day")[:_PEER_SURFACES]:
        quotes = calibration.Quotes(expiry=own["expiry"], strike=own["strike"], vol=own["iv"])
        fits.append(peers.heston_fit(jp.roll(START, spot=own["spot"][0]), quotes))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "quotes.csv")
        table.write_csv(path)
        ours = Side(lambda: calibration.calibrate_many(START, path, "day")["rms_error_bp"].to_numpy(), units=300)
        theirs = Side(lambda: 1e4 * np.array([fit() for fit in fits]), units=_PEER_SURFACES)
        work = f"Each of 300 ragged Heston fits, from a file; the first ten {ours.value[:_PEER_SURFACES].mean():.1f} bp"
        row(work, ours, f"Levenberg-Marquardt, 64 nodes, {theirs.value.mean():.1f} bp", theirs)


def many_models() -> None:
    models = np.random.default_rng(0).uniform([0.01, 0.2, 0.01, 0.1, -0.95], [0.25, 5, 0.25, 1.5, 0], (1000, 5))
    options = jp.European(strike=np.linspace(50, 150, 11), expiry=np.linspace(0.1, 2, 8)[:, None])

    def mapped(function: Callable, by: Callable = jax.vmap) -> Side:
        compiled = jax.jit(by(lambda numbers: function(heston(numbers), options)))
        return Side(lambda: compiled(models))

    for name, function in (("Prices", jp.price), ("Greeks", jp.greeks)):
        in_turn = mapped(function, lambda each: lambda stack: jax.lax.map(each, stack))
        row(f"{name} of 1,000 Heston models by vmap", mapped(function), "lax.map", in_turn)
    sides = mapped(jp.implied_vol), mapped(lambda *case: jp.implied_vol(*case, jp.Cosine()))
    ours, plain = (f"{np.isnan(side.value).any((1, 2)).mean():.1%} with a NaN" for side in sides)
    row(f"Their implied volatilities, {ours}", sides[0], f"the cosine series alone, {plain}", sides[1])


def main() -> None:
    many_surfaces()
    many_models()
