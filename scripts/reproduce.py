"""Tables from the papers, and the approximations' biases, as Markdown."""

import argparse
import dataclasses
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from unittest import mock

import euler
import numpy as np
import peers
import QuantLib as ql

import calibration
import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.engines.grid.engine import GridEngine

BERMUDAN_SWAPTION = 0.0488036  # from tests/reference/paths.json

# Van Haastrecht and Pelsser (2011), tables 2, 3, C3 and C4. Table 3's volatilities are from Antonov et al. (2008).
TABLE_2 = {
    -0.9: 356,
    -0.7: 839,
    -0.5: 1937,
    -0.3: 5888,
    -0.1: 55209,
    0.1: 55252,
    0.3: 5902,
    0.5: 1950,
    0.7: 852,
    0.9: 367,
}
TABLE_3 = {
    1: ([24.45, 22.25, 20.36, 19.42, 19.67], [6381, 5884, 5717, 6549, 7938]),
    3: ([22.61, 20.05, 17.95, 17.23, 18.02], [661, 622, 629, 763, 985]),
    5: ([21.89, 19.43, 17.49, 16.83, 17.55], [250, 240, 246, 295, 371]),
    10: ([21.55, 19.52, 18.01, 17.41, 17.75], [98, 100, 106, 124, 152]),
    20: ([22.28, 20.91, 19.94, 19.44, 19.40], [54, 55, 57, 63, 72]),
}
TABLE_C3 = """-11 0 3 -2 -9 0 28  -18 0 8 0 -18 -14 22  -47 0 29 30 0 -16 2  -42 0 25 27 4 -12 0  -74 0 57 80 56 -7 -81
-64 0 44 62 46 0 -61  -45 0 22 22 2 -35 -82  -83 -27 7 22 18 0 -33  -107 -44 0 26 34 26 4  -129 -53 0 35 51 52 39"""
TABLE_C4 = """-15 0 5 0 -11 -5 19  -20 0 9 0 -13 0 41  -25 0 9 0 -18 -6 43  -19 0 7 0 -19 -23 2  -11 0 3 0 -9 -14 5
-4 1 1 1 -2 -5 0  -1 1 0 -1 0 -1 0  -30 0 13 13 0 -24 -60  -29 0 16 21 15 -3 -30  -72 -28 0 16 20 11 -7"""
# Paradiso (2023): the strike, and the Euler and COS prices.
PARADISO = {
    50: (53.38031, 53.38040),
    75: (30.19377, 30.19806),
    100: (10.46095, 10.50016),
    125: (1.66961, 1.68580),
    150: (0.11512, 0.12288),
}


def table(header: str, rows: Iterable[Iterable[Any]]) -> None:
    print(f"\n| {header} |\n|{'--:|' * (header.count('|') + 1)}")
    for cells in rows:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def equity(heston: tuple[float, ...], rates: tuple[float, ...], correlation: dict[str, float]) -> jp.Hybrid:
    factor = jp.Factor(mean_reversion=rates[2], sigma=rates[3])
    return jp.Hybrid(
        spot=100.0,
        volatility=jp.Heston(**dict(zip(("v0", "kappa", "theta", "sigma", "rho"), heston, strict=True))),
        domestic=jp.Rates(rate=rates[0], factors=[factor]),
        foreign=jp.Rates(rate=rates[1]),
        correlation=correlation,
    )


def controlled(model: jp.Hybrid, calls: jp.European) -> tuple[Any, np.ndarray]:
    """With the control variate on 50,000 plain paths, and the variance that it saves."""
    settings = jp.MonteCarlo(paths=50_000, antithetic=False)
    plain, result = (
        jp.evaluate(model, calls, dataclasses.replace(settings, control_variate=on)) for on in (False, True)
    )
    return result, np.asarray(plain.error / result.error) ** 2


def table_2() -> None:
    rows = []
    for rho, theirs in TABLE_2.items():
        model = equity((0.09, 2.0, 0.09, 1.0, -0.3), (0.04, 0.0, 0.03, 0.007), {"index.d1": rho})
        rows.append(
            (rho, theirs, round(float(controlled(model, jp.European(strike=model.forward(3.0), expiry=3.0))[1])))
        )
    table("Index-rate correlation | Variance reduction, paper | Ours", rows)


