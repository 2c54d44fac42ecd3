"""The shapes in which quotes come, each brought to one: a long table with a row for each quote."""

import dataclasses
import re
from typing import Any

import numpy as np
import polars as pl

from jaxpricer import extension as ext

_VOLS = "vol volatility impliedvol impliedvolatility iv ivol implvol impvol marketvol blackvol sigma"
COLUMNS = {
    **{name: ext.SYNONYMS[name] for name in ("expiry", "strike", "type", "start", "period")},
    "moneyness": "moneyness forwardmoneyness fwdmoneyness spotmoneyness logmoneyness logstrike kf ks".split(),
    "delta": ["delta"],
    "vol": [*_VOLS.split(), "midvol", "volmid", "midiv", "ivmid"],
    "bid_vol": "bidvol volbid bidiv ivbid bidvolatility bidimpliedvol".split(),
    "ask_vol": "askvol volask askiv ivask askvolatility askimpliedvol offervol".split(),
    "bid": "bid bidprice bestbid".split(),
    "ask": "ask offer askprice offerprice bestask bestoffer".split(),
    "price": "marketprice price mid midprice premium mark settlement settle value".split(),
    "last": "last lastprice lastsale close".split(),
    "forward": "forward fwd forwardprice fwdprice".split(),
    "weight": "weight weights".split(),
}
_SIDED = ("bid", "ask", "bid_vol", "ask_vol", "price", "last", "vol")
_KNOWN = {name for names in COLUMNS.values() for name in names}
_ATM = re.compile(r"atm[fs]?(vol|volatility)?|dns|dn")
_FX = r"rr|riskreversal|bf|fly|butterfly|str|strangle|ms"
_SPREAD = re.compile(rf"(\d\d?)(?:d|delta)?({_FX})|({_FX})(\d\d?)(?:d|delta)?")
_DELTA = re.compile(r"(\d\d?)(?:d|delta)?(c|p|call|put)|(c|p|call|put)(\d\d?)(?:d|delta)?")
_AXIS = re.compile(r"[+-]?[\d.,' ]+%?|\d+(\.\d+)? ?[dwmy][a-z]*|.*\d[-/. ].*\d\d.*")


def _without_side(name: str) -> tuple[str, str]:
    """`25drr` and `bid`, from `25drrbid`."""
    side = re.search(r"bid$|ask$|offer$|mid$|$", name)
    assert side is not None
    return name[: side.start()], side[0]


def _is_label(cell: str) -> bool:
    name = _without_side(ext.key(cell))[0]
    return any(pattern.fullmatch(name) for pattern in (_ATM, _SPREAD, _DELTA))


def score(row: list[str]) -> int:
    """How much a row looks like a header: by its names, or else as the top of a grid."""
    cells = [cell.strip() for cell in row]
    named = sum(
        re.sub(r"^(call|put)s?(?=.)", "", ext.key(c)) in _KNOWN or ext.key(c) in _KNOWN or _is_label(c) for c in cells
    )
    if named >= 2 and not _is_grid(cells):
        return 2 + named
    return min(sum(map(bool, cells[1:])), 2) if _is_grid(cells) else 0  # a title's one number is no grid


def _is_grid(header: list[str]) -> bool:
    cells = [cell for cell in header[1:] if cell]
    along = [
        _AXIS.fullmatch(cell.lower()) or _DELTA.fullmatch(ext.key(cell)) or _ATM.fullmatch(ext.key(cell))
        for cell in cells
    ]
    return bool(cells) and all(along)


def delta_of(label: str) -> float | None:
    """0.25 for `25D Call`, -0.1 for `10P`, and 0 for the money."""
    if found := _DELTA.fullmatch(ext.key(label)):
        return int(found[1] or found[4]) / (100 if (found[2] or found[3])[0] == "c" else -100)
    return 0.0 if _ATM.fullmatch(ext.key(label)) else None


