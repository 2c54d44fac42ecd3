"""Scenarios streamed into one file, a few chunks of paths at a time."""

import functools
import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np
import polars as pl

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.ranges import NON_NEGATIVE, as_numbers, check_count
from jaxpricer.core.types import ArrayLike
from jaxpricer.engines import limits
from jaxpricer.engines.simulation.recording import chunk_size, recorded_paths
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.files.tables import write_table
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.joining import as_cross_asset
from jaxpricer.runtime import atomic_path, beside, devices
from jaxpricer.scenarios.checks import SWAP_YEARS, Checks, Scenarios
from jaxpricer.verbs.simulation import TENORS

FORMATS = ("parquet", "csv")
FILES = (*(f"scenarios.{suffix}" for suffix in FORMATS), "report.csv", "report.png")
_MOST_NUMBERS_ON_A_PATH = 100_000
_ROWS_IN_A_GROUP = 2**16


def write_scenarios(
    model: Model,
    times: ArrayLike,
    tenors: ArrayLike,
    settings: MonteCarlo,
    folder: Path,
    suffix: str,
    part_rows: int,
    tell: Callable[[str], None],
) -> pl.DataFrame:
    """With the paths that `simulate` gives for these settings. It returns the report."""
    if suffix not in FORMATS:
        raise unknown("format", suffix, FORMATS)
    check_count("part_rows", part_rows, 1)
    whole = as_cross_asset(model, "a file of scenarios")
    simulated = (model if isinstance(model, Hybrid) else whole).undated()
    years = np.unique(as_numbers("times", times, NON_NEGATIVE))
    shown = np.unique(as_numbers("tenors", tenors, TENORS))
    every_tenor = np.union1d(shown, np.arange(1.0, max(SWAP_YEARS) + 1))
    width = len(years) * (2 * len(whole.indices) + len(whole.rates) * (1 + len(every_tenor)))
    limits.check_within("numbers on each path", width, _MOST_NUMBERS_ON_A_PATH, "take fewer times or tenors")
    size = chunk_size(settings)
    chunks = math.ceil(settings.paths / size)
    # What the simulation refuses is then refused before any file is made.
    recorded_paths(simulated, years, settings, every_tenor, range(1))
    tell("pricing the tests")
    checks = Checks(whole, years, every_tenor, shown)
    sums = np.zeros((2, sum(len(check.rows) for check in checks.checks)))

    def of_chunk(number: int) -> tuple[pl.DataFrame, np.ndarray]:
        found = recorded_paths(simulated, years, settings, every_tenor, range(number, number + 1))
        seen, economy = jax.tree.map(lambda each: np.asarray(each)[: settings.paths - number * size], found)
        scenarios = Scenarios(seen.discount, *economy)
        columns = {
            "path": number * size + np.arange(len(seen.discount))[:, None],
            "time": years[None],
            "deflator": seen.discount,
        }
        for name in whole.indices:
            columns |= {f"index_{name}": scenarios.indices[name], f"volatility_{name}": scenarios.volatilities[name]}
        for name in whole.rates:
            yields = scenarios.yields[name]
            columns[f"short_rate_{name}"] = yields[..., 0]
            columns |= {
                f"yield_{name}_{tenor:.6g}": yields[..., 1 + np.searchsorted(every_tenor, tenor)] for tenor in shown
            }
        frame = pl.DataFrame(
            {name: np.broadcast_to(each, seen.discount.shape).ravel() + 0 for name, each in columns.items()}
        )
        return frame, checks.sums(scenarios)

    def frames() -> Iterator[pl.DataFrame]:
        together = max(part_rows // (size * len(years)), 1)
        for first in range(0, chunks, together):
            tell(f"{first * size:,} of {settings.paths:,} paths")
            works = [functools.partial(of_chunk, number) for number in range(first, min(first + together, chunks))]
            for frame, own in beside.on_all_cores(works, devices.cores()):
                sums[:] += own
                yield frame

    with atomic_path(folder / f"scenarios.{suffix}") as partial:
        write = _write_csv if suffix == "csv" else _write_parquet
        write(frames(), partial)
    from jaxpricer.scenarios.plot import plot_checks

    report = checks.report(sums, settings.paths // 2)
    write_table(report, folder / "report.csv")
    with atomic_path(folder / "report.png") as partial:
        plot_checks(report).savefig(partial, format="png", dpi=100)
    return report


def _write_csv(frames: Iterator[pl.DataFrame], path: Path) -> None:
    """It holds only numbers, under names that the model has checked."""
    with path.open("wb") as file:
        for number, frame in enumerate(frames):
            file.write(frame.write_csv(include_header=number == 0).encode())


def _write_parquet(frames: Iterator[pl.DataFrame], path: Path) -> None:
    """Polars cannot add to a file, so each chunk has one of its own, and those are streamed into one."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".") as folder:
        parts = []
        try:
            for number, frame in enumerate(frames):
                parts.append(Path(folder, f"{number}.parquet"))
                frame.write_parquet(parts[-1], compression="uncompressed")
            pl.scan_parquet(parts, glob=False).sink_parquet(path, compression="lz4", row_group_size=_ROWS_IN_A_GROUP)
        except pl.exceptions.ComputeError as error:  # how polars reports a full disk
            raise InputError(f"{path.parent}: cannot be written: {error}") from None
