"""`run_batch`: a book times scenarios, streamed into a folder."""

import dataclasses
import datetime
import itertools
import math
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from jaxpricer.batch import cluster
from jaxpricer.batch.folder import Folder, fingerprint
from jaxpricer.batch.part import Part, Totals
from jaxpricer.batch.scenarios import Scenarios, load_scenarios
from jaxpricer.engines.settings import check_count
from jaxpricer.files import model_file, reader, results, writer
from jaxpricer.files import trades as trades_file
from jaxpricer.files.table import Reading
from jaxpricer.models.model import Model
from jaxpricer.verbs.methods import Method

_MOST_SCENARIOS_IN_A_PART = 50


class Batch(NamedTuple):
    totals: pl.DataFrame
    """A row for each scenario. Its sums leave out the `failed` trades."""
    rows: int
    failed: int


def run_batch(
    model: Model,
    trades: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    scenarios: str | os.PathLike[str] | None = None,
    method: Method = "auto",
    tolerance: float | None = None,
    greeks: bool = False,
    totals_only: bool = False,
    scheduler: str | None = None,
    part_rows: int = 500_000,
    progress: Callable[[str, float, float], None] = lambda *_: None,
    **reading: Any,
) -> Batch:
    """Value the trades file under each scenario, into Parquet parts. The same call resumes an unfinished folder.

    `progress` is given a line of text, the rows done and the rows expected. `reading` takes `decimal`,
    `date_order`, `encoding` and `sheet`. See docs/batch.md.
    """
    results.check_request(model, method, tolerance, greeks)
    check_count("part_rows", part_rows, 1)
    how = Reading(**reading)
    cases = Scenarios.base(model)
    if scenarios is not None:
        cases = load_scenarios(scenarios, model, dataclasses.replace(how, sheet=None))
    digest, lines = fingerprint(trades)
    pieces = reader.stream_table(trades, trades_file.SCORE, how, part_rows // 4 + 1 if greeks else part_rows)
    first = next(pieces)
    # The first piece settles how all are read. What is wrong with the whole file shows before the folder is touched.
    sample = trades_file.from_table(first, model, simulated=True)
    settled, numeric = first.settled(list(sample.columns.values())), sample.numeric_terms()
    inputs = {
        "model": model_file.to_text(model),
        "trades": digest,
        "scenarios": None if scenarios is None else fingerprint(scenarios)[0],
        "method": method if isinstance(method, str) else {name: str(value) for name, value in vars(method).items()},
        "tolerance": None if tolerance is None else float(tolerance),
        "greeks": bool(greeks),
        "totals_only": bool(totals_only),
        "part_rows": int(part_rows),
        "reading": dataclasses.asdict(how),
    }
    target = Folder(Path(folder).resolve(), inputs)
    ledger = _Ledger(reader.count_rows(trades, lines) * len(cases.labels), progress)

    def pending() -> Iterator[Part]:
        row = 0
        for number, piece in enumerate(itertools.chain([first], pieces)):
            piece = dataclasses.replace(piece, reading=settled)
            together = min(max(part_rows // max(len(piece), 1), 1), _MOST_SCENARIOS_IN_A_PART)
            for n in range(0, len(cases.labels), together):
                some = cases.between(n, n + together)
                part = Part(f"part-{n:07d}-{number:06d}", target, piece, row, numeric, some, method, tolerance)
                if (totals := target.recorded(part.name)) is None:
                    yield part
                else:
                    ledger.add(part, totals, is_new=False)
            row += len(piece)

    with target.claimed():
        if scheduler is None:
            finished: Iterator[tuple[Part, Totals]] = ((part, part.run()) for part in pending())
        else:
            finished = cluster.run_parts(scheduler, pending(), lambda: progress("waiting for a worker", 0, 1))
        for part, totals in finished:
            ledger.add(part, totals, is_new=True)
        target.sweep()  # after any worker that died while writing
        frame = ledger.totals(cases.labels)
        writer.write_table(frame, target.path / "totals.csv")
        target.write_manifest(ledger.parts)
    return Batch(frame, int(frame["trades"].sum()), int(frame["failed"].sum()))


class _Ledger:
    """The finished parts' totals, and the time left."""

    def __init__(self, expected: int, progress: Callable[[str, float, float], None]) -> None:
        self.expected, self.progress, self.parts, self.done = expected, progress, 0, 0
        self.by_scenario: dict[str, Totals] = {}
        self.since = time.monotonic()
        self.timed: int | None = None

    def add(self, part: Part, totals: Totals, is_new: bool) -> None:
        self.parts, self.done = self.parts + 1, self.done + part.size
        for total in totals:
            self.by_scenario.setdefault(total["scenario"], []).append(total)
        expected = max(self.expected, self.done)
        text = f"{self.done:,} of about {expected:,} rows"
        if is_new and self.timed is None:  # the first part's time is mostly compilation
            self.since, self.timed = time.monotonic(), 0
        elif is_new and self.timed is not None:
            self.timed += part.size
            left = (expected - self.done) * (time.monotonic() - self.since) / max(self.timed, 1)
            text += f", {datetime.timedelta(seconds=round(left))} left"
        self.progress(text, self.done, expected)

    def totals(self, labels: list[str]) -> pl.DataFrame:
        rows = []
        for label in labels:
            parts = self.by_scenario[label]
            trades, failed = (sum(part[name] for part in parts) for name in ("trades", "failed"))
            known = {name: [part[name] for part in parts if part[name] is not None] for name in list(parts[0])[3:]}
            sums = {name: math.fsum(values) if values else None for name, values in known.items()}
            rows.append({"scenario": label, "trades": trades, "failed": failed, "complete": not failed, **sums})
        return pl.DataFrame(rows, schema_overrides=dict.fromkeys(list(rows[0])[4:], pl.Float64))
