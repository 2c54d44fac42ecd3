"""`run_batch`: a book times scenarios, streamed into a folder."""

from __future__ import annotations

import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from jaxpricer.batch import cluster
from jaxpricer.batch.folder import Folder, Inputs, fingerprint, running_code
from jaxpricer.batch.ledger import Ledger
from jaxpricer.batch.part import Part
from jaxpricer.batch.scenarios import Scenarios, load_scenarios
from jaxpricer.core.ranges import check_count
from jaxpricer.core.types import FilePath
from jaxpricer.engines import Method
from jaxpricer.files import model_text, results
from jaxpricer.files.tables import Reading, Table, reader, write_table
from jaxpricer.files.trade_columns import header_score
from jaxpricer.files.trades import load_fixings, only_trades, trades_from
from jaxpricer.models import Model
from jaxpricer.verbs import Pricer

_MOST_SCENARIOS_IN_A_PART = 50
_GREEKS_COST = 4  # in prices, roughly


class Batch(NamedTuple):
    """What a batch came to.

    Attributes:
        totals: A row for each scenario, in domestic currency. Its sums leave out the `failed` trades.
        rows: The number of trades times scenarios.
        failed: How many of those have no price.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Batch._fields
        ('totals', 'rows', 'failed')
    """

    totals: pl.DataFrame
    rows: int
    failed: int


def run_batch(
    model: Model,
    trades: FilePath,
    folder: FilePath,
    *,
    scenarios: FilePath | None = None,
    method: Method = "auto",
    tolerance: float | None = None,
    greeks: bool = False,
    totals_only: bool = False,
    scheduler: str | None = None,
    part_rows: int = 500_000,
    progress: Callable[[str, float, float], None] = lambda *_: None,
    notify: Callable[[str], None] | None = None,
    fixings: FilePath | None = None,
    **reading: str | None,
) -> Batch:
    """Value a trades file of any size under each scenario, into a folder of Parquet parts.

    The same call resumes an unfinished folder. Parts that other code made are valued again.

    Args:
        model: Today's model, to which the scenarios apply.
        trades: A CSV, TSV, xlsx or Parquet file.
        folder: An empty one, or one made from the same inputs.
        scenarios: A table with a row for each scenario. By default there is only the model as it is.
        method: As for `price`.
        tolerance: As for `price`.
        greeks: Whether to add every Greek.
        totals_only: Whether to write no rows.
        scheduler: The address of a dask.distributed scheduler, whose workers share the folder.
        part_rows: About how many trades times scenarios go into one part.
        progress: Is given a line of text, the rows done and the rows expected.
        notify: Is given each notice of how the book was read, or of parts valued again. By default they are logged
            as warnings.
        fixings: A table of the index's past, for seasoned trades.
        **reading: `decimal` ("." or ","), `date_order` ("dmy" or "mdy"), `encoding` and `sheet`.

    Returns:
        The totals, and how many rows failed.

    Examples:
        >>> import tempfile
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     batch = jp.run_batch(model, example_files("equity")["trades.csv"], folder)
        >>> batch.rows, batch.failed
        (3, 0)
    """
    pricer = Pricer(model, method, tolerance)
    if greeks:
        pricer.require_derivatives()
    check_count("part_rows", part_rows, 1)
    tell = notify or logging.getLogger("jaxpricer").warning
    how = Reading(**reading)
    cases = Scenarios.base(model)
    if scenarios is not None:
        cases = load_scenarios(scenarios, model, dataclasses.replace(how, sheet=None))
    book = fingerprint(trades)
    pieces = _pieces(trades, how, part_rows // _GREEKS_COST + 1 if greeks else part_rows, tell)
    first = next(pieces)
    # The first piece settles how all are read. What is wrong with the whole file shows before the folder is touched.
    past = load_fixings(fixings, model, how)
    sample = trades_from(first, model, simulated=True, fixings=past)
    settled = first.settled_reading(term.column for term in sample.terms.values())
    numeric_columns = sample.numeric_columns()
    with_noise = results.has_noise(pricer, sample, results.Extras.GREEKS if greeks else results.Extras.NOTHING)
    for notice in sample.column_notices:
        tell(notice)
    inputs = Inputs(
        model=model_text(model),
        trades=book.sha256,
        scenarios=None if scenarios is None else fingerprint(scenarios).sha256,
        method=method if isinstance(method, str) else {name: str(value) for name, value in vars(method).items()},
        tolerance=None if tolerance is None else float(tolerance),
        greeks=bool(greeks),
        totals_only=bool(totals_only),
        part_rows=int(part_rows),
        reading=dataclasses.asdict(how),
        fixings=None if fixings is None else fingerprint(fixings).sha256,
    )
    target = Folder(Path(folder).resolve(), inputs)
    ledger = Ledger(reader.count_rows(trades, book.lines) * len(cases.labels), progress)

    def all_parts() -> Iterator[Part]:
        first_row = 0
        for number, piece in enumerate(itertools.chain([first], pieces)):
            table = dataclasses.replace(piece, reading=settled)
            together = min(max(part_rows // max(len(table), 1), 1), _MOST_SCENARIOS_IN_A_PART)
            for scenario in range(0, len(cases.labels), together):
                name = f"part-{scenario:07d}-{number:06d}"
                some = cases.between(scenario, scenario + together)
                yield Part(name, target, table, first_row, numeric_columns, some, method, tolerance, with_noise, past)
            first_row += len(table)

    with target.claimed():
        pending = _unfinished(all_parts(), target, ledger, tell)
        if scheduler is None:
            for part in pending:
                ledger.add(part, part.run(), is_new=True)
        else:
            for part, record in cluster.run_parts(scheduler, pending, lambda text: progress(text, 0, 1), tell):
                ledger.add(part, record, is_new=True)
        target.tidy(ledger.parts)
        totals = ledger.totals(cases.labels)
        write_table(totals, target.totals_path)
        target.write_manifest(len(ledger.parts))
    for notice in ledger.notices():
        tell(notice)
    return Batch(totals, int(totals["trades"].sum()), int(totals["failed"].sum()))


def _pieces(path: FilePath, reading: Reading, rows: int, tell: Callable[[str], None]) -> Iterator[Table]:
    """Without the rows that are no trades. Units under the header hold for every piece."""
    header = None
    told = set()
    pieces = itertools.chain(reader.stream_table(path, header_score, reading, rows), [None])
    for piece, following in itertools.pairwise(pieces):
        assert piece is not None
        table = only_trades(piece, at_top=header is None, at_bottom=following is None)
        header = header or table.header
        for notice in table.notices:
            if notice not in told:
                told.add(notice)
                tell(notice)
        yield dataclasses.replace(table, header=header)


def _unfinished(
    parts: Iterator[Part], folder: Folder[Inputs], ledger: Ledger, tell: Callable[[str], None]
) -> Iterator[Part]:
    """Those that this code has not valued. The others go into the ledger."""
    code = running_code()
    others: set[str | None] = set()
    is_reopened = False
    for part in parts:
        record = folder.read_record(part.name)
        if record is not None and record.code == code:
            ledger.add(part, record, is_new=False)
            continue
        if record is not None and record.code not in others:
            others.add(record.code)
            maker = record.code or "an earlier version of jaxpricer"
            tell(f"parts made by other code ({maker}) are revalued, so that the totals do not mix two versions")
        if not is_reopened:
            folder.reopen()
            is_reopened = True
        yield part
