"""The grid against closed forms, QuantLib, Fourier prices and the simulation, on seeded, synthetic trades."""

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np
import stress_contracts as known
from numpy.random import Generator
from stress_contracts import SPOT, Case, log_uniform

import jaxpricer as jp

MOST_ERRORS = 3


def volatility(rng: Generator, kind: str) -> jp.Volatility:
    rho = float(rng.choice([rng.uniform(-0.9, 0.6), -0.99, 0.99], p=[0.8, 0.15, 0.05]))
    if kind == "heston":
        return known.heston(rng, rho)
    if kind == "schobel-zhu":
        vol0, theta, sigma = (log_uniform(rng, 0.05, 0.5) for _ in range(3))
        return jp.SchobelZhu(vol0=vol0, kappa=log_uniform(rng, 0.1, 5), theta=theta, sigma=sigma, rho=rho)
    return jp.Constant(sigma=log_uniform(rng, 0.01, 0.8))


def rates(rng: Generator, factors: int) -> jp.Rates:
    drawn = [jp.Factor(mean_reversion=rng.uniform(0, 0.5), sigma=log_uniform(rng, 0.002, 0.02)) for _ in range(factors)]
    return jp.Rates(times=[0.5, 3.0], zero_rates=rng.uniform(-0.01, 0.06) + rng.uniform(0, 0.01, 2), factors=drawn)


def heston(rng: Generator) -> jp.Hybrid:
    return jp.Hybrid(spot=SPOT, volatility=volatility(rng, "heston"), domestic=rates(rng, 0), foreign=rates(rng, 0))


def schobel_zhu_in_pieces(rng: Generator) -> jp.Hybrid:
    scale = jp.Piecewise(until=np.sort(rng.uniform(0.01, 3, 2)), values=rng.uniform(0.5, 1.5, 3))
    return dataclasses.replace(heston(rng), volatility=dataclasses.replace(volatility(rng, "schobel-zhu"), scale=scale))


def merton(rng: Generator) -> jp.Hybrid:
    jumps = jp.Jumps(intensity=log_uniform(rng, 0.05, 5), mean=rng.uniform(-0.3, 0.1), stdev=rng.uniform(0, 0.3))
    return dataclasses.replace(heston(rng), volatility=jp.Constant(sigma=log_uniform(rng, 0.05, 0.5)), jumps=jumps)


def two_currencies(rng: Generator) -> jp.Hybrid:
    correlation = dict(zip(("index.d1", "index.f1", "d1.f1"), rng.uniform(-0.45, 0.45, 3), strict=True))
    sides = {"domestic": rates(rng, 1), "foreign": rates(rng, 1)}
    return jp.Hybrid(spot=SPOT, volatility=volatility(rng, "constant"), correlation=correlation, **sides)


def heston_hull_white(rng: Generator) -> jp.Hybrid:
    variance = known.heston(rng, rng.uniform(-0.8, 0.3))
    correlation = {"index.d1": rng.uniform(-0.5, 0.5)}
    return dataclasses.replace(heston(rng), volatility=variance, domestic=rates(rng, 1), correlation=correlation)


def deviation_of(model: jp.Hybrid, expiry: float) -> float:
    at_the_money = jp.European(strike=model.forward(expiry), expiry=expiry)
    return min(float(jp.implied_vol(model, at_the_money, tolerance=1e-4)) * math.sqrt(expiry), 1.0)


def against_fourier(draw: Callable[[Generator], jp.Hybrid], rng: Generator) -> Case:
    """From a day to 50 years. Calls and puts take the forward equation, and digitals the backward one."""
    model = draw(rng)
    expiry = log_uniform(rng, 1 / 365, 50)
    strike = float(model.forward(expiry)) * math.exp(deviation_of(model, expiry) * 1.5 * rng.normal())
    kind = jp.European if rng.random() < 0.5 else jp.Digital
    option = kind(strike=strike, expiry=expiry, is_call=bool(rng.random() < 0.5))
    exact = jp.evaluate(model, option)
    return Case(model, option, "grid", float(exact.price), float(exact.error))


def against_simulation(draw: Callable[[Generator], jp.Hybrid], rng: Generator) -> Case:
    model = draw(rng)
    expiry = log_uniform(rng, 0.05, 5)
    deviation = deviation_of(model, expiry)
    barrier = jp.Barrier(
        strike=SPOT * math.exp(deviation * rng.normal() / 2),
        expiry=expiry,
        lower=SPOT * math.exp(-deviation * log_uniform(rng, 0.05, 2)),
        upper=SPOT * math.exp(deviation * log_uniform(rng, 0.5, 6)),
        rebate=float(rng.choice([0, 3])),
        monitoring=float(rng.choice([0, expiry / 6])),
        is_call=bool(rng.random() < 0.5),
        knocks_in=bool(rng.random() < 0.3),
    )
    simulated = jp.evaluate(model, barrier, jp.MonteCarlo(key=int(rng.integers(2**31))))
    return Case(model, barrier, "grid", float(simulated.price), known.MOST_ERRORS * float(simulated.error))


def kinds() -> dict[str, tuple[Callable[[Generator], Case], float]]:
    """Each with its share."""
    found: dict[str, tuple[Callable[[Generator], Case], float]] = {
        "Black-Scholes barrier": (known.simulated_barrier, 0.2),
        "Two looks": (known.two_looks, 0.08),
        "Levered barrier": (known.levered_barrier, 0.05),
        "American": (known.american, 0.15),
        "Bermudan": (known.bermudan, 0.05),
        "Heston no-touch": (known.heston_no_touch, 0.08),
    }
    shares = {heston: 0.1, schobel_zhu_in_pieces: 0.05, merton: 0.05, two_currencies: 0.03, heston_hull_white: 0.03}
    for draw, share in shares.items():
        name = draw.__name__.replace("_", " ")
        found[f"Fourier: {name}"] = (lambda rng, draw=draw: against_fourier(draw, rng)), share  # type: ignore[misc]
        found[f"Simulation: {name}"] = (lambda rng, draw=draw: against_simulation(draw, rng)), share / 2  # type: ignore[misc]
    return found


def cases(count: int, only: str = "") -> Iterator[tuple[str, Case]]:
    for seed, (name, (draw, share)) in enumerate(kinds().items(), 100):
        rng = np.random.default_rng(seed)
        for _ in range(math.ceil(count * share) if only in name else 0):
            case = draw(rng)
            while not math.isfinite(case.price):
                case = draw(rng)
            yield name, case._replace(method="grid")


def report(count: int) -> bool:
    """Whether none is ok and beyond three errors."""
    scores = collections.defaultdict(list)
    for kind, case in cases(count):
        scores[kind].append(known.score(case))
        if scores[kind][-1] > MOST_ERRORS:
            print(f"{scores[kind][-1]:.1f} errors: {case}", flush=True)
    known.print_scores(scores)
    return not any(each > MOST_ERRORS for own in scores.values() for each in own)
