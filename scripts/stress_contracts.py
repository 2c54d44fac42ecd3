"""Seeded trades on paths, weighted to the edges, each with a price that shares no code with ours. All are synthetic."""

import collections
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import peers
import QuantLib as ql
from numpy.random import Generator
from scipy import integrate, stats

import jaxpricer as jp
from jaxpricer.engines.grid.engine import GridEngine

SPOT = 100.0
MOST_ERRORS = 5


class Case(NamedTuple):
    model: jp.Hybrid
    product: jp.Product
    method: str | jp.MonteCarlo
    price: float
    tolerance: float = 1e-9
    """Of that price itself."""


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def years(rng: Generator, least: float, most: float) -> float:
    return float(peers.whole_days(log_uniform(rng, least, most)))


def own_settings(rng: Generator) -> jp.MonteCarlo:
    """Few paths, and at times too few steps."""
    return jp.MonteCarlo(key=int(rng.integers(2**31)), paths=2**14, steps=int(rng.choice([1, 4, 12, 32])))


def hybrid(volatility: jp.Volatility, rate: float, dividend: float, leverage: jp.Leverage | None = None) -> jp.Hybrid:
    rates = {"domestic": jp.Rates(rate=rate), "foreign": jp.Rates(rate=dividend)}
    return jp.Hybrid(spot=SPOT, volatility=volatility, leverage=leverage, **rates)


def black(rng: Generator, least_vol: float, most_vol: float) -> tuple[jp.Hybrid, float]:
    vol = log_uniform(rng, least_vol, most_vol)
    return hybrid(jp.Constant(sigma=vol), rng.uniform(0.001, 0.08), rng.choice([0, rng.uniform(0, 0.06)])), vol


def value(option: Any, engine: Any) -> float:
    option.setPricingEngine(engine)
    return float(option.NPV())


def vanilla_terms(strike: float, expiry: float, is_call: bool) -> tuple[Any, Any]:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if is_call else ql.Option.Put, strike)
    return payoff, ql.EuropeanExercise(peers.TODAY + round(365 * expiry))


def simulated_barrier(rng: Generator) -> Case:
    """From a hair's breadth to six deviations away, with total variances up to 40."""
    model, vol = black(rng, 0.01, 1.2)
    expiry = years(rng, 0.01, 30)
    deviation = min(vol * math.sqrt(expiry), 1.0)
    is_up, knocks_in, is_call = map(bool, rng.random(3) < 0.5)
    distance = deviation * rng.choice([log_uniform(rng, 0.003, 1), rng.uniform(1, 6)])
    level = SPOT * math.exp(distance if is_up else -distance)
    strike = SPOT * math.exp(deviation * rng.normal())
    rebate = float(rng.choice([0, 0, 3]))
    kind = getattr(ql.Barrier, ("Up" if is_up else "Down") + ("In" if knocks_in else "Out"))
    option = ql.BarrierOption(kind, level, rebate, *vanilla_terms(strike, expiry, is_call))
    terms = {"upper" if is_up else "lower": level, "knocks_in": knocks_in, "is_call": is_call}
    barrier = jp.Barrier(strike=strike, expiry=expiry, rebate=rebate, **terms)
    price = value(option, ql.AnalyticBarrierEngine(peers.black_scholes(model)))
    is_sound = abs(float(model.log_growth(1.0))) * distance < 8 * vol**2  # QuantLib's powers magnify its rounding
    return Case(model, barrier, own_settings(rng), price if is_sound else np.nan, tolerance=1e-7)


def closed_form_barrier(rng: Generator) -> Case:
    return simulated_barrier(rng)._replace(method="auto")


def two_looks(rng: Generator) -> Case:
    model, vol = black(rng, 0.01, 1.0)
    expiry = log_uniform(rng, 0.01, 20)
    first = expiry * rng.choice([log_uniform(rng, 1e-4, 0.5), 0.5])
    distance = vol * math.sqrt(rng.choice([first, expiry])) * rng.uniform(-2, 5)
    drift = float(model.log_growth(1.0)) - vol**2 / 2

    def stays_again(z: float) -> float:
        room = distance - drift * expiry - vol * math.sqrt(first) * z
        return stats.norm.pdf(z) * stats.norm.cdf(room / (vol * math.sqrt(expiry - first)))

    limit = np.clip((distance - drift * first) / (vol * math.sqrt(first)), -9, 9)
    price = float(model.discount(expiry)) * integrate.quad(stays_again, -9, limit, epsabs=1e-12)[0]
    touch = jp.Touch(expiry=expiry, upper=SPOT * math.exp(distance), monitoring=expiry - first, pays_if_touched=False)
    return Case(model, touch, "auto" if rng.random() < 0.3 else own_settings(rng), price)


