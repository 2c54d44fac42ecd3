"""The files of `jaxpricer calibrate --risk`."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from calibration.daily.prediction import RISK_FILES
from calibration.files.report import risk_table
from calibration.fitting.bootstrap import Curves
from calibration.fitting.result import Fit
from calibration.fitting.risk import as_quote_risk
from calibration.fitting.trade_risk import grouped_risk
from jaxpricer.core import unknown
from jaxpricer.files.tables import Table, header_key, write_table
from jaxpricer.files.trade_book import Trades
from jaxpricer.files.trade_columns import names_of_trades

_MOST_ROWS = 2_000_000


def groups_of(table: Table, by: str | None) -> list[str]:
    if by is None:
        return names_of_trades(table)
    column = table.find([header_key(by)])
    if column is None:
        raise table.error(str(unknown("column for --risk-by", by, table.header)))
    return table.text(column).to_list()


def write_risk(
    steps: Sequence[Curves | Fit], book: Trades, groups: list[str], folder: Path, tell: Callable[[str], None]
) -> list[str]:
    """`groups` names each trade's. It returns notices."""
    last = steps[-1]
    assert isinstance(last, Fit)
    notices = []
    if len(set(groups)) * len(last.quotes) > _MOST_ROWS:
        notices.append(
            f"{RISK_FILES[0]} would have over {_MOST_ROWS:,} rows, so it has the whole book's; give --risk-by"
        )
        groups = ["book"] * len(groups)
    numbers = {name: number for number, name in enumerate(dict.fromkeys(groups))}
    places = np.array([numbers[name] for name in groups], int)
    trades = [(places[rows], product) for rows, product in book.products]
    found = grouped_risk(steps, list(numbers) or ["book"], trades, tell)
    write_table(risk_table(last, as_quote_risk(last, found.value, found.total.by_target)), folder / "risk.csv")
    write_table(found.chain.table(found.total.by_row), folder / "chain_risk.csv")
    for name, table in zip(RISK_FILES, (found.by_group.quotes, found.by_group.deltas), strict=True):
        write_table(table, folder / name)
    return [*notices, *found.by_group.notices]
