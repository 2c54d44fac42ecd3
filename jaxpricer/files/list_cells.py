"""Cells that hold a list: an irregular schedule's dates, or a term's value for each period."""

import re

import numpy as np
import polars as pl

from jaxpricer.core.fields import Field, Role
from jaxpricer.files.dated_cells import dated_cells
from jaxpricer.files.tables import Table
from jaxpricer.models import Model
from jaxpricer.products.dated.terms import ListedDates

_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}( \d{3})+([.,]\d*)?")


def _exploded(table: Table, column: int, entries: dict[int, list[str]]) -> Table:
    """With a row for each entry, so that they are read as any cell is."""
    cells = pl.Series(table.frame.columns[column], [entry for own in entries.values() for entry in own], pl.String)
    lines = np.repeat(table.lines[list(entries)], [len(own) for own in entries.values()])
    return table.with_columns({table.header[column]: cells}, lines)


def _ends(entries: dict[int, list[str]]) -> np.ndarray:
    return np.cumsum([len(own) for own in entries.values()])[:-1]


def listed_dates(table: Table, column: int, is_member: np.ndarray, model: Model) -> dict[int, ListedDates]:
    """By row. An entry that is unreadable is NaN."""
    text = table.text(column).str.strip_chars(" []")
    entries = {}
    for row in np.flatnonzero(is_member & (text != "").to_numpy()).tolist():
        cell = text[row]
        marks = r"[;|]" if re.search(r"[;|]", cell) else r",\s+|\s+|(?<=[A-Za-z]),|(?<=-\d\d),|(?<=\d),(?=\d*\.)"
        entries[row] = [entry.strip() for entry in re.split(marks, cell) if entry.strip()] or [cell]
    if not entries:
        return {}
    cells = _exploded(table, column, entries)
    years = cells.times(0, model.valuation_date).values
    when = dated_cells(cells, 0, years).when
    places = np.split(np.arange(len(years)), _ends(entries))
    return {row: ListedDates(years[own], when.take(own)) for row, own in zip(entries, places, strict=True)}


def listed_numbers(table: Table, column: int, field: Field, model: Model) -> dict[int, np.ndarray]:
    """By row, for the cells that have several. An entry that is unreadable is NaN."""
    if table.plain_numbers(column) is not None:
        return {}
    text = table.text(column).str.strip_chars(" []")
    entries = {}
    for row in np.flatnonzero(text.str.contains(r"[\d%][ ;|]+[-+.\d]|[\d%], [-+.\d]").to_numpy()).tolist():
        if not _is_one_number(text[row], field, model):
            entries[row] = re.split(r",? +|\s*[;|]\s*", re.sub(r" *([;|%]) *", r"\1 ", text[row]).strip(" ;|"))
    if not entries:
        return {}
    cells = _exploded(table, column, entries)
    values = cells.in_header_unit(0, cells.numbers(0)).values
    return dict(zip(entries, np.split(values, _ends(entries)), strict=True))


def _is_one_number(cell: str, field: Field, model: Model) -> bool:
    """Spaces may group thousands. A level of the index is then the reading that is nearer to the spot."""
    if not _GROUPED.fullmatch(cell.strip("$€£¥ ")):
        return False
    if field.role is not Role.INDEX_LEVEL or model.spot is None:
        return True
    groups = re.findall(r"\d+", re.split(r"[.,]", cell)[0])
    as_one, as_list = (abs(np.log(float(digits) / model.spot)) for digits in ("".join(groups), groups[0]))
    return bool(as_one < as_list)