def heston(rng: Generator, rho: float) -> jp.Heston:
    """Most are far from Feller's condition."""
    v0, theta = (log_uniform(rng, 0.003, 0.3) for _ in range(2))
    return jp.Heston(v0=v0, kappa=log_uniform(rng, 0.1, 5), theta=theta, sigma=log_uniform(rng, 0.2, 2.5), rho=rho)


def heston_vanilla(rng: Generator) -> Case:
    volatility = heston(rng, rng.uniform(-0.95, 0.6))
    model = hybrid(volatility, rng.uniform(-0.01, 0.06), 0.01)
    expiry = years(rng, 0.02, 20)
    strike = SPOT * math.exp(math.sqrt(float(volatility.v0 + volatility.theta) / 2 * expiry) * rng.uniform(-4, 4))
    option = jp.European(strike=strike, expiry=expiry, is_call=bool(rng.random() < 0.5))
    return Case(model, option, own_settings(rng), float(peers.pricer(peers.precise_engine(model), option)()), 1e-7)


def double_no_touch_price(volatility: jp.Heston, expiry: float, below: float, above: float) -> float:
    """Lipton's (2001) sine series, without correlation or drift. The distances are in the index's log."""
    v0, kappa, theta, sigma = (float(getattr(volatility, name)) for name in ("v0", "kappa", "theta", "sigma"))
    numbers = np.arange(1, 400_000)
    waves = np.pi * numbers / (below + above)
    rates = (waves**2 + 0.25) / 2
    root = np.sqrt(kappa**2 + 2 * sigma**2 * rates)
    decayed = np.exp(-root * expiry)
    divisor = root + kappa + (root - kappa) * decayed
    log_level = 2 * kappa * theta / sigma**2 * (np.log(2 * root / divisor) + (kappa - root) * expiry / 2)
    transform = np.exp(log_level - 2 * rates * (1 - decayed) / divisor * v0)
    weights = waves * (math.exp(below / 2) - (-1.0) ** numbers * math.exp(-above / 2)) / ((below + above) * rates)
    return float(weights * transform @ np.sin(waves * below))


def heston_no_touch(rng: Generator) -> Case:
    volatility = heston(rng, rho=0.0)
    expiry = log_uniform(rng, 0.05, 5)
    below, above = math.sqrt(float(volatility.v0) * expiry) * np.exp(rng.uniform(-2.5, 1, 2))
    touch = jp.Touch(expiry=expiry, lower=SPOT * math.exp(-below), upper=SPOT * math.exp(above), pays_if_touched=False)
    price = math.exp(-0.02 * expiry) * double_no_touch_price(volatility, expiry, below, above)
    return Case(hybrid(volatility, 0.02, 0.02), touch, "auto" if rng.random() < 0.1 else own_settings(rng), price, 1e-7)


def normal_model(vol: float) -> jp.Hybrid:
    """A leverage of spot over the index, with which the index is a Brownian motion between 1 and 10,000."""
    leverage = jp.Leverage(until=[], levels=[[1.0, 1e4]], values=[[SPOT, SPOT / 1e4]])
    return hybrid(jp.Constant(sigma=vol), 0.02, 0.02, leverage)


def normal_knock_out_price(vol: float, strike: float, expiry: float, lower: float) -> float:
    """A call's in that model, by reflection, for a strike above the barrier."""
    calls = [
        ql.bachelierBlackFormula(ql.Option.Call, strike, start, vol * SPOT * math.sqrt(expiry))
        for start in (SPOT, 2 * lower - SPOT)
    ]
    return math.exp(-0.02 * expiry) * (calls[0] - calls[1])


