"""Rows that are no data: units under the header, totals, repeated headers and footers."""

import dataclasses
import re

import numpy as np
import polars as pl

from jaxpricer.files.tables.table import Table, describe_lines
from jaxpricer.market import dates

_LONGEST_FOOTER = 50
_NUMBER = re.compile(r"[-+(−$€£¥ ]*[\d.,' ]*\d(e[-+]?\d+)?[ %)]*", re.IGNORECASE)
_TOTAL = r"(?i)^\s*((grand|sub)[ -]?)?(totals?|sum|summe|average|avg|mean|count)\b"
_UNIT = re.compile(r"[(\[]?(?:in )?([^\d()\[\]]{1,16})[)\]]?")


def without_margins(table: Table, is_data: np.ndarray, at_top: bool = True, at_bottom: bool = True) -> Table:
    """The table without such rows, and with a notice for each kind. Units join the header, where readers heed them.

    Args:
        table: It may be a piece of a longer one.
        is_data: The rows that are known to be data, whatever they look like.
        at_top: Whether it starts under the header.
        at_bottom: Whether it ends where the file does.
    """
    if is_data.all():
        return table
    texts = [table.text(column) for column in range(table.frame.width)]
    reasons: dict[int, str] = {}
    if at_top and len(table) > 1 and not is_data[0] and (units := _units(_cells(texts, 0), table.header)):
        reasons[0] = "it gives the units"
        header = [f"{name} ({unit})" if unit else name for name, unit in zip(table.header, units, strict=True)]
        table = dataclasses.replace(table, header=header)
    reasons = _totals_and_headers(table, texts, ~is_data) | reasons
    if at_bottom:
        for row in range(len(table) - 1, max(len(table) - 1 - _LONGEST_FOOTER, 0), -1):
            if row not in reasons and (is_data[row] or not _is_footer(_cells(texts, row))):
                break
            reasons.setdefault(row, "it is a footer")
    for reason in dict.fromkeys(reasons.values()):
        lines = [table.lines[row] for row, own in reasons.items() if own == reason]
        table = table.with_notice(f"dropped {describe_lines(lines)}: {reason}")
    return table.take(np.setdiff1d(np.arange(len(table)), list(reasons))) if reasons else table


def _cells(texts: list[pl.Series], row: int) -> list[str]:
    return [text[row].strip() for text in texts]


def is_value(cell: str) -> bool:
    """Whether it is a number, a tenor or a date."""
    try:
        return bool(_NUMBER.fullmatch(cell)) or dates.years(cell, "dmy", None) is not None
    except dates.UnsettledDate:
        return True


def _units(cells: list[str], header: list[str]) -> list[str] | None:
    """A cell that repeats its header, as one merged with it does, gives none."""
    cells = ["" if cell == name else cell for cell, name in zip(cells, header, strict=True)]
    found = [_UNIT.fullmatch(cell) for cell in cells]
    if any(cell and (not unit or is_value(cell)) for cell, unit in zip(cells, found, strict=True)):
        return None
    # One word alone is a section's title, unless it is plainly a unit.
    words = [cell for cell in cells if cell]
    if len(words) == 1 and not re.search(r"%|[(\[]|\b(bps?|percent|days|weeks|months|years)\b", words[0].lower()):
        return None
    return [unit[1] if unit else "" for unit in found]


def _is_footer(cells: list[str]) -> bool:
    values = sum(map(is_value, cells))
    filled = sum(map(bool, cells))
    return values == 0 or (values == 1 and 2 * filled <= len(cells))


def _totals_and_headers(table: Table, texts: list[pl.Series], is_suspect: np.ndarray) -> dict[int, str]:
    """A total has fewer cells than other rows, its label among numbers, or the last word, unlike a firm so called."""
    filled = np.sum([(text != "").to_numpy() for text in texts], 0)
    is_total = np.zeros(len(table), bool)
    repeats = np.zeros(len(table), int)
    for text, name in zip(texts, table.header, strict=True):
        is_label = text.str.contains(_TOTAL).to_numpy()
        if is_label.any():
            among_numbers = text.filter(~is_label).str.contains(r"^\W*\d").mean()
            ends_alone = is_label[-1] and is_label.sum() == 1
            is_total |= is_label & ((filled < np.median(filled)) | (among_numbers == 1) | ends_alone)
        if name and not is_value(name):
            repeats += (text.str.strip_chars() == name).to_numpy()
    reasons = dict.fromkeys(np.flatnonzero(is_suspect & is_total).tolist(), "it is a total")
    return reasons | dict.fromkeys(np.flatnonzero(is_suspect & (repeats > 1)).tolist(), "it repeats the header")
