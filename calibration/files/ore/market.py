"""A market file's entries: a date, a key and a value on each line."""

import dataclasses
import datetime
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.files.options import QuoteOptions
from jaxpricer import Model
from jaxpricer.core import FilePath, InputError, unknown
from jaxpricer.files.tables import Reading, Table, as_plain_text, describe_lines, header_key
from jaxpricer.market import dates

TENOR = r"(?:\d+[DWMYdwmy])+|\d{4}-?\d\d-?\d\d"
"""Or a date, which a key may have in its place."""
INDEX = rf"(?:/(?P<index>(?!(?:{TENOR})/)[^/]+))?"
"""The name of a rate's index, which may follow the currency."""
_LINE = re.compile(r"\s*(?P<date>\d[\d/.:-]{4,9})[\s,;]+(?P<key>[A-Z_]+/[^\s,;]+)[\s,;]+(?P<value>[^\s;]+?)[\s,;]*")
_UNNAMED = "unnamed"
_SPOT_NOTICE = 0.002


class Entry(NamedTuple):
    line: int
    key: str
    value: float
    terms: Mapping[str, str | None]
    """The parts of its key, by the pattern that it was found with."""

    def term(self, name: str) -> str:
        return self.terms.get(name) or ""


@dataclasses.dataclass
class MarketFile:
    path: str
    entries: list[Entry]
    """Those of the valuation date."""
    model: Model
    options: QuoteOptions
    notices: list[str]

    def error(self, message: str, entry: Entry | None = None) -> InputError:
        return InputError(f"{self.path}{'' if entry is None else f', line {entry.line}'}: {message}")

    def matching(self, *patterns: re.Pattern[str]) -> list[Entry]:
        return [
            entry._replace(terms=found.groupdict())
            for entry in self.entries
            for pattern in patterns
            if (found := pattern.fullmatch(entry.key))
        ]

    def without_repeats(self, entries: list[Entry]) -> list[Entry]:
        first: dict[str, Entry] = {}
        left_out = []
        for entry in entries:
            earlier = first.setdefault(entry.key, entry)
            if earlier.value == entry.value or earlier is entry:
                continue
            if not self.options.keep_first:
                raise self.error(
                    f"{entry.key} is {entry.value!r} here, but {earlier.value!r} on line {earlier.line}; remove the "
                    "one that is wrong, or give --keep-first",
                    entry,
                )
            left_out.append(entry.line)
        if left_out:
            self.notices.append(f"dropped {describe_lines(left_out)}: an earlier line has the same key")
        return list(first.values())

    def of_one_index(self, entries: list[Entry], what: str) -> list[Entry]:
        """Those of the only index that their keys name, or of the one that was asked for."""
        families = grouped(entries, lambda entry: entry.term("index") or _UNNAMED)
        wanted = set(map(header_key, self.options.rate_index))
        chosen = [name for name in families if header_key(name) in wanted]
        chosen = chosen or [name for name in families if any(part in header_key(name) for part in wanted)]
        if len(families) == 1:
            chosen = list(families)
        if len(chosen) != 1:
            listed = " and ".join(f"{name} (from line {own[0].line})" for name, own in families.items())
            raise self.error(f"has {what} on the indices {listed}; choose one with --rate-index")
        if chosen != [_UNNAMED] or len(families) > 1:
            self.notices.append(f"the {what} are those on the index {chosen[0]}")
        return families[chosen[0]]

    def check_spot(self, pair: str) -> None:
        spots = [entry for entry in self.entries if entry.key == f"FX/RATE/{pair}"]
        spots = spots[:1] if self.options.keep_first else spots
        spot = float(self.model.spot_or_one)
        values = {entry.value for entry in spots}
        if len(values) > 1 or any(abs(value / spot - 1) > _SPOT_NOTICE for value in values):
            listed = " and ".join(f"{entry.value!r} on line {entry.line}" for entry in spots)
            self.notices.append(f"{spots[0].key} is {listed}; the model's spot, {spot:g}, is used")

    def table(self, columns: Mapping[str, pl.Series], lines: Iterable[int], used: int, underlying: str) -> Table:
        notices = (f"{used} of the market file's {len(self.entries)} entries are read, for {underlying}", *self.notices)
        empty = Table(self.path, pl.DataFrame(), [], np.zeros(0, int), self.entries[0].line, Reading(decimal="."))
        return dataclasses.replace(empty, notices=notices).with_columns(dict(columns), np.array(list(lines)))


def grouped(entries: list[Entry], name_of: Callable[[Entry], str]) -> dict[str, list[Entry]]:
    groups: dict[str, list[Entry]] = {}
    for entry in entries:
        groups.setdefault(name_of(entry), []).append(entry)
    return groups


def percentages(values: Iterable[float | None]) -> pl.Series:
    """ORE's rates and volatilities are decimals by definition, so that no size of them leaves a doubt."""
    return pl.Series([None if value is None else f"{100 * value!r}%" for value in values], dtype=pl.String)


def read_market(
    path: FilePath, data: bytes, reading: Reading, model: Model, options: QuoteOptions
) -> MarketFile | None:
    """None if it is another kind of file."""
    text = as_plain_text(path, data, reading)
    if text is None:
        return None
    sample = _content(text[: 2**16])
    if not 2 * sum(bool(_LINE.fullmatch(line)) for _, line in sample) > len(sample):
        return None
    if options.columns:
        raise InputError(f"{path}: is a market file of keys and values, which has no columns for --column to name")
    by_day = _entries_by_day(str(path), text, reading.date_order or "dmy")
    today = model.valuation_date
    notices = []
    if today is None and len(by_day) == 1:
        (today,) = by_day
        notices.append(f"the file is of {today}, and the model has no valuation_date to check that against")
    if today not in by_day:
        days = sorted(by_day)
        raise InputError(
            f"{path}, line {by_day[days[0]][0].line}: holds the day{'s' * (len(days) > 1)} "
            f"{', '.join(map(str, days[:8]))}, but the model's valuation_date is {today or 'not given'}; set "
            f"valuation_date = {days[-1]} in the model file, or use the market file of the model's day"
        )
    market = MarketFile(str(path), by_day[today], model, options, notices)
    for name in options.rate_index:
        if name.lower() != _UNNAMED and not any(header_key(name) in header_key(entry.key) for entry in market.entries):
            named = {entry.term("index") for entry in market.matching(re.compile(rf"\w+/\w+/\w{{3}}{INDEX}/\d.*"))}
            raise market.error(str(unknown("rate index", name, [*sorted(named - {""}), _UNNAMED])))
    return market


def _content(text: str) -> list[tuple[int, str]]:
    lines = enumerate(text.split("\n"), 1)
    return [(number, line) for number, line in lines if line.strip() and not line.lstrip().startswith("#")]


def _entries_by_day(path: str, text: str, date_order: str) -> dict[datetime.date, list[Entry]]:
    by_day: dict[datetime.date, list[Entry]] = {}
    days: dict[str, datetime.date | None] = {}
    for position, (number, line) in enumerate(_content(text)):
        found = _LINE.fullmatch(line)
        if found is None and position == 0:  # a header
            continue
        if found is not None and found["date"] not in days:
            days[found["date"]] = dates.parse_date(found["date"].replace(":", "-"), date_order)
        day = None if found is None else days[found["date"]]
        if found is None or day is None or not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", found["value"]):
            raise InputError(f"{path}, line {number}: {line[:80]!r} is not a date, a key and a number")
        by_day.setdefault(day, []).append(Entry(number, found["key"], float(found["value"]), {}))
    return by_day
