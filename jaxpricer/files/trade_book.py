"""What is read from a trades file: products, and the rows that are none."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.core.errors import unknown
from jaxpricer.core.fields import Field, Role
from jaxpricer.files.tables import Table, describe_lines, header_key
from jaxpricer.files.tables.cells import Parsed
from jaxpricer.files.trade_columns import ASSET_SYNONYMS
from jaxpricer.files.unused_terms import unused_notice
from jaxpricer.products import Product

A_KNOWN_TYPE = "must be a known type"
_TENOR_OR_DATE = r"(?i)\d\s*[dwmy]|\d[-/ ]\w|\d\.\d+\.\d|^\d{8}$|^\d{5}\b"


class Fault(NamedTuple):
    """Rows that cannot be priced."""

    rows: np.ndarray
    column: int
    rule: str
    """What their cell must be."""
    is_unreadable: bool
    """Whether the cell could not be read at all, which a single run takes for an unusable file."""


class Term(NamedTuple):
    """A product's field, as a column gives it."""

    field: Field
    column: int
    parsed: Parsed
    lists: dict[int, np.ndarray]
    """By row, where a cell has a value for each period. `parsed` then has the first."""


@dataclasses.dataclass(frozen=True)
class Trades:
    table: Table
    products: list[tuple[np.ndarray, Product]]
    """Flat products, each with the rows that it holds."""
    faults: list[Fault]
    terms: dict[str, Term]
    blanks: dict[str, np.ndarray]
    """For each optional term, the rows that take its default although others of their kind give it."""
    unused: dict[str, np.ndarray]
    """By the header of its column, the rows that give a term which their type lacks."""
    is_on_one_index: bool = True

    @property
    def notices(self) -> list[str]:
        blank = [blank_notice(name, describe_lines(self.table.lines[rows])) for name, rows in self.blanks.items()]
        unused = [unused_notice(name, describe_lines(self.table.lines[rows])) for name, rows in self.unused.items()]
        return [*self.table.notices, *self.column_notices, *blank, *unused]

    @property
    def column_notices(self) -> list[str]:
        headers = {
            name: self.table.header[term.column] for name, term in self.terms.items() if not term.field.is_required
        }
        renamed = [
            f"the column {header!r} is read as {name}"
            for name, header in headers.items()
            if header_key(header) != header_key(name)
        ]
        remedy = "but every row is priced on the model's one index; `jaxpricer join` makes a model of several"
        return [*renamed, *(f"{sign}, {remedy}" for sign in self._signs_of_several_assets())]

    def _signs_of_several_assets(self) -> Iterator[str]:
        if not self.is_on_one_index:
            return
        may_name_several = [rows for rows, product in self.products if len(product.underlying_counts) > 1]
        for keys in ASSET_SYNONYMS.values():
            if (column := self.table.find(keys)) is None:
                continue
            header = self.table.header[column]
            cells = self.table.text(column)
            distinct = cells.unique(maintain_order=True).str.strip_chars().str.to_uppercase()
            # A column of row numbers is often called "index".
            names = distinct.filter(distinct.str.contains(r"^\p{L}")).unique(maintain_order=True).str.slice(0, 20)
            if len(names) > 1:
                yield f"the column {header!r} has both {names[0]!r} and {names[1]!r}"
            elif any(cells[rows].str.contains(r"\S[\s;|]+\S").any() for rows in may_name_several):
                yield f"the column {header!r} lists several for one trade"

    def numeric_columns(self) -> list[int]:
        """The terms' columns that hold only numbers, and so no tenors or dates."""
        found = []
        for field, column, parsed, lists in self.terms.values():
            has_dates = field.role is Role.TIME and self.table.text(column).str.contains(_TENOR_OR_DATE).any()
            if not (has_dates or lists or field.choices or parsed.unreadable.any()):
                found.append(column)
        return found

    def inputs(self, numeric_columns: list[int]) -> pl.DataFrame:
        """The table to write out again: as it was stored, but with any text in these columns as numbers."""
        frame = self.table.frame if self.table.stored is None else self.table.stored
        return frame.with_columns(
            pl.Series(frame.columns[column], self.table.numbers(column).values, nan_to_null=True)
            for column in numeric_columns
            if frame.dtypes[column] == pl.String
        )

    def reasons(self) -> Iterator[tuple[np.ndarray, pl.Series]]:
        for rows, column, rule, _ in self.faults:
            cells = self.table.text(column)[rows].str.slice(0, 40)
            yield rows, f"{self.table.frame.columns[column]} is '" + cells + f"', but {rule}"

    def require_readable(self, and_valid: bool = False) -> None:
        """Raise for the first such fault in the file."""
        faults = [fault for fault in self.faults if and_valid or fault.is_unreadable]
        if not faults:
            return
        rows, column, rule, _ = min(faults, key=lambda fault: fault.rows[0])
        cell = self.table.text(column)[int(rows[0])][:60]
        message = unknown("type", cell, Product.by_trade_type) if rule == A_KNOWN_TYPE else f"is {cell!r}, but {rule}"
        raise self.table.error(str(message), rows[0], column)


def blank_notice(term: str, where: str) -> str:
    return f"{term} is empty on {where}, though other rows give it, and takes its default there"