def table_3() -> None:
    model = equity((0.0625, 0.25, 0.0625, 0.625, -0.4), (0.05, 0.02, 0.05, 0.01), {"index.d1": 0.3, "vol.d1": 0.15})
    expiry = np.array(list(TABLE_3), float)[:, None]
    share = np.exp(np.linspace(-0.15, 0.15, 5) * np.sqrt(expiry))
    calls = jp.European(strike=model.forward(expiry) * share, expiry=expiry)
    exact, approximate = (100 * np.asarray(jp.implied_vol(model, calls, method)) for method in ("auto", "h1hw"))
    result, reduction = controlled(model, calls)
    terms = {
        "forward": model.forward(expiry),
        "strike": calls.strike,
        "expiry": expiry,
        "discount": model.discount(expiry),
    }
    simulated, higher = (
        100 * np.asarray(jp.black_implied_vol(result.price + n * result.error, **terms).vol) for n in (0, 1)
    )
    table(
        "Expiry | Strike, % | Paper | Exact | H1-HW | Simulation | Std. error | Variance reduction, paper | Ours",
        (
            (
                time,
                f"{100 * share[i, j]:.1f}",
                f"{vols[j]:.2f}",
                *(f"{v[i, j]:.3f}" for v in (exact, approximate, simulated, higher - simulated)),
                theirs[j],
                round(reduction[i, j]),
            )
            for i, (time, (vols, theirs)) in enumerate(TABLE_3.items())
            for j in range(5)
        ),
    )


def paradiso() -> None:
    model = equity((0.0175, 1.5768, 0.0398, 0.0571, -0.5711), (0.07, 0.0, 0.05, 0.005), {"index.d1": 0.2})
    calls = jp.European(strike=np.arange(50, 151, 5), expiry=1.0)
    euler = jp.evaluate(model, calls, jp.MonteCarlo(paths=25_000, steps=1000, scheme="euler"))
    columns = zip(calls.strike, jp.price(model, calls, "h1hw"), euler.price, euler.error, strict=True)
    table(
        "Strike | COS, thesis | H1-HW | Euler, thesis | Euler | Its standard error",
        (
            (
                f"{k:g}",
                PARADISO.get(k, ("", ""))[1],
                f"{cos:.5f}",
                PARADISO.get(k, ("", ""))[0],
                f"{mean:.5f}",
                f"{error:.5f}",
            )
            for k, cos, mean, error in columns
        ),
    )


def freezing() -> None:
    """Illustrative parameters."""
    model = jp.MercurioMoreni(
        domestic=jp.Rates(rate=0.04),
        foreign=jp.Rates(rate=0.017),
        volatility=jp.Variance(v0=1.0, kappa=0.6, theta=1.2, sigma=0.9),
        forwards=jp.Forwards(
            times=np.arange(1, 11), sigma=np.linspace(0.012, 0.02, 10), rho_vol=[-0.1] * 10, rho_previous=[0.9] * 9
        ),
        libor=jp.Libor(sigma=[0.25] * 10, rho_vol=[0.3] * 10, rho_index=[0.5] * 9),
    )
    caps = jp.YearOnYearCap(strike=0.03, expiry=[2.0, 5.0, 10.0])
    simulated = jp.evaluate(model, caps, jp.MonteCarlo(paths=400_000, steps=12))
    prices = [
        jp.price(model, caps, "freeze1"),
        jp.price(model, caps, "freeze2"),
        jp.price(dataclasses.replace(model, libor=None), caps),
    ]
    columns = [simulated.price, simulated.error, *(price - simulated.price for price in prices)]
    header = (
        "3% cap, years | Simulation, bp | Its standard error | `freeze1` bias | `freeze2` bias | Bias without `libor`"
    )
    table(
        header,
        ((f"{expiry:g}", *(f"{1e4 * column[n]:.2f}" for column in columns)) for n, expiry in enumerate(caps.expiry)),
    )


