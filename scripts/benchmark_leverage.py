"""A leverage onto a flat smile, beside QuantLib's particle method. `benchmark.py` prints this row.

The case is that of QuantLib's own test. Its finite differences, which share no code with either fit, reprice both.
"""

from typing import Any

import numpy as np
import peers
import QuantLib as ql
from timing import Side, medians, verdict

import calibration
import jaxpricer as jp

MODEL = jp.Hybrid(
    spot=100.0,
    volatility=jp.Heston(v0=0.09, kappa=1.0, theta=0.06, sigma=0.4, rho=-0.75),
    domestic=jp.Rates(rate=0.05),
    foreign=jp.Rates(rate=0.02),
)
VOL = 0.3
_LEAST_PRICE = 0.02


def options() -> tuple[np.ndarray, np.ndarray]:
    """Their strikes and days."""
    strikes, days = (grid.ravel() for grid in np.meshgrid([50.0, 80.0, 100.0, 120.0, 150.0, 200.0], [92, 182, 366]))
    forward = MODEL.forward(days / 365)
    prices = jp.black_price(vol=VOL, forward=forward, strike=strikes, expiry=days / 365, is_call=strikes >= forward)
    return strikes[prices > _LEAST_PRICE], days[prices > _LEAST_PRICE]


def particle_method(paths: int) -> Any:
    flat = ql.LocalConstantVol(peers.TODAY, VOL, peers.DAYS)
    points = ql.SobolBrownianGeneratorFactory(ql.SobolBrownianGenerator.Diagonal, 1234, ql.SobolRsg.JoeKuoD7)
    return ql.HestonSLVMCModel(flat, peers.heston(MODEL), points, peers.TODAY + 366, 91, 400, paths).leverageFunction()


def main() -> None:
    strikes, days = options()
    quotes = calibration.Quotes(expiry=days / 365, strike=strikes, vol=VOL)
    ours = Side(lambda: calibration.calibrate(MODEL, quotes, fit="leverage", fixed=["volatility"]))
    theirs = Side(lambda: particle_method(40_000))
    seconds = medians(ours, theirs)
    functions = peers.leverage_function(ours.value.model.leverage), theirs.value
    errors = [1e4 * abs(peers.levered_vols(MODEL, each, strikes, days, 2) - VOL).mean() for each in functions]
    print(
        f"| Heston levered onto a flat 30%, {len(strikes)} options | {1e3 * seconds[0]:,.0f} | {errors[0]:.1f} bp "
        f"| {ours.first:.1f} | HestonSLVMCModel, 40,000 paths | {1e3 * seconds[1]:,.0f} | {errors[1]:.1f} bp "
        f"| {verdict(*seconds)} |",
        flush=True,
    )
