"""A path's step, exposures and their sensitivities. `benchmark.py` prints these rows. All is synthetic."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import polars as pl
from timing import Side, row

import jaxpricer as jp
from jaxpricer.cli import example_files
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.launches import Runs, run_means
from jaxpricer.engines.simulation.paths import Plan, Recorder, Simulation, run_paths
from jaxpricer.engines.simulation.time_grid import Density, TimeGrid
from jaxpricer.files.correlations import read_correlations
from jaxpricer.files.tables import Reading

TIMES = np.arange(1, 121) / 12
SPOTS = {"USDEUR": 0.95, "GBPEUR": 1.18, "US": 100.0}
_RATES = {"EUR": 0.02, "USD": 0.04, "GBP": 0.035}


def model() -> jp.CrossAsset:
    """Three currencies with a factor each, two Heston FX rates, a Heston stock, and a price index."""
    files = example_files("cross_asset")
    names = {"USDEUR:EUR:USD": "usdeur", "GBPEUR:EUR:GBP": "gbpeur", "US:USD": "us", "CPI:EUR:real": "cpi"}
    models = {name: jp.load_model(files[f"{file}.toml"]) for name, file in names.items()}
    return jp.join(models, read_correlations(files["correlations.csv"], Reading()))


def mixed_trades(count: int) -> pl.DataFrame:
    """Half are swaps and forwards, and the rest options of eight kinds, in four netting sets."""
    rng = np.random.default_rng(0)
    kinds = ["swap"] * 6 + ["forward"] * 3 + ["zc_swap", "call", "put", "quanto", "payer_swaption", "rate_cap"]
    kinds += ["bermudan_payer_swaption", "knock_out_call", "tarf_buy", "autocall", "call"]
    rows = []
    for number in range(count):
        kind = kinds[number % len(kinds)]
        index, currency = str(rng.choice(list(SPOTS))), str(rng.choice(list(_RATES)))
        years = int(rng.integers(12, 121)) / 12
        strike = SPOTS[index] * rng.uniform(0.9, 1.1)
        on_index = {"type": kind, "underlying": index, "strike": strike, "notional": 1 / SPOTS[index]}
        on_rates = {
            "type": kind,
            "currency": currency,
            "strike": _RATES[currency] * rng.uniform(0.8, 1.2),
            "period": 0.5,
        }
        terms = {
            "swap": on_rates | {"type": "payer_swap"},
            "rate_cap": on_rates,
            "payer_swaption": on_rates | {"expiry": years / 2, "tenor": 5.0},
            "bermudan_payer_swaption": on_rates | {"expiry": years / 4, "tenor": 5.0},
            "zc_swap": {"type": kind, "underlying": "CPI", "strike": 0.019},
            "quanto": on_index
            | {"type": "call", "underlying": "US", "strike": 105.0, "currency": "EUR", "notional": 0.01},
            "knock_out_call": on_index | {"expiry": min(years, 3.0), "upper": 1.4 * strike},
            "tarf_buy": on_index | {"expiry": 2.0, "period": 1 / 12, "target": 0.3 * strike, "notional": 0.1 / strike},
            "autocall": on_index
            | {"expiry": 5.0, "period": 0.5, "upper": strike, "coupon": 0.06, "lower": 0.7 * strike, "notional": 0.2},
        }.get(kind, on_index)
        trade = {"netting_set": f"set {number % 4}", "expiry": years, "notional": 1.0} | terms
        rows.append(trade | {"notional": 1e6 * rng.choice([-1, 1]) * trade["notional"]})
    return pl.DataFrame(rows, infer_schema_length=None)


class _Steps(NamedTuple):
    simulation: Simulation

    def on_chunk(self, draw: Draw) -> jax.Array:
        return sum(each.mean() for each in jax.tree.leaves(run_paths(Recorder(self.simulation), draw)[1].state))


def path_steps(joined: jp.CrossAsset) -> None:
    dynamics = joined.dynamics("qe")
    grid = TimeGrid.through(dynamics, TIMES[-1:], TIMES[-1:], Density(24, 0))
    simulation = Simulation(Plan("qe"), joined, grid)
    runs = Runs.of(simulation, 0, 2**16, 32, chunk=1024)  # as an exposure takes them
    steps = int(grid.steps.sum())
    rng = np.random.default_rng(0)
    normals = np.empty((dynamics.normals, 2048))
    ours = Side(lambda: run_means(_Steps(simulation), runs), units=runs.paths * steps / 1e6)
    theirs = Side(lambda: [rng.standard_normal(out=normals) for _ in range(steps)], units=2048 * steps / 1e6)
    row(
        "A million path-steps of the whole model",
        ours,
        f"NumPy's {dynamics.normals} normals for each, one core",
        theirs,
    )


def exposures(joined: jp.CrossAsset, with_scaling: bool = True) -> None:
    with tempfile.TemporaryDirectory() as folder:

        def run(count: int = 100, paths: int = 16384, sensitivities: bool = False) -> Side:
            path = Path(folder, f"{count}.csv")
            mixed_trades(count).write_csv(path)
            settings = {"method": jp.MonteCarlo(paths=paths, steps=12), "sensitivities": sensitivities}
            side = Side(lambda: jp.exposure(joined, path, TIMES, jp.NettingSet(hazard=0.02), **settings))
            assert side.value.ok
            return side

        plain = run()
        work = f"100 trades, 120 dates, 16,384 paths, whose first call takes {plain.first:.0f} s"
        row(f"Their CVA with {len(jp.parameters(joined))} sensitivities", run(sensitivities=True), work, plain)
        if with_scaling:
            row("1,000 trades", run(count=1000), "100 trades", plain)
            row("163,840 paths", run(paths=163_840), "16,384 paths", plain)


def main() -> None:
    path_steps(model())
    exposures(model())
