"""Fits of one and of two rate factors to swaptions, beside QuantLib's. `benchmark.py` prints these rows."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import peers
import QuantLib as ql
from timing import Side, row

import calibration
import jaxpricer as jp

ONE = [jp.Factor(mean_reversion=0.1, sigma=0.005)]
TWO = [jp.Factor(mean_reversion=0.5, sigma=0.01), jp.Factor(mean_reversion=0.05, sigma=0.01)]
CORRELATION = -0.5


def synthetic() -> tuple[jp.Rates, calibration.Quotes]:
    expiry, tenor = np.meshgrid([1.0, 2, 5, 10, 20], [1.0, 2, 5, 10, 20], indexing="ij")
    vol = 0.0105 * np.exp(-0.018 * expiry - 0.008 * tenor) + np.random.default_rng(0).normal(0, 1e-4, expiry.shape)
    quotes = calibration.Quotes(
        type="payer_swaption", expiry=expiry, strike=np.nan, tenor=tenor, vol=vol, vol_type="normal"
    )
    return jp.Rates(rate=0.04), quotes


def numbers(factors: list[jp.Factor]) -> list[float]:
    return [float(number) for factor in factors for number in (factor.mean_reversion, factor.sigma)]


def their_fit(model: Any, engine: Any, curve: Any, quotes: calibration.Quotes, error: int) -> Callable[[], float]:
    """It gives the rms error in normal volatility. The swaptions must be at the money, on whole years."""
    helpers = []
    for expiry, tenor, vol in zip(quotes.expiry, quotes.tenor, quotes.vol, strict=True):
        dates = peers.TODAY + round(365 * expiry), peers.TODAY + round(365 * (expiry + tenor))
        market = ql.QuoteHandle(ql.SimpleQuote(vol)), peers.yearly_index(curve), peers.YEAR, peers.DAYS, peers.DAYS
        helpers.append(ql.SwaptionHelper(*dates, *market, curve, error, ql.nullDouble(), 1.0, ql.Normal))
        helpers[-1].setPricingEngine(engine)
    first = model.params()

    def fit() -> float:
        model.setParams(first)
        model.calibrate(helpers, ql.LevenbergMarquardt(1e-8, 1e-8, 1e-8), ql.EndCriteria(400, 40, 1e-8, 1e-8, 1e-8))
        ratios = np.array([helper.modelValue() / helper.marketValue() for helper in helpers])
        return math.sqrt(np.mean((quotes.vol * (ratios - 1)) ** 2))  # at the money a price goes as the volatility

    return fit


def main(files: list[str] | None) -> None:
    rates, quotes = synthetic()
    if files:
        rates = jp.load_model(files[0]).domestic
        quotes = calibration.load_quotes(files[1], rates)
    curve = peers.curve(rates)
    hull_white = ql.HullWhite(curve, *numbers(ONE))
    g2 = ql.G2(curve, *numbers(TWO), CORRELATION)
    cases = {
        "One-factor": (ONE, {}, hull_white, ql.JamshidianSwaptionEngine(hull_white), "Jamshidian"),
        "Two-factor": (TWO, {"d1.d2": CORRELATION}, g2, ql.G2SwaptionEngine(g2, 6.0, 16), "G2, 16 intervals"),
    }
    errors = {
        "volatility": ql.BlackCalibrationHelper.ImpliedVolError,
        "price": ql.BlackCalibrationHelper.RelativePriceError,
    }
    for name, (factors, correlation, model, engine, peer) in cases.items():
        start = jp.GaussianRates(domestic=dataclasses.replace(rates, factors=factors), correlation=correlation)
        ours = Side(lambda start=start: calibration.calibrate(start, quotes).rmse)
        fits = {kind: their_fit(model, engine, curve, quotes, error) for kind, error in errors.items()}
        for kind, fit in fits.items():
            theirs = Side(fit)
            work = f"{name} fit, {len(quotes)} swaptions, {1e4 * ours.value:.2f} bp"
            row(work, ours, f"{peer}, errors in {kind}, {1e4 * theirs.value:.2f} bp", theirs)
