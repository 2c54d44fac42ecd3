"""No price with the status ok may miss its tolerance.

`heston` runs the grid of Andersen and Lake (2018) against QuantLib's angled contour. `rates` runs random models with
correlated rates against a much finer solution, and some of them against simulation.
"""

import argparse
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import peers

import jaxpricer as jp

ABOVE = np.array([100.0001, 101, 110, 200, 1000, 10000])
STRIKES = np.concatenate([1e4 / ABOVE[::-1], ABOVE])
EXPIRIES = np.array([0.0025, 0.1, 0.5, 2, 10, 30])
VARIANCES = (1e-4, 0.0025, 0.04, 0.25, 1)
RHOS = (0, -0.1, 0.1, -0.5, 0.5, -0.95, 0.95)
GRID = list(itertools.product(VARIANCES, VARIANCES, (0.01, 0.1, 0.5, 2), (1e-4, 0.1, 0.5, 1, 3), RHOS))
# The finest grids can fail where rho is near 1, so the first of these whose own error is small is the judge.
JUDGES = [jp.Cosine(terms=2**17, nodes=80, grid=grid, steps=22, frequencies=52) for grid in (32, 21, 46)]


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
        result, limit = jp.evaluate(model, puts), 2e-6 * np.maximum(1, puts.strike)
        finer = (jp.evaluate(model, puts, judge, tolerance=1e-6).price for judge in JUDGES)
        fine = next((prices for prices in finer if np.isfinite(prices).all()), np.nan)
        yield np.asarray(result.ok), np.asarray(abs(result.price - fine) / limit)


def report(results: Any) -> None:
    ok, misses = map(np.array, zip(*results, strict=True))
    print(f"{ok.size} prices; {ok.mean():.3%} ok; {np.isnan(misses[ok]).sum()} of those have no reference;")
    print(f"{np.sum(misses[ok] > 1)} miss the tolerance; the worst error is {np.nanmax(misses[ok]):.2g} tolerances")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["heston", "rates"])
    parser.add_argument("--models", type=int, help="a seeded sample; by default all 3,500, or 100 with rates")
    arguments = parser.parse_args()
    if arguments.which == "heston":
        return report(heston_misses(arguments.models))
    report(correlated_misses(arguments.models or 100))
    first_try = [
        jp.evaluate(model, puts, jp.Cosine()).ok.all() for model, puts in correlated_cases(arguments.models or 100)
    ]
    print(f"on the one grid that jit uses, {np.mean(first_try):.0%} of the models have every price ok")
    scores = []
    for seed, (model, puts) in enumerate(correlated_cases(20)):
        simulated = jp.evaluate(model, puts, jp.MonteCarlo(key=seed, paths=100_000))
        scores += ((simulated.price - jp.evaluate(model, puts).price) / simulated.error)[1:4].tolist()
    print(
        f"simulation: rms {np.sqrt(np.mean(np.square(scores))):.2f}, worst {np.max(np.abs(scores)):.2f} standard errors"
    )


if __name__ == "__main__":
    main()
