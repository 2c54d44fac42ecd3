"""A market file's swaptions and caps, as a long table."""

import dataclasses
import re

import polars as pl

from calibration.files.options import QuoteOptions
from calibration.files.ore.market import INDEX, TENOR, Entry, MarketFile, grouped, percentages
from calibration.files.pairs import Pair
from jaxpricer.core import unknown
from jaxpricer.files.tables import Table, describe_lines
from jaxpricer.market import dates

_NUMBER = r"[-+]?[\d.]+(?:[eE][-+]?\d+)?"
_KIND = r"(?P<kind>RATE_NVOL|RATE_LNVOL|RATE_SLNVOL|PRICE)/(?P<name>\w{3})"
_SWAPTION = re.compile(
    rf"SWAPTION/{_KIND}{INDEX}/(?P<expiry>{TENOR})/(?P<tenor>{TENOR})/(?:ATM|Smile/(?P<offset>{_NUMBER}))"
    r"(?:/(?P<side>[PR]))?"
)
_CAP = re.compile(
    rf"CAPFLOOR/{_KIND}{INDEX}/(?P<expiry>{TENOR})/(?P<period>{TENOR})/(?P<is_atm>[01])/(?P<is_relative>[01])/"
    rf"(?P<strike>{_NUMBER})(?:/(?P<side>[CF]))?"
)
_SHIFT = re.compile(rf"(?P<product>SWAPTION|CAPFLOOR)/SHIFT/(?P<name>\w{{3}}){INDEX}/(?P<tenor>{TENOR})")
_HEADERS = {"RATE_NVOL": "normal_vol", "RATE_SLNVOL": "shifted_vol", "RATE_LNVOL": "black_vol", "PRICE": "price"}
"""In the order in which they are preferred."""
_TYPES = {"P": "payer_swaption", "R": "receiver_swaption", "C": "rate_cap", "F": "rate_floor"}


def by_name(market: MarketFile) -> dict[str, list[Entry]]:
    """A currency's swaptions go by its code, and its caps as `EUR caps`."""
    entries = market.matching(_SWAPTION, _CAP)
    return grouped(entries, lambda entry: entry.term("name") + (" caps" if entry.term("period") else ""))


def rate_options(market: MarketFile) -> tuple[Table, QuoteOptions]:
    name = _underlying(market)
    entries = by_name(market)[name]
    are_caps = name.endswith("caps")
    if are_caps:
        entries = _on_term_rates(market, entries)
    entries = market.without_repeats(market.of_one_index(entries, name if are_caps else f"{name} swaptions"))
    kinds = grouped(entries, lambda entry: entry.term("kind"))
    kind = _kind(list(kinds), market.options)
    entries = kinds[kind]
    columns = _cap_terms(entries) if are_caps else _swaption_terms(entries)
    values = [entry.value for entry in entries] if are_caps or kind == "PRICE" else _with_atm_added(market, entries)
    columns[_HEADERS[kind]] = pl.Series(values) if kind == "PRICE" else percentages(values)
    if kind == "RATE_SLNVOL" and market.options.shift is None:
        columns["shift"] = pl.Series(_shifts(market, entries))
    options = market.options
    if are_caps and kind == "PRICE" and options.first_caplet is None:
        options = dataclasses.replace(options, first_caplet=False)
    return market.table(columns, [entry.line for entry in entries], len(entries), name), options


def _underlying(market: MarketFile) -> str:
    names = list(by_name(market))
    wanted = market.options.underlying
    if wanted is None and len(names) != 1:
        raise market.error(f"has rate options on {', '.join(names) or 'nothing'}; choose with --underlying")
    if pair := Pair.named(wanted):
        wanted = getattr(pair, market.options.side or "domestic")
    name = next((name for name in names if wanted is None or name.lower() == wanted.lower()), None)
    if name is None:
        raise market.error(f"has no swaptions or caps of that name: {unknown('underlying', wanted, names)}")
    return name


def _on_term_rates(market: MarketFile, caps: list[Entry]) -> list[Entry]:
    reason = "caps on an overnight rate, which compounds until it is paid, are not read"
    overnight = [entry.line for entry in caps if entry.term("period").upper() == "1D"]
    if len(overnight) == len(caps):
        raise market.error(f"{reason}; fit the swaptions, with --underlying {caps[0].term('name')}", caps[0])
    if overnight:
        market.notices.append(f"dropped {describe_lines(overnight)}: {reason}")
    return [entry for entry in caps if entry.line not in overnight]


def _kind(present: list[str], options: QuoteOptions) -> str:
    order = list(_HEADERS)
    if options.quoted == "price":
        order = order[::-1]
    elif options.vol_type == "black":
        order = order[1:] + order[:1]
    return next(kind for kind in order if kind in present)


def _terms(entries: list[Entry], *names: str) -> dict[str, pl.Series]:
    return {name: pl.Series([entry.term(name) for entry in entries]) for name in names}


def _swaption_terms(entries: list[Entry]) -> dict[str, pl.Series]:
    columns = _terms(entries, "expiry", "tenor")
    columns["type"] = pl.Series([_TYPES[entry.term("side") or "P"] for entry in entries])
    if any(entry.term("offset") for entry in entries):
        columns["offset"] = percentages(float(entry.term("offset") or 0) for entry in entries)
    return columns


def _cap_terms(entries: list[Entry]) -> dict[str, pl.Series]:
    columns = _terms(entries, "expiry", "period")
    columns["type"] = pl.Series([_TYPES[entry.term("side") or "C"] for entry in entries])
    strikes: list[float | None] = []
    offsets: list[float | None] = []
    for entry in entries:
        is_fixed = entry.term("is_atm") == entry.term("is_relative") == "0"
        strikes.append(float(entry.term("strike")) if is_fixed else None)
        offsets.append(None if is_fixed or entry.term("is_atm") == "1" else float(entry.term("strike")))
    columns["strike"] = percentages(strikes)
    if any(offsets):
        columns["offset"] = percentages(offsets)
    return columns


def _with_atm_added(market: MarketFile, swaptions: list[Entry]) -> list[float]:
    """A `Smile` entry is a spread over the volatility at the money."""

    def place(entry: Entry) -> tuple[str, str]:
        return entry.term("expiry"), entry.term("tenor")

    at_the_money = {place(entry): entry.value for entry in swaptions if not entry.term("offset")}
    for entry in swaptions:
        if place(entry) not in at_the_money:
            raise market.error("a smile is a spread over the ATM volatility, which is missing for its terms", entry)
    return [entry.value + (at_the_money[place(entry)] if entry.term("offset") else 0) for entry in swaptions]


def _shifts(market: MarketFile, entries: list[Entry]) -> list[float]:
    """By the swap's tenor, or the cap's period."""
    first = entries[0]
    own = [
        shift
        for shift in market.matching(_SHIFT)
        if first.key.startswith(shift.term("product")) and shift.term("name") == first.term("name")
    ]
    own = [shift for shift in own if shift.term("index") == first.term("index")] or own
    by_years = {dates.parse_tenor(shift.term("tenor")): shift.value for shift in market.without_repeats(own)}
    shifts = []
    for entry in entries:
        tenor = entry.term("tenor") or entry.term("period")
        if dates.parse_tenor(tenor) not in by_years:
            raise market.error(f"the volatility is shifted, but there is no SHIFT for {tenor}; give --shift", entry)
        shifts.append(by_years[dates.parse_tenor(tenor)])
    return shifts
