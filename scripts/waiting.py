"""How long the command takes from start to exit, with an empty cache and a warm one."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import benchmark_daily
import numpy as np

import jaxpricer as jp
from jaxpricer.cli import example_files

STRONG = jp.Hybrid(
    spot=100.0,
    volatility=jp.Heston(v0=0.04, kappa=0.5, theta=0.05, sigma=0.6, rho=-0.5),
    domestic=jp.Rates(rate=0.03, factors=[jp.Factor(mean_reversion=0.03, sigma=0.015)]),
    correlation={"index.d1": 0.5},
)
HESTON = jp.Hybrid(
    spot=100.0, volatility=jp.Heston(v0=0.04, kappa=1.5, theta=0.05, sigma=0.4, rho=-0.6), domestic=jp.Rates(rate=0.03)
)
FOUR_PAYOFFS = """type,strike,expiry,start
call,100,5,
digital_call,100,5,
performance_call,1,5,1
forward_start_call,1,5,1
"""


def barriers(count: int) -> str:
    """A synthetic book, of mixed expiries and monitoring."""
    rng = np.random.default_rng(0)
    rows = ["type,strike,expiry,lower,upper,monitoring"]
    for _ in range(count):
        levels = f"{rng.uniform(70, 95):.1f}," if rng.random() < 0.5 else f",{rng.uniform(110, 150):.1f}"
        kind = rng.choice(["knock_out_call", "knock_out_put", "knock_in_call", "knock_in_put"])
        monitoring = rng.choice([0, 0, 1 / 52, 1 / 12, 0.25])
        rows.append(f"{kind},{rng.uniform(90, 110):.1f},{rng.uniform(0.25, 2):.3f},{levels},{monitoring}")
    return "\n".join(rows)


def seconds(arguments: list[str], folder: str, cache: str) -> float:
    environment = os.environ | {"JAXPRICER_CACHE_DIR": str(Path(folder, cache))}
    shutil.rmtree(Path(folder, "days"), ignore_errors=True)  # or the run would resume
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def main(count: int = 3, only: str = "") -> None:
    """Each command is run `count` times cold, and as many warm. `only` is a part of the names of those to run."""
    equity = example_files("equity")
    piterbarg = example_files("piterbarg")
    command = ["-m", "jaxpricer"]
    fit = [*command, "calibrate", "--example", "piterbarg"]
    desk = [*command, "calibrate", "--example", "desk"]
    desk_trades = example_files("desk")["trades.csv"]
    runs = {
        "Import JAX and jit one line": ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0)"],
        "`jaxpricer --help`": [*command, "--help"],
        "`price`, the equity example": [*command, "price", str(equity["model.toml"]), str(equity["trades.csv"])],
        "`price`, four payoffs with strongly correlated rates": [*command, "price", "strong.toml", "payoffs.csv"],
        "`price`, 500 Heston barriers": [*command, "price", "heston.toml", "barriers.csv"],
        "`greeks`, Piterbarg's": [*command, "greeks", str(piterbarg["model.toml"]), str(piterbarg["trades.csv"])],
        "`calibrate --example piterbarg`": fit,
        "The same, with `--fit term-structure`": [*fit, "--fit", "term-structure"],
        "The same, with `--fit leverage`": [*fit, "--fit", "leverage"],
        "`calibrate --by`, 300 ragged surfaces": [
            *command,
            "calibrate",
            "start.toml",
            "days.csv",
            "--by",
            "day",
            "-o",
            "days",
        ],
        "The desk example, levered, with its risk": [*desk, "--fit", "leverage", "--risk", str(desk_trades)],
    }
    start_up, *others = runs
    runs = {name: runs[name] for name in [start_up, *(name for name in others if only in name)]}
    turns = range(count)
    with tempfile.TemporaryDirectory() as folder:
        jp.save_model(STRONG, Path(folder, "strong.toml"))
        Path(folder, "payoffs.csv").write_text(FOUR_PAYOFFS)
        jp.save_model(HESTON, Path(folder, "heston.toml"))
        Path(folder, "barriers.csv").write_text(barriers(500))
        jp.save_model(benchmark_daily.START, Path(folder, "start.toml"))
        benchmark_daily.ragged_surfaces(300).write_csv(Path(folder, "days.csv"))
        cold = [[seconds(run, folder, f"{turn}-{n}") for n, run in enumerate(runs.values())] for turn in turns]
        warm = [[seconds(run, folder, f"0-{n}") for n, run in enumerate(runs.values())] for _ in turns]
    unit = statistics.median(times[0] for times in cold + warm)
    print("\n| Command | Empty cache, s | In start-ups | Warm cache, s | In start-ups |\n|---|--:|--:|--:|--:|")
    for name, *times in zip(runs, zip(*cold, strict=True), zip(*warm, strict=True), strict=True):
        first, later = map(statistics.median, times)
        print(f"| {name} | {first:.1f} | {first / unit:.1f} | {later:.1f} | {later / unit:.1f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3, *sys.argv[2:])
