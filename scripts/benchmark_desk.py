"""Asians, dividends, many TARFs and American quotes. `benchmark.py` prints these rows."""

import dataclasses
import tempfile
from pathlib import Path

import numpy as np
import peers
import polars as pl
import QuantLib as ql
from benchmark_paths import BLACK, HESTON, fresh
from timing import Side, row

import calibration
import jaxpricer as jp

_MOST_PEER_PATHS = 400_000


def asian() -> None:
    """QuantLib takes as many paths as bring its standard error to ours."""
    days = 30 * np.arange(1, 13)
    product = jp.Asian(strike=100.0, expiry=days[-1] / 365, period=30 / 365)
    settings = jp.MonteCarlo(paths=2**13, steps=12)
    ours = Side(lambda: jp.evaluate(HESTON, product, settings))
    dates = [peers.TODAY + int(day) for day in days]
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 100.0)
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Arithmetic, 0.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
    )

    def theirs(paths: int) -> Side:
        terms = {"requiredSamples": paths, "seed": 1, "timeSteps": 48, "controlVariate": True}
        option.setPricingEngine(ql.MCDiscreteArithmeticAPHestonEngine(peers.process(HESTON), "pseudorandom", **terms))
        return fresh(option)

    true = float(jp.price(HESTON, product, jp.MonteCarlo(paths=2**21, steps=128)))
    for name, side in (("by default", Side(lambda: jp.evaluate(HESTON, product))), ("on 8,192 paths", ours)):
        theirs(2000)
        paths = min(round(2000 * (option.errorEstimate() / float(side.value.error)) ** 2), _MOST_PEER_PATHS)
        peer = theirs(paths)
        price = Side(lambda side=side: side.work().price)
        price.first = side.first
        errors = f"standard errors {float(side.value.error):.1e} and {option.errorEstimate():.1e}"
        row(f"Heston Asian, {name}", price, f"its simulation with a control, {paths:,} paths; {errors}", peer, true)


def american_with_dividends() -> None:
    days = np.array([60, 151, 242, 333])
    model = dataclasses.replace(BLACK, dividends=jp.Dividends(kind="spot", times=days / 365, cash=[1.5] * 4))
    put = jp.American(strike=100.0, expiry=1.0, is_call=False)
    schedule = ql.DividendVector([peers.TODAY + int(day) for day in days], [1.5] * 4)
    ours = Side(lambda: jp.price(model, put))
    true = float(jp.price(model, put, tolerance=2e-7))
    for size in 100, 200, 400, 800, 1600, 3200, 6400:
        engine = ql.FdBlackScholesVanillaEngine(peers.black_scholes(BLACK), schedule, size, size)
        theirs = fresh(peers.american_put(100.0, 1.0, engine))
        is_level = abs(theirs.value - true) <= abs(ours.value - true)
        if size in (100, 6400) or is_level:
            row("American with four cash dividends", ours, f"its grid, {size} steps on {size}", theirs, true)
        if is_level:
            return


def many_tarfs() -> None:
    rng = np.random.default_rng(0)

    def book(count: int) -> Side:
        terms = {"strike": rng.uniform(90, 105, count), "target": rng.uniform(10, 40, count)}
        tarfs = jp.TargetRedemptionForward(expiry=1.0, period=1 / 12, gearing=2.0, **terms)
        return Side(lambda: jp.price(HESTON, tarfs))

    row("1,000 Heston TARFs", book(1000), "one of them", book(1))


def american_chain() -> None:
    model = dataclasses.replace(BLACK, volatility=jp.Constant(sigma=0.25))
    grid = np.meshgrid(np.linspace(18, 730, 20).round() / 365, np.linspace(75, 130, 125), [True, False])
    expiry, strike, is_call = (each.ravel() for each in grid)
    process = peers.black_scholes(model)
    engines = {"american": ql.QdFpAmericanEngine(process), "european": ql.AnalyticEuropeanEngine(process)}

    def peer_price(exercise: str, strike: float, expiry: float, is_call: bool) -> float:
        day = peers.TODAY + round(365 * expiry)
        rights = ql.AmericanExercise(peers.TODAY, day) if exercise == "american" else ql.EuropeanExercise(day)
        option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, strike), rights)
        option.setPricingEngine(engines[exercise])
        return option.NPV()

    with tempfile.TemporaryDirectory() as folder:
        sides = []
        for exercise in "american", "european":
            price = [peer_price(exercise, *terms) for terms in zip(strike, expiry, is_call, strict=True)]
            path = Path(folder) / f"{exercise}.csv"
            terms = {"expiry": expiry, "strike": strike, "type": np.where(is_call, "call", "put")}
            pl.DataFrame(terms | {"price": price}).write_csv(path)
            sides.append(
                Side(lambda path=path, how=exercise: np.ptp(calibration.load_quotes(path, model, exercise=how).vol))
            )
        row("Reading 5,000 American quotes of a flat 25%", sides[0], "5,000 European ones", sides[1], 0.0)


def main() -> None:
    asian()
    american_with_dividends()
    many_tarfs()
    american_chain()
