"""No price with the status ok may miss its tolerance.

`heston` runs the grid of Andersen and Lake (2018) against QuantLib's angled contour. `rates` runs random models with
correlated rates against a much finer solution, and some of them against simulation. `traced` runs others, weighted to
high correlation, under `jit`; and `expansion` measures that method's bias on them, and holds its estimate to account.
`contracts` runs simulated trades against closed forms and QuantLib, and fails if one is ok and beyond five errors.
"""

import argparse
import itertools
import sys
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
import peers
import stress_contracts
import stress_grid

import jaxpricer as jp

ABOVE = np.array([100.0001, 101, 110, 200, 1000, 10000])
STRIKES = np.concatenate([1e4 / ABOVE[::-1], ABOVE])
EXPIRIES = np.array([0.0025, 0.1, 0.5, 2, 10, 30])
VARIANCES = (1e-4, 0.0025, 0.04, 0.25, 1)
RHOS = (0, -0.1, 0.1, -0.5, 0.5, -0.95, 0.95)
GRID = list(itertools.product(VARIANCES, VARIANCES, (0.01, 0.1, 0.5, 2), (1e-4, 0.1, 0.5, 1, 3), RHOS))
# The first of these whose own error is small is the judge.
JUDGES = [jp.Cosine(terms=2**17, nodes=80, grid=grid, steps=22, frequencies=52) for grid in (32, 21, 46)]
STEEP_EXPIRIES = np.array([0.25, 2, 10, 30])[:, None]
STEEP_CALLS = jp.European(
    strike=np.exp(0.2 * np.sqrt(STEEP_EXPIRIES) * np.linspace(-1.5, 1.5, 5)), expiry=STEEP_EXPIRIES
)
STEEP_JUDGE = jp.Cosine(terms=2**15, grid=22, steps=10, frequencies=32)
TOLERANCE = 2e-6
SOUND_REFERENCE = 0.25  # of the tolerance


def heston(v0: float, theta: float, kappa: float, sigma: float, rho: float) -> jp.Hybrid:
    volatility = jp.Heston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho)
    return jp.Hybrid(spot=100.0, volatility=volatility, domestic=jp.Rates(rate=0.0))


