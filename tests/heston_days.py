"""Synthetic Heston surfaces for a few days."""

import datetime

import numpy as np

import calibration
import jaxpricer as jp

DAY = datetime.date(2026, 3, 16)
START = jp.Hybrid(
    spot=100.0, volatility=jp.Heston(v0=0.05, kappa=1.0, theta=0.05, sigma=0.5, rho=-0.4), domestic=jp.Rates(rate=0.02)
)
NAMES = [f"volatility.{name}" for name in ("v0", "kappa", "theta", "sigma", "rho")]


def truth(number):
    values = [0.03 + 0.004 * number, 1.5 + 0.1 * number, 0.05, 0.5 + 0.02 * number, -0.6]
    return jp.with_parameters(START, {"spot": 100.0 + 3 * number, **dict(zip(NAMES, values, strict=True))})


def surface(model, days=(91, 182, 365, 730), strikes=7):
    expiry = np.array(days)[:, None] / 365
    strike = float(model.spot) * np.exp(np.linspace(-0.25, 0.2, strikes)[None] * np.sqrt(expiry))
    vol = np.asarray(jp.implied_vol(model, jp.European(strike=strike, expiry=expiry)))
    return calibration.Quotes(expiry=expiry, strike=strike, vol=vol)
