"""A market file's FX smiles, as an FX table; and its inflation caps, floors and swaps, as a long one."""

import re

import numpy as np
import polars as pl

from calibration.files.options import QuoteOptions
from calibration.files.ore.market import Entry, MarketFile, grouped, percentages
from calibration.files.pairs import ORE_SPOT_DELTA_UNTIL, Pair, with_market_conventions
from calibration.files.products import NORMAL_VOL
from calibration.files.reshaping import from_grid
from calibration.files.vocabulary import delta_of, fx_label
from jaxpricer.core import unknown
from jaxpricer.files.tables import Table, describe_lines

_FX_VOL = re.compile(r"FX_OPTION/RATE_LNVOL/(?P<name>\w+/\w+)/(?P<tenor>[^/]+)/(?P<label>[^/]+)")
_CAP = re.compile(
    r"(?P<family>ZC|YY)_INFLATIONCAPFLOOR/(?P<unit>PRICE|RATE_NVOL)/(?P<name>[^/]+)/(?P<tenor>[^/]+)/"
    r"(?P<side>[CF])/(?P<strike>[^/]+)"
)
_SWAP = re.compile(r"(?P<family>ZC|YY)_INFLATIONSWAP/RATE/(?P<name>[^/]+)/(?P<tenor>[^/]+)")
_FAMILIES = {"ZC": "zc", "YY": "yoy"}
# Each kind has its usual unit, and the other only if its sizes rule that out.
_LEAST_ZERO_COUPON_IN_BP = 2.0
_MOST_YEAR_ON_YEAR_PER_UNIT = 0.2


def by_name(market: MarketFile) -> dict[str, list[Entry]]:
    return grouped(market.matching(_FX_VOL, _CAP), lambda entry: entry.term("name"))


def index_options(market: MarketFile, rate_names: list[str]) -> tuple[Table, QuoteOptions]:
    name = _underlying(market, rate_names)
    entries = by_name(market)[name]
    if entries[0].term("label"):
        market.check_spot(name)
        options = with_market_conventions(market.options, Pair(*name.split("/")), ORE_SPOT_DELTA_UNTIL)
        return _fx_table(market, market.without_repeats(entries), name), options
    if market.options.types is not None:
        entries = [entry for entry in entries if _FAMILIES[entry.term("family")] == market.options.types] or entries
    entries = entries + [entry for entry in market.matching(_SWAP) if entry.term("name") == name]
    return _inflation_table(
        market, market.without_repeats(sorted(entries, key=lambda entry: entry.line)), name
    ), market.options


def _underlying(market: MarketFile, rate_names: list[str]) -> str:
    names = sorted(by_name(market))
    wanted = market.options.underlying
    if not names:
        kinds = sorted({"/".join(entry.key.split("/")[:2]) for entry in market.entries})
        raise market.error(f"is a market file with no FX volatilities or inflation caps, but only {kinds[:12]}")
    if wanted is None:
        if len(names) > 1:
            raise market.error(f"has quotes on {', '.join(names)}; choose one with --underlying")
        return names[0]
    for name in names:
        if name.replace("/", "").lower() == wanted.replace("/", "").lower():
            return name
    raise market.error(str(unknown("underlying", wanted, names + rate_names)))


def _fx_table(market: MarketFile, entries: list[Entry], name: str) -> Table:
    """A row for each tenor, at the line of its first entry. Without spreads, the labels are deltas or strikes."""
    has_spreads = any(fx_label(entry.term("label")) and delta_of(entry.term("label")) is None for entry in entries)
    if has_spreads and (others := [entry.line for entry in entries if not fx_label(entry.term("label"))]):
        market.notices.append(f"dropped {describe_lines(others)}: the risk reversals and butterflies give the smile")
        entries = [entry for entry in entries if entry.line not in others]
    tenors = grouped(entries, lambda entry: entry.term("tenor"))
    columns = {"tenor": pl.Series(list(tenors))}
    for label, own in grouped(entries, lambda entry: entry.term("label")).items():
        columns[label] = percentages(map({entry.term("tenor"): entry.value for entry in own}.get, tenors))
    table = market.table(columns, [own[0].line for own in tenors.values()], len(entries), name)
    return table if has_spreads else from_grid(table, market.options.axis)


def _price_units(market: MarketFile, entries: list[Entry]) -> dict[str, float]:
    units = {}
    prices = grouped([entry for entry in entries if entry.term("unit") == "PRICE"], lambda entry: entry.term("family"))
    for family, own in prices.items():
        values = [entry.value for entry in own]
        is_in_bp = (
            np.median(values) > _LEAST_ZERO_COUPON_IN_BP
            if family == "ZC"
            else max(values) > _MOST_YEAR_ON_YEAR_PER_UNIT
        )
        units[family] = 1e-4 if is_in_bp else 1.0
        unit = "as bp of notional" if is_in_bp else "for a unit of notional"
        market.notices.append(f"{_FAMILIES[family]} prices near {np.median(values):.3g} are read {unit}")
    return units


def _inflation_table(market: MarketFile, entries: list[Entry], name: str) -> Table:
    units = _price_units(market, entries)
    rows: list[tuple[str, str, str, float, str | None]] = []
    for entry in entries:
        family = _FAMILIES[entry.term("family")]
        if not entry.term("side"):
            rows.append((f"{family}_swap", entry.term("tenor"), repr(entry.value), np.nan, None))
            continue
        is_vol = entry.term("unit") == "RATE_NVOL"
        if is_vol and family == "zc":
            raise market.error("zero-coupon caps are read only as prices; --types yoy reads the others", entry)
        value = entry.value if is_vol else entry.value * units[entry.term("family")]
        kind = f"{family}_{'cap' if entry.term('side') == 'C' else 'floor'}"
        rows.append((kind, entry.term("tenor"), entry.term("strike"), value, "yes" if is_vol else None))
    if vols := [entry.line for entry in entries if entry.term("unit") == "RATE_NVOL"]:
        market.notices.append(f"{describe_lines(vols)}: normal volatilities are turned into prices on the curves")
    schema = {"type": pl.String, "tenor": pl.String, "strike": pl.String, "price": pl.Float64, NORMAL_VOL: pl.String}
    frame = pl.DataFrame(rows, schema=schema, orient="row")
    return market.table(frame.to_dict(), [entry.line for entry in entries], len(entries), name)
