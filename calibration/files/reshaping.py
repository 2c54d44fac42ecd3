"""Grids, and chains with calls beside puts, as long tables with a row for each quote."""

import re

import numpy as np
import polars as pl

from calibration.files.strikes import UNNAMED_AXIS
from calibration.files.vocabulary import COLUMNS, KNOWN_KEYS, QUOTE_COLUMNS, delta_of, split_side
from jaxpricer.files.tables import Table, header_key

_OF_ONE_SIDE = (*QUOTE_COLUMNS, "open_interest", "volume")
_OF_BOTH_SIDES = ("expiry", "strike", "forward", "weight", "quote_date", "root", "underlying_price")
_TIME_LABEL = re.compile(r"[a-zA-Z]|\d[-/]|\..*\.\d{4}|^20\d{6}$")

Part = dict[str, pl.Series | str]


def from_grid(table: Table, axis: str | None) -> Table:
    quotes = quotes_by_label(table, "volatility")
    across = list(quotes)
    down = table.text(0).to_list()
    corner = [header_key(part) for part in re.split(r"[/\\|]", table.header[0])]
    named_axes = [name for name in ("strike", "moneyness", "delta") if set(corner) & set(COLUMNS[name])]
    times_are_across = all(_TIME_LABEL.search(label) and delta_of(label) is None for label in across)
    if named_axes and corner[0] in COLUMNS[named_axes[0]]:
        times_are_across = True

    labels = down if times_are_across else across
    if all(delta_of(label) is not None for label in labels):
        name = "delta"
    elif axis or named_axes:
        name = axis or named_axes[0]
    else:
        name = UNNAMED_AXIS
    if axis is None and name in ("strike", UNNAMED_AXIS) and any("%" in label for label in labels):
        name = "moneyness"
    if axis is None and name == "moneyness" and named_axes == ["moneyness"] and len(corner) == 1:
        name = table.header[0]  # it may say over what

    if times_are_across:
        parts: list[Part] = [{name: table.text(0), "expiry": label} for label in across]
    else:
        # The corner's own words are kept, since they may give the times' unit.
        times = table.header[0] if len(corner) == 1 and corner[0] in COLUMNS["expiry"] else "expiry"
        parts = [{times: table.text(0), name: label.partition(" (")[0]} for label in across]
    return stacked(table, [part | own for part, own in zip(parts, quotes.values(), strict=True)])


def quotes_by_label(table: Table, name: str) -> dict[str, Part]:
    """For each label of a grid, its column under this name; or its bids and asks, or mids and spreads."""
    word, bracket, unit = name.partition(" (")
    headers = {"": word, "mid": word, "bid": f"{word} bid", "ask": f"{word} ask", "spread": "spread"}
    found: dict[str, Part] = {}
    for column in range(1, len(table.header)):
        label, side = split_side(table.header[column])
        if label and headers[side] + bracket + unit in found.get(label, ()):
            raise table.error(f"{label!r} is there twice; remove one of the columns", column=column)
        if label:
            found.setdefault(label, {})[headers[side] + bracket + unit] = table.text(column)
    if len({frozenset(own) for own in found.values()}) > 1:
        raise table.error("some labels have bids, asks or spreads that others lack; give all the same columns")
    return found


def sides_of(table: Table) -> dict[str, dict[str, int]]:
    """For the calls and for the puts, the columns that both have, by meaning. Empty unless they hold quotes."""
    # pandas numbers a repeated name, as in `Bid.1`.
    keys = [header_key(re.sub(r"\.1$", "", name)) for name in table.header]
    titles = [key.removesuffix("s") for key in keys if key in ("call", "calls", "put", "puts")]
    left, right = ("put", "call") if titles[:1] == ["put"] else ("call", "put")
    sides: dict[str, dict[str, int]] = {"call": {}, "put": {}}
    for column, key in enumerate(keys):
        marked = re.fullmatch(r"(?P<before>call|put)s?(?P<rest>.*)|(?P<start>.+?)(?P<after>call|put)s?", key)
        if marked and key not in KNOWN_KEYS:
            side = marked["before"] or marked["after"]
            # A bare `Calls` heads their prices, unless it is only the title of their bids and asks.
            key = marked["rest"] or marked["start"] or ("price" if len(set(keys)) == len(keys) else "")
        elif keys.count(key) == 2:
            side = left if keys.index(key) == column else right
        else:
            continue
        for meaning in _OF_ONE_SIDE:
            if key in COLUMNS[meaning]:
                sides[side].setdefault(meaning, column)
    shared = [meaning for meaning in _OF_ONE_SIDE if all(meaning in own for own in sides.values())]
    if not set(shared) & set(QUOTE_COLUMNS):
        return {}
    return {side: {meaning: own[meaning] for meaning in shared} for side, own in sides.items()}


def from_side_by_side(table: Table) -> Table:
    shared: Part = {}
    for column, key in enumerate(table.keys):
        if any(key in COLUMNS[meaning] for meaning in _OF_BOTH_SIDES):
            first = table.keys.index(key)
            if not table.text(first).equals(table.text(column)):
                raise table.error("the calls and the puts on one line must have the same terms", column=column)
            shared[table.header[first]] = table.frame.to_series(first)
    sides = sides_of(table)
    headers = {
        meaning: COLUMNS[meaning][0] + (" (%)" if "%" in table.header[column] else "")
        for meaning, column in sides["call"].items()
    }
    parts = [
        {**shared, **{headers[meaning]: table.text(column) for meaning, column in own.items()}, "type": side}
        for side, own in sides.items()
    ]
    return stacked(table, parts)


def stacked(table: Table, parts: list[Part]) -> Table:
    """The parts' rows interleaved, so that quotes keep the file's order."""
    order = np.arange(len(parts) * len(table)).reshape(len(parts), -1).T.ravel()

    def whole_column(name: str) -> pl.Series:
        pieces = [part[name] for part in parts]
        filled = [pl.repeat(piece, len(table), eager=True) if isinstance(piece, str) else piece for piece in pieces]
        return pl.concat([piece.alias("cell") for piece in filled])[order]

    sources = {name: [piece.name for part in parts if not isinstance(piece := part[name], str)] for name in parts[0]}
    columns = {name: whole_column(name) for name in parts[0]}
    return table.with_columns(columns, np.repeat(table.lines, len(parts)), sources)
