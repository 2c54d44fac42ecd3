"""The swaptions, caps, overnight swaps and FX forwards of a market file of the Open Source Risk Engine."""

import re

import numpy as np
import polars as pl

from calibration.files.key_value import Entry, empty_table, percentages, with_spot_notice, without_repeats
from calibration.files.options import QuoteOptions
from jaxpricer import Model
from jaxpricer.core import InputError, unknown
from jaxpricer.files.tables import Table

_SWAPTION = re.compile(
    r"SWAPTION/RATE_(?P<kind>NVOL|LNVOL)/(?P<name>\w{3})(/[A-Z]\w*)?/(?P<expiry>\d\w+)/(?P<tenor>\d\w+)/ATM"
)
_CAP = re.compile(
    r"CAPFLOOR/RATE_(?P<kind>NVOL|LNVOL)/(?P<name>\w{3})/(?P<expiry>\d\w+)/(?P<period>\d+[MY])/0/0/(?P<strike>[-\d.e]+)"
)
_OVERNIGHT_SWAP = re.compile(r"IR_SWAP/RATE/(?P<name>\w{3})(/[A-Z]\w*)?/\dD/1D/(?P<expiry>\d\w+)")
_FORWARD = re.compile(r"FXFWD/RATE/(?P<name>\w{3}/\w{3})/(?P<expiry>\d\w+)")
_PAIR = re.compile(r"(?P<foreign>[A-Z]{3})/?(?P<domestic>[A-Z]{3})")


def _by_name(entries: list[Entry]) -> dict[str, list[Entry]]:
    """A currency's swaptions go by its code, and its caps as `EUR caps`."""
    found: dict[str, list[Entry]] = {}
    for entry in entries:
        for pattern, ending in ((_SWAPTION, ""), (_CAP, " caps")):
            if match := pattern.fullmatch(entry.key):
                found.setdefault(match["name"] + ending, []).append(entry)
    return found


def wants_rates(entries: list[Entry], options: QuoteOptions, has_others: bool) -> bool:
    names = {name.lower() for name in _by_name(entries)}
    return options.side is not None or (options.underlying or "").lower() in names or (bool(names) and not has_others)


def read_rate_options(path: str, entries: list[Entry], options: QuoteOptions) -> Table:
    by_name = _by_name(entries)
    wanted = options.underlying
    if wanted is None and len(by_name) != 1:
        raise InputError(f"{path}: has rate options on {', '.join(by_name) or 'nothing'}; choose with --underlying")
    if wanted is not None and (pair := _PAIR.fullmatch(wanted.upper())):
        wanted = pair[options.side or "domestic"]
    name = next((name for name in by_name if wanted is None or name.lower() == wanted.lower()), None)
    if name is None:
        raise InputError(f"{path}: {unknown('underlying', wanted, by_name)}")
    used = without_repeats(path, by_name[name])
    terms = {entry: match for entry in used if (match := _SWAPTION.fullmatch(entry.key) or _CAP.fullmatch(entry.key))}
    kinds = {match["kind"] for match in terms.values()}
    kind = "LNVOL" if kinds == {"LNVOL"} or (options.vol_type == "black" and "LNVOL" in kinds) else "NVOL"
    rows = [entry for entry in used if terms[entry]["kind"] == kind]
    names = [term for term in terms[rows[0]].groupdict() if term not in ("kind", "name")]
    columns = {term: pl.Series([terms[entry][term] for entry in rows]) for term in names}
    if "strike" in columns:
        columns["type"] = pl.Series(["rate_cap"] * len(rows))
    columns["normal_vol" if kind == "NVOL" else "black_vol"] = percentages([entry.value for entry in rows])
    lines = np.array([entry.line for entry in rows])
    return empty_table(path, len(rows), entries, name).with_columns(columns, lines)


def read_curve_quotes(path: str, entries: list[Entry], model: Model, underlying: str | None) -> Table:
    """As a table of curves. For a pair, both currencies' overnight swaps and its forward points."""
    swaps = [(match, entry) for entry in entries if (match := _OVERNIGHT_SWAP.fullmatch(entry.key))]
    currencies = sorted({match["name"] for match, _ in swaps})
    if underlying is None and len(currencies) != 1:
        raise InputError(
            f"{path}: has swaps in {', '.join(currencies) or 'no currency'}; give a pair or a currency as --underlying"
        )
    name = (underlying or currencies[0]).upper()
    pair = _PAIR.fullmatch(name)
    wanted = {pair["domestic"]: "ois_rate", pair["foreign"]: "foreign_ois_rate"} if pair else {name[:3]: "ois_rate"}
    if next(iter(wanted)) not in currencies:
        raise InputError(f"{path}: {unknown('currency of overnight swaps', next(iter(wanted)), currencies)}")
    rows = [(wanted[match["name"]], match["expiry"], entry) for match, entry in swaps if match["name"] in wanted]
    spots = []
    if pair:
        name = f"{pair['foreign']}/{pair['domestic']}"
        forwards = [(match, entry) for entry in entries if (match := _FORWARD.fullmatch(entry.key))]
        rows += [("fx_points", match["expiry"], entry) for match, entry in forwards if match["name"] == name]
        spots = without_repeats(path, [entry for entry in entries if entry.key == f"FX/RATE/{name}"])
    kept = set(without_repeats(path, [entry for *_, entry in rows]))
    rows = [row for row in rows if row[-1] in kept]
    columns = {"expiry": pl.Series([expiry for _, expiry, _ in rows])}
    for header in dict.fromkeys(header for header, *_ in rows):
        columns[header] = pl.Series(
            [entry.value if own == header else None for own, _, entry in rows], dtype=pl.Float64
        )
    table = with_spot_notice(empty_table(path, len(rows), entries, name), spots, model)
    return table.with_columns(columns, np.array([entry.line for *_, entry in rows]))
