"""A table of correlations between named Brownian motions: as pairs, or as a matrix."""

from collections.abc import Iterator

import numpy as np

from jaxpricer.core.types import FilePath
from jaxpricer.files.tables import Reading, Table, header_key, read_table
from jaxpricer.models.correlation import Pair

_VALUE_KEYS = ("correlation", "corr", "rho", "value")


def read_correlations(path: FilePath, reading: Reading) -> dict[Pair, float]:
    """An empty cell is a pair that is not given."""

    def score(row: list[str]) -> int:
        return 1 + any(header_key(cell) in _VALUE_KEYS for cell in row) if sum(map(bool, row)) > 1 else 0

    table = read_table(path, score, reading).require_whole_rows()
    found: dict[Pair, float] = {}
    for pair, value, row, column in _entries(table):
        if np.isnan(value):
            continue
        if not abs(value) <= 1:
            raise table.error(
                f"is {value:g}, but must be from -1 to 1; for percent, put (%) in the header", row, column
            )
        if pair[0] == pair[1] and value != 1:
            raise table.error(f"is {value:g}, but that of {pair[0]} with itself is 1", row, column)
        key = pair[::-1] if pair[::-1] in found else pair
        if pair[0] != pair[1] and found.setdefault(key, value) != value:
            raise table.error(f"{'.'.join(pair)} is {value:g} here, but {found[key]:g} above", row, column)
    if not found:
        raise table.error("it gives no correlation; list pairs as first,second,correlation, or give a matrix")
    return found


def _entries(table: Table) -> Iterator[tuple[Pair, float, int, int]]:
    """Each with its row and its column."""
    of_values = table.find(_VALUE_KEYS)
    is_matrix = not of_values
    columns = range(len(table.header))
    labels = [table.text(column).str.strip_chars() for column in columns if column != of_values][:2]
    for column in columns[1:] if is_matrix else [of_values or 0]:
        values = table.strictly(column, table.in_header_unit(column, table.numbers(column)))
        for row, value in enumerate(values.tolist()):
            if is_matrix:
                pair: Pair = table.text(0)[row].strip(), table.header[column].partition("(")[0].strip()
            elif "." in labels[0][row]:
                pair = tuple(labels[0][row].split("."))
            else:
                pair = tuple(own[row] for own in labels)
            if len(pair) != 2:
                raise table.error("must name two Brownian motions, in two columns or as A.B", row, 0)
            yield pair, value, row, column