def fx_columns(table: ext.Table) -> tuple[ext.Table, dict[tuple[str, float], dict[str, int]]]:
    """The ATM, risk reversal and butterfly columns of an FX table, by side. A second header row may name the sides."""
    below = [ext.key(table.text(n)[0]) if len(table) else "" for n in range(len(table.header))]
    has_sides = any(below) and set(below[1:]) <= {"bid", "ask", "offer", "mid", ""}
    found: dict[tuple[str, float], dict[str, int]] = {}
    name = ""
    for column, cell in enumerate(table.header):
        name, side = _without_side(ext.key(cell)) if cell or not has_sides else (name, "")
        if spread := _SPREAD.fullmatch(name):
            what = "rr" if (spread[2] or spread[3]).startswith("r") else "bf", int(spread[1] or spread[4]) / 100
        elif _ATM.fullmatch(name):
            what = "atm", 0.0
        else:
            continue
        side = ((below[column] if has_sides else "") or side or "mid").replace("offer", "ask")
        if side in found.setdefault(what, {}):
            raise table.error("the column is there twice", column=column)
        found[what][side] = column
    if len(found) < 2:
        return table, {}
    return table.take(np.arange(int(has_sides), len(table))), found


def lengthen(table: ext.Table, axis: str | None) -> ext.Table:
    """A grid, or a chain with calls beside puts, as a long table. Any other table is returned as it is."""
    if _is_grid(table.header):
        return _from_grid(table, axis)
    keys, strike = [ext.key(name) for name in table.header], table.find(COLUMNS["strike"])
    sides: dict[str, dict[str, int]] = {"call": {}, "put": {}}
    for column, name in enumerate(keys):
        marked = re.fullmatch(r"(call|put)s?(.*)|(.+?)(call|put)s?", name)
        if marked and name not in _KNOWN:
            side, name = marked[1] or marked[4], marked[2] or marked[3] or ("price" if keys.count("bid") < 2 else "")
        elif strike is not None and keys.count(name) == 2:
            before = keys[:strike]
            side = "call" if (column < strike) != ("puts" in before or "put" in before) else "put"
        else:
            continue
        sides[side] |= {
            standard: column for standard in _SIDED if name in COLUMNS[standard] and standard not in sides[side]
        }
    names = [name for name in _SIDED if all(name in found for found in sides.values())]
    if not names:
        return table
    shared = [n for name in ("expiry", "strike", "forward", "weight") if (n := table.find(COLUMNS[name])) is not None]
    parts = [
        {table.header[n]: table.text(n) for n in shared}
        | {name + " (%)" * ("%" in table.header[found[name]]): table.text(found[name]) for name in names}
        | {"type": side}
        for side, found in sides.items()
    ]
    return _stacked(table, parts)


def _from_grid(table: ext.Table, axis: str | None) -> ext.Table:
    labels = [n for n in range(1, len(table.header)) if table.header[n]]
    corner = [ext.key(part) for part in re.split(r"[/\\|]", table.header[0])]
    across = [table.header[n] for n in labels]
    are_times = all(
        re.search(r"[a-zA-Z]|\d[-/]|\..*\.\d{4}|^20\d{6}$", cell) and delta_of(cell) is None for cell in across
    )
    other = [name for name in ("strike", "moneyness", "delta") if set(corner) & set(COLUMNS[name])]
    times_down = not are_times and not (other and corner[0] in COLUMNS[other[0]])
    cells = across if times_down else table.text(0).to_list()
    name = "delta" if all(delta_of(cell) is not None for cell in cells) else axis or next(iter(other), "strike")
    name = "moneyness" if name == "strike" and not axis and any("%" in cell for cell in cells) else name
    down, along = (
        (table.header[0] if corner[0] in COLUMNS["expiry"] and len(corner) == 1 else "expiry", name)
        if times_down
        else (name, "expiry")
    )
    return _stacked(table, [{down: table.text(0), along: table.header[n], "vol": table.text(n)} for n in labels])


def _stacked(table: ext.Table, parts: list[dict[str, Any]]) -> ext.Table:
    """The parts' rows interleaved, so that quotes keep the file's order."""
    order = np.arange(len(parts) * len(table)).reshape(len(parts), -1).T.ravel()
    frames = [
        pl.DataFrame({name: [v] * len(table) if isinstance(v, str) else v for name, v in part.items()})
        for part in parts
    ]
    frame = pl.concat([frame.rename(dict(zip(frame.columns, frames[0].columns, strict=True))) for frame in frames])[
        order
    ]
    return dataclasses.replace(table, frame=frame, header=frame.columns, lines=np.repeat(table.lines, len(parts)))
