"""The finished parts of a batch: their totals, and the time left."""

import collections
import datetime
import math
import time
from collections.abc import Callable, Iterator

import polars as pl

from jaxpricer.batch.folder import Record, Total
from jaxpricer.batch.part import Part
from jaxpricer.files.trade_book import blank_notice
from jaxpricer.files.unused_terms import unused_notice

_COUNTS = ("trades", "failed")


class Ledger:
    def __init__(self, expected_rows: int, progress: Callable[[str, float, float], None]) -> None:
        self.expected_rows = expected_rows
        self.progress = progress
        self.parts: set[str] = set()
        self.rows = 0
        self.by_scenario: dict[object, list[Total]] = collections.defaultdict(list)
        self.records_by_piece: dict[int, Record] = {}
        self.timed_since: float | None = None
        self.timed_rows = 0

    def add(self, part: Part, record: Record, is_new: bool) -> None:
        self.parts.add(part.name)
        self.rows += part.size
        self.records_by_piece[part.first_row] = record
        for total in record.totals:
            self.by_scenario[total["scenario"]].append(total)
        expected = max(self.expected_rows, self.rows)
        text = f"{self.rows:,} of about {expected:,} rows"
        if is_new and self.timed_since is None:  # the first part's time is mostly compilation
            self.timed_since = time.monotonic()
        elif is_new and self.timed_since is not None:
            self.timed_rows += part.size
            seconds = (expected - self.rows) * (time.monotonic() - self.timed_since) / max(self.timed_rows, 1)
            text += f", {datetime.timedelta(seconds=round(seconds))} left"
        self.progress(text, self.rows, expected)

    def notices(self) -> Iterator[str]:
        blanks: collections.Counter[str] = collections.Counter()
        unused: collections.Counter[str] = collections.Counter()
        for record in self.records_by_piece.values():
            blanks.update(record.blanks)
            unused.update(record.unused)
        for notice, counts in (blank_notice, blanks), (unused_notice, unused):
            for name, count in counts.items():
                yield notice(name, f"{count:,} of the rows")

    def totals(self, labels: list[str]) -> pl.DataFrame:
        amounts = [name for name in self.by_scenario[labels[0]][0] if name not in ("scenario", *_COUNTS)]
        rows = []
        for label in labels:
            sums = {name: _sum([total[name] for total in self.by_scenario[label]]) for name in (*_COUNTS, *amounts)}
            counts = {name: round(sums.pop(name) or 0) for name in _COUNTS}
            rows.append({"scenario": label, **counts, "complete": not counts["failed"], **sums})
        return pl.DataFrame(rows, schema_overrides=dict.fromkeys(amounts, pl.Float64))


def _sum(values: list[str | float | None]) -> float | None:
    """Exact, so that the order in which parts finish does not matter."""
    known = [float(value) for value in values if value is not None]
    return math.fsum(known) if known else None