def heston_misses(count: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each model: which prices are ok, and their errors in tolerances."""
    options = jp.European(strike=STRIKES, expiry=EXPIRIES[:, None], is_call=STRIKES > 100)
    one_year = jp.European(strike=STRIKES, expiry=1.0, is_call=STRIKES > 100)
    for n in np.random.default_rng(0).permutation(len(GRID))[:count]:
        v0, theta, kappa, sigma, rho = GRID[n]
        result, reference = jp.evaluate(heston(*GRID[n]), options), []
        for time in EXPIRIES:  # QuantLib counts in days, so each expiry is rescaled to a year
            scaled = heston(v0 * time, theta * time, kappa * time, sigma * time, rho)
            reference.append(peers.pricer(peers.precise_engine(scaled), one_year)())
        yield np.asarray(result.ok), abs(np.asarray(result.price) - reference) / (1e-8 * np.maximum(100, STRIKES))


def correlated_cases(count: int) -> Iterator[tuple[jp.Hybrid, jp.European]]:
    """Expiries from a week to 50 years, and `4 kappa theta / sigma^2` from near 0 to infinity."""
    rng = np.random.default_rng(1)
    while count:
        v0, theta, kappa, sigma, expiry = 10 ** rng.uniform([-2.7, -2.7, -2, -1.2, -1.72], [-0.5, -0.5, 0.7, 0.3, 1.7])
        sigma, expiry = sigma * rng.choice([1, 1, 1, 1, 1e-2, 0]), rng.choice([expiry, rng.uniform(5, 50)])
        factor = jp.Factor(mean_reversion=rng.uniform(0, 0.2), sigma=rng.uniform(0.003, 0.015))
        try:
            model = jp.Hybrid(
                spot=1.0,
                volatility=jp.Heston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rng.uniform(-0.9, 0.6)),
                domestic=jp.Rates(rate=0.0, factors=[factor]),
                correlation={"index.d1": rng.uniform(-0.7, 0.7), "vol.d1": rng.uniform(-0.4, 0.4)},
            )
        except jp.InputError:
            continue
        strikes, count = np.exp(np.linspace(-2, 2, 5) * np.sqrt((v0 + theta) / 2 * expiry)), count - 1
        yield model, jp.European(strike=strikes, expiry=expiry, is_call=False)


def correlated_misses(count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for model, puts in correlated_cases(count):
        result, limit = jp.evaluate(model, puts), TOLERANCE * np.maximum(1, puts.strike)
        finer = (jp.evaluate(model, puts, judge, tolerance=1e-6).price for judge in JUDGES)
        fine = next((prices for prices in finer if np.isfinite(prices).all()), np.nan)
        yield np.asarray(result.ok), np.asarray(abs(result.price - fine) / limit)


def steep_models(count: int) -> Iterator[jp.Hybrid]:
    """Two in three have `rho` from -0.6 to -0.99, and `sigma` runs from 1e-4 to 2.5."""
    rng = np.random.default_rng(13)

    def rates() -> jp.Rates:
        factor = jp.Factor(mean_reversion=rng.uniform(0, 0.15), sigma=rng.uniform(0.003, 0.015))
        return jp.Rates(rate=0.0, factors=[factor])

    while count:
        v0, theta, kappa = np.exp(rng.uniform(np.log([0.003, 0.003, 0.03]), np.log([0.25, 0.25, 5])))
        sigma = np.exp(rng.uniform(*np.log([0.03, 2.5] if rng.random() < 0.95 else [1e-4, 0.03])))
        rho = -rng.uniform(0.6, 0.99) if rng.random() < 2 / 3 else rng.uniform(-0.6, 0.99)
        strength = rng.choice([1, 1, 0.3, 0.1])
        correlation = {
            "index.d1": strength * rng.uniform(-0.6, 0.6),
            "index.f1": strength * rng.uniform(-0.4, 0.4),
            "vol.d1": strength * rng.choice([0, 0.3, 1]) * rng.uniform(-0.4, 0.4),
            "d1.f1": rng.uniform(0, 0.6),
        }
        volatility = jp.Heston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=rho)
        try:
            yield jp.Hybrid(spot=1.0, volatility=volatility, domestic=rates(), foreign=rates(), correlation=correlation)
        except jp.InputError:
            continue
        count -= 1


class Judged(NamedTuple):
    """Over models, expiries and strikes. Errors are in tolerances."""

    ok: np.ndarray
    price: np.ndarray
    estimate: np.ndarray
    reference: np.ndarray
    miss: np.ndarray
    """NaN where the reference is not sound."""


def judged(models: list[jp.Hybrid], method: str, tolerance: float | None = None) -> Judged:
    def under_jit(method: str | jp.Cosine, tolerance: float | None) -> jp.Evaluation:
        evaluate = jax.jit(lambda model: jp.evaluate(model, STEEP_CALLS, method, tolerance=tolerance))
        return jax.tree.map(lambda *each: np.array(each), *map(evaluate, models))

    found = under_jit(method, tolerance)
    reference = under_jit(STEEP_JUDGE, 1.0)
    limit = TOLERANCE * np.maximum(1, STEEP_CALLS.strike)
    miss = np.where(reference.error < SOUND_REFERENCE * limit, abs(found.price - reference.price) / limit, np.nan)
    return Judged(found.ok, found.price, found.error / limit, reference.price, miss)


def report(results: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    ok, misses = map(np.array, zip(*results, strict=True))
    print(f"{ok.size} prices; {(~ok).sum()} are not ok; {np.isnan(misses[ok]).sum()} of the others have no reference;")
    print(f"{np.sum(misses[ok] > 1)} miss the tolerance; the worst error is {np.nanmax(misses[ok]):.2g} tolerances")


def report_rates(count: int) -> None:
    report(correlated_misses(count))
    scores = []
    for seed, (model, puts) in enumerate(correlated_cases(20)):
        simulated = jp.evaluate(model, puts, jp.MonteCarlo(key=seed, paths=100_000))
        scores += ((simulated.price - jp.evaluate(model, puts).price) / simulated.error)[1:4].tolist()
    rms = np.sqrt(np.mean(np.square(scores)))
    print(f"simulation: rms {rms:.2f}, worst {np.max(np.abs(scores)):.2f} standard errors")


def report_expansion(count: int) -> None:
    models = list(steep_models(count))
    found = judged(models, "expansion", tolerance=1.0)
    is_notable = found.miss > 2 * SOUND_REFERENCE
    print(f"{(~found.ok).sum()} prices are not ok; the bias is at most", end=" ")
    print(f"{(found.miss / found.estimate)[is_notable].max():.2f} of its estimate")
    print("it meets the default tolerance, by expiry, for", (found.estimate.max(2) <= 1).mean(0), "of the models\n")

    terms = {"forward": 1.0, "strike": STEEP_CALLS.strike, "expiry": STEEP_CALLS.expiry}
    vol, true_vol = (np.asarray(jp.black_implied_vol(price, **terms).vol) for price in (found.price, found.reference))
    # A volatility means little where a price has next to no time value.
    has_time_value = found.reference - np.maximum(1 - STEEP_CALLS.strike, 0) > 1e-3
    bias = np.where(has_time_value & ~np.isnan(found.miss), 1e4 * abs(vol - true_vol), 0.0).max(2)
    rho = np.array([abs(model.volatility.rho) for model in models])
    print("| Size of `rho` | Models |", " | ".join(f"{expiry:g} years" for expiry in STEEP_EXPIRIES[:, 0]), "|")
    print("|---|--:|--:|--:|--:|--:|")
    for low, high in itertools.pairwise([0, 0.6, 0.8, 0.9, 0.99]):
        some = bias[(low <= rho) & (rho < high)]
        cells = [" / ".join(f"{size:.2f}" for size in column) for column in np.nanpercentile(some, [50, 95, 100], 0).T]
        print(f"| {low} to {high} | {len(some)} |", " | ".join(cells), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["heston", "rates", "traced", "expansion", "contracts", "grid"])
    parser.add_argument("--models", type=int, help="a seeded sample; by default 3,500, 100, and 1,000 for the rest")
    arguments = parser.parse_args()
    if arguments.which == "heston":
        report(heston_misses(arguments.models))
    elif arguments.which == "rates":
        report_rates(arguments.models or 100)
    elif arguments.which == "traced":
        found = judged(list(steep_models(arguments.models or 1000)), "auto")
        report([(found.ok, found.miss)])
    elif arguments.which == "contracts":
        sys.exit(0 if stress_contracts.report(arguments.models or 1000) else 1)
    elif arguments.which == "grid":
        sys.exit(0 if stress_grid.report(arguments.models or 1000) else 1)
    else:
        report_expansion(arguments.models or 1000)


if __name__ == "__main__":
    main()
