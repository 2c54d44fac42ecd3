"""One part of a batch: a piece of the book under some scenarios. It runs the same here or on a cluster."""

import dataclasses
from typing import Any

import polars as pl

from jaxpricer.batch.devices import Sharded
from jaxpricer.batch.folder import Folder
from jaxpricer.batch.scenarios import Scenarios
from jaxpricer.errors import InputError
from jaxpricer.files import results, trades, writer
from jaxpricer.files.table import Table
from jaxpricer.status import Status
from jaxpricer.verbs.driver import running_with
from jaxpricer.verbs.methods import Method, simulation

Totals = list[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Part:
    name: str
    folder: Folder
    table: Table
    first_row: int
    numeric: list[str]
    """The terms that are stored as numbers, so that every part has the same schema."""
    scenarios: Scenarios
    method: Method
    tolerance: float | None

    @property
    def size(self) -> int:
        return len(self.table) * len(self.scenarios.labels)

    def run(self) -> Totals:
        self.folder.check()
        book = trades.from_table(self.table, self.scenarios.model, simulated=bool(simulation(self.method)))
        inputs, frames, totals = book.typed(self.numeric), [], []
        rows = pl.int_range(self.first_row, self.first_row + len(inputs), eager=True).alias("row")
        for scenario, label in enumerate(self.scenarios.labels):
            found = self._value(book, scenario)
            sums = found.select(pl.col(pl.Float64))
            total = {name: None if sums[name].is_null().all() else _sum(sums[name]) for name in sums.columns}
            totals.append({"scenario": label, "trades": len(found), "failed": found["reason"].count(), **total})
            if not self.folder.inputs["totals_only"]:
                labels = pl.repeat(label, len(found), dtype=pl.String, eager=True).alias("scenario")
                frames.append(results.beside(inputs, pl.DataFrame([rows, labels]).hstack(found)))
        if frames:
            writer.write_table(pl.concat(frames), self.folder.rows_of(self.name))
        self.folder.record(self.name, totals)
        return totals

    def _value(self, book: trades.Trades, scenario: int) -> pl.DataFrame:
        with_greeks = self.folder.inputs["greeks"]
        try:
            model = self.scenarios.model_in(scenario)
        except InputError as error:
            nothing = dataclasses.replace(book, products=[], faults=[])
            empty = results.compute(self.scenarios.model, nothing, self.method, None, with_greeks=with_greeks)
            return empty.with_columns(status=pl.lit(Status.INVALID_MODEL.name.lower()), reason=pl.lit(str(error)))
        with running_with(Sharded()):
            return results.compute(model, book, self.method, self.tolerance, with_greeks=with_greeks)


def _sum(column: pl.Series) -> float:
    """NumPy's order of addition does not depend on the number of threads, so a resumed run gives the same bits."""
    return float(column.fill_null(0.0).to_numpy().sum())
