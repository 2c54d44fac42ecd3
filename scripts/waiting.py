"""How long the command takes from start to exit, with an empty cache and a warm one."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jaxpricer.cli import example_files

_COLD_RUNS, _WARM_RUNS = 3, 7


def seconds(arguments: list[str], folder: str, cache: str) -> float:
    environment = os.environ | {"JAXPRICER_CACHE_DIR": str(Path(folder, cache))}
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    return time.perf_counter() - began


def main() -> None:
    equity, command = example_files("equity"), ["-m", "jaxpricer"]
    price = [*command, "price", str(equity["model.toml"]), str(equity["trades.csv"])]
    runs = {
        '`python -c "import jax"`': ["-c", "import jax"],
        "`jaxpricer --help`": [*command, "--help"],
        "`jaxpricer price`, the equity example": price,
        "`jaxpricer calibrate --example piterbarg`": [*command, "calibrate", "--example", "piterbarg"],
    }
    with tempfile.TemporaryDirectory() as folder:
        cold = [[seconds(run, folder, str(turn)) for run in runs.values()] for turn in range(_COLD_RUNS)]
        warm = [[seconds(run, folder, "0") for run in runs.values()] for _ in range(_WARM_RUNS)]
    print("\n| Command | Empty cache, s | Warm cache, s |\n|---|--:|--:|")
    for name, *times in zip(runs, zip(*cold, strict=True), zip(*warm, strict=True), strict=True):
        print(f"| {name} |", " | ".join(f"{statistics.median(some):.2f}" for some in times), "|")


if __name__ == "__main__":
    main()
