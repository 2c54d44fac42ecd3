"""Which cells of a column of times are dates or tenors, and so take the model's conventions."""

from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.files.tables import Table
from jaxpricer.market.dates import LONGEST, When, parse_months_and_days


class DatedCells(NamedTuple):
    is_dated: np.ndarray
    when: When
    """A number of years is the nearest date, and an empty cell a tenor of nothing."""


def dated_cells(table: Table, column: int, years: np.ndarray) -> DatedCells:
    """From the column, and the years that it has been read as."""
    text = table.text(column)
    cells = text.unique(maintain_order=True)
    places = text.replace_strict(cells, np.arange(len(cells)), return_dtype=pl.Int64).to_numpy()
    tenors = np.array([parse_months_and_days(cell) or (np.nan, np.nan) for cell in cells], float).reshape(-1, 2)[places]
    is_tenor = ~np.isnan(tenors[:, 0])
    number = text.str.strip_chars().str.replace(",", ".").cast(pl.Float64, strict=False).to_numpy()
    is_date = ~text.str.contains(r"^\s*-?[\d.,]+\s*[A-Za-z]+\s*$").to_numpy() & ~(abs(number) <= 100 * LONGEST)
    on_date = When.of_years(np.nan_to_num(years))
    months, days = np.nan_to_num(tenors).astype(int).T
    when = When(months, np.where(is_tenor, days, on_date.days), is_tenor | np.isnan(years))
    return DatedCells((is_tenor | is_date) & ~np.isnan(years), when)