def exercise() -> None:
    """How far below the true value the simulated price ends, beside the error that it states."""
    black = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.05))
    heston = dataclasses.replace(black, volatility=jp.Heston(v0=0.04, kappa=2.5, theta=0.04, sigma=0.66, rho=-0.8))
    rates = jp.Rates(rate=0.04, factors=[jp.Factor(mean_reversion=0.03, sigma=0.01)])
    fixed_point = ql.QdFpAmericanEngine(peers.black_scholes(black))
    grid = ql.FdHestonVanillaEngine(peers.heston(heston), 400, 400, 100)
    cases: list[tuple[str, str, jp.Model | jp.Rates, jp.Product, float]] = []
    for name, model, peer, engine, expiry in [
        ("Black-Scholes", black, "QuantLib's fixed point", fixed_point, 1.0),
        ("Black-Scholes", black, "QuantLib's fixed point", fixed_point, 10.0),
        ("Heston", heston, "QuantLib's fine grid", grid, 1.0),
    ]:
        put = jp.American(strike=100.0, expiry=expiry, is_call=False)
        cases.append(
            (f"American put, {name}, {expiry:g}y", peer, model, put, peers.american_put(100.0, expiry, engine).NPV())
        )
    swaption = jp.BermudanSwaption(strike=0.04, expiry=1.0, tenor=9.0)
    cases.append(("Bermudan swaption, 1y into 9y", "Quadrature", rates, swaption, BERMUDAN_SWAPTION))
    rows = []
    for name, peer, model, trade, true in cases:
        with mock.patch.object(GridEngine, "supports", lambda *_: False):  # so that `auto` simulates
            found = jp.evaluate(model, trade)
        rows.append((name, peer, f"{found.price / true - 1:.2%}", f"{found.error / true:.2%}"))
    table("Trade | Against | Ours less theirs | Our error", rows)


def piterbargs_market() -> tuple[jp.Model, calibration.Quotes]:
    files = example_files("piterbarg")
    model = jp.load_model(files["model.toml"])
    return model, calibration.load_quotes(files["quotes.csv"], model)


def rms_by_expiry(expiry: np.ndarray, columns: dict[str, np.ndarray]) -> None:
    groups = {f"{each:g}": expiry == each for each in np.unique(expiry)} | {"All": expiry > 0}
    rows = [
        (name, *(f"{np.sqrt(np.mean(column[is_in] ** 2)):.1f}" for column in columns.values()))
        for name, is_in in groups.items()
    ]
    rows.append(("Worst", *(f"{abs(column).max():.1f}" for column in columns.values())))
    table(" | ".join(["Expiry", *columns]), rows)


def piterbarg() -> None:
    model, quotes = piterbargs_market()
    ornstein = dataclasses.replace(
        model, volatility=jp.SchobelZhu(vol0=0.09, kappa=0.2, theta=0.1, sigma=0.06, rho=-0.5)
    )

    def errors(start: jp.Hybrid, **options: Any) -> np.ndarray:
        return 1e4 * calibration.calibrate(start, quotes, **options).errors

    columns = {
        "Table C3": np.array(TABLE_C3.split(), float),
        "Schöbel-Zhu per expiry": errors(ornstein, fit="per-expiry"),
        "Table C4": np.array(TABLE_C4.split(), float),
        "Heston per expiry": errors(model, fit="per-expiry"),
        "Constant": errors(model),
        "Term structure": errors(model, fit="term-structure"),
        "With jumps": errors(model, fit="term-structure", jumps=True),
        "Leverage": errors(model, fit="leverage"),
    }
    rms_by_expiry(quotes.expiry, columns)

    rows = []
    for smoothness, pull in (0, 0), (10, 0), (30, 0), (0, 10):
        fit = calibration.calibrate(model, quotes, fit="term-structure", smoothness=smoothness, pull=pull)
        pieces = (getattr(fit.model.volatility, name).values for name in ("scale", "sigma", "rho"))
        rows.append((smoothness, pull, f"{1e4 * fit.rmse:.1f}", *(f"{v.min():.2f} to {v.max():.2f}" for v in pieces)))
    table("`--smoothness` | `--pull` | rms, bp | `scale` | `sigma` | `rho`", rows)


def leverage() -> None:
    """The saved file is repriced by small Euler steps, which share no code with the fit."""
    model, quotes = piterbargs_market()
    fit = calibration.calibrate(model, quotes, fit="leverage")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.toml")
        jp.save_model(fit.model, file)
        prices, errors = euler.out_of_the_money(file, quotes.expiry, quotes.strike, range(256), steps=200)
    forward = model.forward(quotes.expiry)
    terms = {"strike": quotes.strike, "expiry": quotes.expiry, "discount": model.discount(quotes.expiry)}
    vol, higher = (
        np.asarray(jp.black_implied_vol(each, forward=forward, is_call=quotes.strike >= forward, **terms).vol)
        for each in (prices, prices + errors)
    )
    columns = {
        "Reported, bp": fit.errors,
        "Its standard error": fit.model_vol_error,
        "By Euler steps": vol - quotes.vol,
        "Their standard error": higher - vol,
    }
    rms_by_expiry(quotes.expiry, {name: 1e4 * column for name, column in columns.items()})


def main() -> None:
    parts = {part.__name__: part for part in (table_2, table_3, paradiso, freezing, exercise, piterbarg, leverage)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
