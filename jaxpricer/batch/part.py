"""One part of a batch: a piece of the book under some scenarios. It runs the same here or on a cluster."""

import dataclasses

import polars as pl

from jaxpricer.batch.folder import Folder, Inputs, Record, Total, running_code
from jaxpricer.batch.scenarios import Scenarios
from jaxpricer.core.errors import InputError
from jaxpricer.core.status import Status
from jaxpricer.engines import Method
from jaxpricer.engines.bumps import NAMED_GREEKS
from jaxpricer.files import results
from jaxpricer.files.tables import Table, write_table
from jaxpricer.files.trade_book import Trades
from jaxpricer.files.trades import trades_from
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products.dated import Fixings
from jaxpricer.runtime.effort import full_code_only
from jaxpricer.verbs import Pricer


@dataclasses.dataclass(frozen=True)
class Part:
    name: str
    folder: Folder[Inputs]
    table: Table
    first_row: int
    numeric_columns: list[int]
    """Those that are stored as numbers, so that every part has the same schema."""
    scenarios: Scenarios
    method: Method
    tolerance: float | None
    with_noise: bool
    """As for `results.compute`, and the same in every part."""
    fixings: Fixings

    @property
    def size(self) -> int:
        return len(self.table) * len(self.scenarios.labels)

    def run(self) -> Record:
        self.folder.check()
        self.folder.forget(self.name)
        simulated = Pricer(self.scenarios.model, self.method).simulates
        trades = trades_from(self.table, self.scenarios.model, simulated, self.fixings)
        inputs = trades.inputs(self.numeric_columns)
        rows = pl.int_range(self.first_row, self.first_row + len(inputs), eager=True).alias("row")
        frames = []
        totals = []
        for scenario, label in enumerate(self.scenarios.labels):
            found = self._value(trades, scenario)
            totals.append(_total(label, found) | dict.fromkeys(set(found.columns) & self._without_totals()))
            if not self.folder.inputs.totals_only:
                labels = pl.repeat(label, len(found), dtype=pl.String, eager=True).alias("scenario")
                frames.append(results.beside(inputs, pl.DataFrame([rows, labels]).hstack(found)))
        if frames:
            write_table(pl.concat(frames), self.folder.rows_path(self.name))
        blanks, unused = ({name: len(rows) for name, rows in own.items()} for own in (trades.blanks, trades.unused))
        record = Record(totals, blanks, running_code(), unused)
        self.folder.write_record(self.name, record)
        return record

    def _without_totals(self) -> set[str]:
        """Greeks in each trade's own index and currency do not add up over several."""
        names = set(NAMED_GREEKS) - {"theta"} if isinstance(self.scenarios.model, CrossAsset) else set()
        return names | {f"{name}_error" for name in names}

    def _value(self, trades: Trades, scenario: int) -> pl.DataFrame:
        extras = results.Extras.GREEKS if self.folder.inputs.greeks else results.Extras.NOTHING
        try:
            model = self.scenarios.model_in(scenario)
        except InputError as error:
            no_trades = dataclasses.replace(trades, products=[], faults=[])
            empty = results.compute(Pricer(self.scenarios.model, self.method), no_trades, extras, self.with_noise)
            return empty.with_columns(status=pl.lit(Status.INVALID_MODEL.name.lower()), reason=pl.lit(str(error)))
        pricer = Pricer(model, self.method, self.tolerance, in_batch=True)
        with full_code_only():  # so that a resumed run gives the same bits
            return results.compute(pricer, trades, extras, self.with_noise)


def _total(label: str, found: pl.DataFrame) -> Total:
    total: Total = {"scenario": label, "trades": len(found), "failed": found["reason"].count()}
    for column in found.select(pl.col(pl.Float64)):
        # NumPy's order of addition does not depend on the number of threads, so a resumed run gives the same bits.
        total[column.name] = None if column.is_null().all() else float(column.fill_null(0.0).to_numpy().sum())
    return total
