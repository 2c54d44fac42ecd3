"""The grid beside QuantLib's finite differences and its fixed point. `benchmark.py` prints these rows."""

import dataclasses
from typing import Any

import numpy as np
import peers
import QuantLib as ql
from benchmark_paths import BLACK, HESTON, barrier, fresh
from timing import Side, row

import jaxpricer as jp

PUT = jp.American(strike=100.0, expiry=1.0, is_call=False)
KNOCK_OUT = jp.Barrier(strike=100.0, expiry=1.0, upper=135.0)
FACTOR = jp.Factor(mean_reversion=0.05, sigma=0.01)


def ours(model: jp.Model | jp.Rates, product: jp.Product, tolerance: float | None = None) -> Side:
    return Side(lambda: jp.price(model, product, tolerance=tolerance))


def converged(model: jp.Model | jp.Rates, product: jp.Product, tolerance: float = 1e-6) -> float:
    return float(jp.price(model, product, tolerance=tolerance))


def heston() -> None:
    model = peers.heston(HESTON)
    put = peers.american_put(100.0, 1.0, ql.FdHestonVanillaEngine(model, 200, 400, 50))
    knock_out = barrier(ql.FdHestonBarrierEngine(model, 200, 400, 50))
    for name, product, theirs in ("Heston American", PUT, fresh(put)), ("Heston barrier", KNOCK_OUT, knock_out):
        price = ours(HESTON, product)
        row(name, price, "its grid, 200 steps on 400 x 50", theirs, converged(HESTON, product, 3e-6))
        row(f"{name}, every Greek", Side(lambda product=product: jp.greeks(HESTON, product)), "our price", price)


def many_americans() -> None:
    rng = np.random.default_rng(0)
    strikes = rng.uniform(80, 120, 1000)
    expiries = peers.whole_days(rng.uniform(0.1, 3, 1000))
    process = peers.black_scholes(BLACK)

    def theirs(scheme: Any) -> Side:
        engine = ql.QdFpAmericanEngine(process, scheme)
        puts = [peers.american_put(strike, expiry, engine) for strike, expiry in zip(strikes, expiries, strict=True)]
        return Side(lambda: [(put.recalculate(), put.NPV())[1] for put in puts])

    true = np.array(theirs(ql.QdFpAmericanEngine.highPrecisionScheme()).value)
    side = ours(BLACK, jp.American(strike=strikes, expiry=expiries, is_call=False), 1e-5)
    name = "1,000 Black-Scholes Americans, to 1e-5"
    row(name, side, "its fixed point, by default", theirs(ql.QdFpAmericanEngine.accurateScheme()), true)
    row(name, side, "its fixed point, fast scheme", theirs(ql.QdFpAmericanEngine.fastScheme()), true)


def with_a_rate_factor() -> None:
    model = dataclasses.replace(HESTON, domestic=jp.Rates(rate=0.05, factors=[FACTOR]), correlation={"index.d1": 0.5})
    engine = ql.FdHestonHullWhiteVanillaEngine(peers.heston(model), peers.hull_white(model, ql.HullWhiteProcess), 0.5)
    theirs = fresh(peers.american_put(100.0, 1.0, engine))
    row("Heston-Hull-White American", ours(model, PUT), "its default grid", theirs, converged(model, PUT, 2e-5))


def bermudan_swaption() -> None:
    rates = jp.Rates(rate=0.04, factors=[jp.Factor(mean_reversion=0.03, sigma=0.01)])
    product = jp.BermudanSwaption(strike=0.04, expiry=1.0, tenor=9.0)
    side = ours(rates, product)
    true = converged(rates, product, 1e-7)
    model = ql.HullWhite(peers.curve(rates), 0.03, 0.01)
    for size in 100, 200, 400, 800, 1600, 3200:
        theirs = fresh(peers.bermudan_swaption(rates, 0.04, 1, 10, ql.FdHullWhiteSwaptionEngine(model, size, size)))
        is_level = abs(theirs.value - true) <= abs(side.value - true)
        if size in (100, 3200) or is_level:
            row("Bermudan swaption, 1y into 9y", side, f"its grid, {size} steps on {size}", theirs, true)
        if is_level:
            return


def main() -> None:
    heston()
    many_americans()
    with_a_rate_factor()
    bermudan_swaption()
