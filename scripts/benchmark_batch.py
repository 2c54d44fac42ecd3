"""Throughput and peak memory of `jaxpricer batch`, file to file, on synthetic books of vanillas.

Each case is a fresh process. The rate leaves out start-up: it is timed from the end of the first part.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

import jaxpricer as jp
from jaxpricer.cli import example_files


def write_book(path: Path, trades: int, expiries: int | None) -> None:
    rng = np.random.default_rng(0)
    with path.open("wb") as file:
        for first in range(0, trades, 10**6):
            count = min(10**6, trades - first)
            expiry = rng.uniform(0.1, 30, count) if expiries is None else rng.integers(1, expiries + 1, count) / 12
            columns = {
                "id": np.arange(first, first + count),
                "type": pl.Series(["call", "put"])[rng.integers(0, 2, count)],
                "strike": (100 * np.exp(0.2 * np.sqrt(expiry) * rng.normal(size=count))).round(2),
                "expiry": expiry.round(9),
                "notional": rng.integers(1, 100, count),
            }
            pl.DataFrame(columns).write_csv(file, include_header=first == 0)


def measure(book: str, folder: str, method: str, part_rows: str) -> None:
    began, marks = time.perf_counter(), []
    jp.enable_cache()
    result = jp.run_batch(
        jp.load_model(example_files("equity")["model.toml"]),
        book,
        folder,
        method=method,
        part_rows=int(part_rows),
        progress=lambda _, done, __: marks.append((time.perf_counter(), done)),
    )
    rate = (marks[-1][1] - marks[0][1]) / (marks[-1][0] - marks[0][0])
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(json.dumps([time.perf_counter() - began, marks[0][0] - began, rate, memory, result.failed]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trades", type=int, default=10**7, help="in the largest book")
    parser.add_argument("--measure", nargs=4, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(*arguments.measure)
    most = arguments.trades
    cases = [(most, 360, "auto"), (most // 5, 360, "auto"), (most, 360, "h1hw"), (most // 100, None, "expansion")]
    print("| Trades | Expiries | Method | Total, s | First part, s | Trades a second after it | Peak MB | Failed |")
    print("|---|---|---|---|---|---|---|---|")
    for trades, expiries, method in cases:
        with tempfile.TemporaryDirectory() as folder:
            write_book(book := Path(folder) / "book.csv", trades, expiries)
            task = [str(book), f"{folder}/out", method, str(min(500_000, trades // 2))]
            output = subprocess.check_output([sys.executable, __file__, "--measure", *task])
        total, first, rate, memory, failed = json.loads(output)
        cells = f"{trades:,} | {expiries or 'all differ'} | {method} | {total:.1f} | {first:.1f} | {rate:,.0f}"
        print(f"| {cells} | {memory:,.0f} | {failed} |", flush=True)


if __name__ == "__main__":
    main()
