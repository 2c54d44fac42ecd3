"""How long the command takes from start to exit, with an empty cache and a warm one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jaxpricer.cli import example_files


def seconds(arguments: list[str], folder: str, cache: str) -> float:
    environment = os.environ | {"JAXPRICER_CACHE_DIR": str(Path(folder, cache))}
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def main(count: int = 3) -> None:
    """Each command is run `count` times cold, and as many warm."""
    equity = example_files("equity")
    piterbarg = example_files("piterbarg")
    command = ["-m", "jaxpricer"]
    fit = [*command, "calibrate", "--example", "piterbarg"]
    runs = {
        "Import JAX and jit one line": ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0)"],
        "`jaxpricer --help`": [*command, "--help"],
        "`price`, the equity example": [*command, "price", str(equity["model.toml"]), str(equity["trades.csv"])],
        "`greeks`, Piterbarg's": [*command, "greeks", str(piterbarg["model.toml"]), str(piterbarg["trades.csv"])],
        "`calibrate --example piterbarg`": fit,
        "The same, with `--fit term-structure`": [*fit, "--fit", "term-structure"],
        "The same, with `--fit leverage`": [*fit, "--fit", "leverage"],
    }
    turns = range(count)
    with tempfile.TemporaryDirectory() as folder:
        cold = [[seconds(run, folder, f"{turn}-{n}") for n, run in enumerate(runs.values())] for turn in turns]
        warm = [[seconds(run, folder, f"0-{n}") for n, run in enumerate(runs.values())] for _ in turns]
    unit = statistics.median(times[0] for times in cold + warm)
    print("\n| Command | Empty cache, s | In units of the first | Warm cache, s |\n|---|--:|--:|--:|")
    for name, *times in zip(runs, zip(*cold, strict=True), zip(*warm, strict=True), strict=True):
        first, later = map(statistics.median, times)
        print(f"| {name} | {first:.1f} | {first / unit:.1f} | {later:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
