"""A table of many surfaces, each with its own day, spot and rates."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.files.vocabulary import COLUMNS
from jaxpricer import Model, parameters, roll, with_parameters
from jaxpricer.core import unknown
from jaxpricer.files.tables import Table, header_key, unique_names
from jaxpricer.market import dates

_MARKET = {
    "spot": ("spot", "spotprice", "s0", "spotrate"),
    "domestic.rate": ("domesticrate", "rate", "riskfreerate", "r"),
    "foreign.rate": ("foreignrate", "dividendyield", "divyield", "q"),
}
_DAY_KEYS = (*COLUMNS["quote_date"], "tradedate", "date", "day")
_LARGEST_RATE = 0.5


class Surface(NamedTuple):
    label: str
    day: datetime.date | None
    table: Table
    """Its rows, with every column but those of the label and the day."""

    def on(self, start: Model) -> tuple[Model, Table]:
        """The start on this surface's market, and the table without the columns that gave that."""
        model = start
        if self.day is not None and start.valuation_date is None:
            model = dataclasses.replace(start, valuation_date=self.day)
        elif self.day is not None:
            model = roll(start, self.day)
        table = self.table
        columns = {name: column for name, keys in _MARKET.items() if (column := table.find(keys)) is not None}
        values = {name: self._sole_number(name, column) for name, column in columns.items()}
        if "spot" not in values and (column := table.find(["underlyingprice", "underlyinglast"])) is not None:
            values["spot"] = float(np.nanmedian(table.numbers(column).values))
        for name in values.keys() - parameters(model).keys():
            raise table.error(f"it gives {name}, which the model does not have", column=columns.get(name))
        return with_parameters(model, values), _without(table, list(columns.values()))

    def _sole_number(self, name: str, column: int) -> float:
        table = self.table
        values = table.strictly(column, table.in_header_unit(column, table.numbers(column)))
        given = np.unique(values[~np.isnan(values)])
        if len(given) != 1:
            raise table.error(f"a surface must have one {name}, but this has {len(given)}", 0, column)
        if name != "spot" and abs(given[0]) > _LARGEST_RATE:
            raise table.error(f"is {given[0]:g}, but must be a decimal; for percent, put (%) in the header", 0, column)
        return float(given[0])


class Surfaces:
    """In order of their days if those tell them apart, and otherwise as they first appear."""

    def __init__(self, table: Table, by: str) -> None:
        column = table.header.index(by) if by in table.header else table.find([header_key(by)])
        if column is None:
            raise table.error(str(unknown("column for --by", by, table.header)))
        self.name = table.header[column]
        labels = table.text(column).str.strip_chars()
        if (labels == "").any():
            raise table.error("is empty, but must name the quote's surface", int((labels == "").arg_true()[0]), column)
        groups = pl.DataFrame({"label": labels}).with_row_index().group_by("label", maintain_order=True).agg("index")
        self.labels: list[str] = groups["label"].to_list()
        self.rows = [np.asarray(own) for own in groups["index"]]
        day_column = _day_column(table, column)
        self.days = [None] * len(self.labels) if day_column is None else _days(table, day_column, self.rows)
        self.is_history = day_column == column
        settled = table.settled_reading(range(len(table.header)))
        self.table = _without(dataclasses.replace(table, reading=settled), [column, day_column])

    def __len__(self) -> int:
        return len(self.labels)

    def __iter__(self) -> Iterator[Surface]:
        order = np.argsort(np.array(self.days), kind="stable") if self.is_history else range(len(self))
        for number in order:
            yield Surface(self.labels[number], self.days[number], self.table.take(self.rows[number]))


def _day_column(table: Table, by: int) -> int | None:
    """A column that is only called `date` may be the expiry."""
    has_other_expiry = any(key in COLUMNS["expiry"] and key not in _DAY_KEYS for key in table.keys)
    named = [
        column for column, key in enumerate(table.keys) if key in _DAY_KEYS and (has_other_expiry or key != "date")
    ]
    for column in [by, *named]:
        cell = table.text(column)[0]
        is_date = dates.parse_date(cell, "dmy") or dates.parse_date(cell, "mdy")
        is_expiry = table.keys[column] in set(COLUMNS["expiry"]) - set(_DAY_KEYS)
        if is_date and not is_expiry and (column in named or not cell.isdigit()):
            return column
    return None


def _days(table: Table, column: int, rows: list[np.ndarray]) -> list[datetime.date | None]:
    cells = table.text(column)
    distinct = table.take(cells.arg_unique().to_numpy())
    order = distinct.settled_reading([column]).date_order
    days = {}
    for row, cell in enumerate(distinct.text(column)):
        try:
            days[cell] = dates.parse_date(cell, order)
        except dates.UnsettledDate as error:
            raise distinct.error(str(error), row, column) from None
        if days[cell] is None:
            raise distinct.error(f"is {cell[:60]!r}, but must be a date", row, column)
    found = []
    for own in rows:
        day, *others = {days[cell] for cell in cells[own].unique()}
        if others:
            raise table.error(
                "the surface has quotes of several days; give --by a column that tells them apart", own[0], column
            )
        found.append(day)
    return found


def _without(table: Table, columns: list[int | None]) -> Table:
    kept = [column for column in range(len(table.header)) if column not in columns]
    header = [table.header[column] for column in kept]
    frame = table.frame[:, kept]
    frame.columns = unique_names(header)
    return dataclasses.replace(table, frame=frame, header=header, stored=None, origins=None)