def levered_barrier(rng: Generator) -> Case:
    vol = log_uniform(rng, 0.05, 0.6)
    expiry = log_uniform(rng, 0.05, 10)
    lower = SPOT * rng.uniform(0.3, 0.99)
    strike = lower + SPOT * vol * math.sqrt(expiry) * rng.uniform(0, 3)
    method = "auto" if rng.random() < 0.2 else own_settings(rng)
    barrier = jp.Barrier(strike=strike, expiry=expiry, lower=lower)
    return Case(normal_model(vol), barrier, method, normal_knock_out_price(vol, strike, expiry, lower))


def american(rng: Generator) -> Case:
    """Puts, from far out of the money to well inside the region of exercise."""
    model, vol = black(rng, 0.01, 0.8)
    expiry = years(rng, 0.05, 15)
    strike = SPOT * math.exp(min(vol * math.sqrt(expiry), 0.6) * rng.uniform(-2, 1.5))
    engine = ql.QdFpAmericanEngine(peers.black_scholes(model), ql.QdFpAmericanEngine.highPrecisionScheme())
    put = jp.American(strike=strike, expiry=expiry, is_call=False)
    method = "auto" if rng.random() < 0.2 else own_settings(rng)
    return Case(model, put, method, peers.american_put(strike, expiry, engine).NPV(), tolerance=1e-5)


def bermudan(rng: Generator) -> Case:
    model, vol = black(rng, 0.05, 0.8)
    days = round(log_uniform(rng, 10, 700))
    is_call = bool(rng.random() < 0.3)
    strike = SPOT * math.exp(min(vol * math.sqrt(days / 91), 0.6) * rng.uniform(-2, 2))
    exercise = ql.BermudanExercise([peers.TODAY + days * number for number in range(1, 5)])
    option = ql.VanillaOption(vanilla_terms(strike, 1.0, is_call)[0], exercise)
    engines = (ql.FdBlackScholesVanillaEngine(peers.black_scholes(model), size, size) for size in (800, 1600))
    rough, fine = (value(option, engine) for engine in engines)
    product = jp.Bermudan(strike=strike, expiry=4 * days / 365, period=days / 365, is_call=is_call)
    return Case(model, product, own_settings(rng), fine, tolerance=abs(rough - fine) + 1e-6)


SHARES: dict[Callable[[Generator], Case], float] = {
    simulated_barrier: 0.25,
    closed_form_barrier: 0.1,
    two_looks: 0.1,
    heston_vanilla: 0.25,
    heston_no_touch: 0.08,
    levered_barrier: 0.06,
    american: 0.08,
    bermudan: 0.08,
}


def cases(count: int) -> Iterator[tuple[str, Case]]:
    for seed, (draw, share) in enumerate(SHARES.items()):
        rng = np.random.default_rng(seed)
        for _ in range(math.ceil(count * share)):
            case = draw(rng)
            while not math.isfinite(case.price):
                case = draw(rng)
            yield draw.__name__.replace("_", " "), case


def score(case: Case) -> float:
    """Its miss in errors, beyond the reference's own tolerance; or NaN if it is not ok."""
    found = jp.evaluate(case.model, case.product, case.method)
    return float(np.maximum(abs(found.price - case.price) - case.tolerance, 0) / (found.error + 1e-300))


def print_scores(scores: dict[str, list[float]]) -> None:
    print("| Trades | Count | Not ok | Rms miss, in errors | Worst |\n|---|--:|--:|--:|--:|")
    for kind, own in scores.items():
        rms = np.sqrt(np.nanmean(np.square(own)))
        print(f"| {kind} | {len(own)} | {np.isnan(own).sum()} | {rms:.2f} | {np.nanmax(own):.1f} |")


@mock.patch.object(GridEngine, "supports", lambda *_: False)
def report(count: int) -> bool:
    """Whether none is ok and beyond five errors. The grid is kept out, so that `auto` simulates."""
    scores = collections.defaultdict(list)
    for kind, case in cases(count):
        scores[kind].append(score(case))
        if scores[kind][-1] > MOST_ERRORS:
            print(f"{scores[kind][-1]:.1f} errors: {case}", flush=True)
    print_scores(scores)
    return not any(each > MOST_ERRORS for own in scores.values() for each in own)
