"""A leverage onto a flat smile, beside QuantLib's particle method and its grid. `benchmark.py` prints these rows.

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


def forward_equation(levels: int, variances: int, steps: int) -> Any:
    """The other settings are those of QuantLib's test."""
    rest = 5.0, 0, 2, 0.1, 1e-4, 10000, 1e-5, 1e-5, 2.5e-6, 1.0, 0.1, 0.9, 1e-5
    scheme = ql.FdmHestonGreensFct.Gaussian, ql.FdmSquareRootFwdOp.Log, ql.FdmSchemeDesc.ModifiedCraigSneyd()
    sizes = ql.HestonSLVFokkerPlanckFdmParams(levels, variances, 4 * steps, steps, *rest, *scheme)
    flat = ql.LocalConstantVol(peers.TODAY, VOL, peers.DAYS)
    return ql.HestonSLVFDMModel(flat, peers.heston(MODEL), peers.TODAY + 366, sizes).leverageFunction()


def main() -> None:
    strikes, days = options()
    quotes = calibration.Quotes(expiry=days / 365, strike=strikes, vol=VOL)

    def mean_error(function: Any) -> str:
        return f"{1e4 * abs(peers.levered_vols(MODEL, function, strikes, days, 2) - VOL).mean():.1f} bp"

    ours = Side(lambda: calibration.calibrate(MODEL, quotes, fit="leverage", fixed=["volatility"]))
    our_error = mean_error(peers.leverage_function(ours.value.model.leverage))
    for name, work in (
        ("HestonSLVMCModel, 40,000 paths", lambda: particle_method(40_000)),
        ("HestonSLVFDMModel, 101 x 101", lambda: forward_equation(101, 101, 100)),
    ):
        theirs = Side(work)
        seconds = medians(ours, theirs)
        print(
            f"| Heston levered onto a flat 30%, {len(strikes)} options | {1e3 * seconds[0]:,.0f} | {our_error} "
            f"| {ours.first:.1f} | {name} | {1e3 * seconds[1]:,.0f} | {mean_error(theirs.value)} "
            f"| {verdict(*seconds)} |",
            flush=True,
        )
