"""A market file's overnight swaps, FX forwards and cross-currency basis swaps, as a table of curves."""

import re

import polars as pl

from calibration.files.ore.market import INDEX, TENOR, Entry, MarketFile, grouped, percentages
from calibration.files.pairs import Pair
from jaxpricer.core import unknown
from jaxpricer.files.tables import Table, describe_lines

_OVERNIGHT_SWAP = re.compile(rf"IR_SWAP/RATE/(?P<name>\w{{3}}){INDEX}/\dD/1D/(?P<expiry>{TENOR})")
_FORWARD = re.compile(rf"FXFWD/(?P<kind>RATE|PRICE)/(?P<name>\w{{3}}/\w{{3}})/(?P<expiry>{TENOR}|ON|TN|SN)")
_BASIS_SWAP = re.compile(
    rf"CC_BASIS_SWAP/BASIS_SPREAD/(?P<flat>\w{{3}})/(?P<flat_period>\w+)/(?P<name>\w{{3}})/(?P<period>\w+){INDEX}/"
    rf"(?P<expiry>{TENOR})"
)


def curve_quotes(market: MarketFile) -> Table:
    swaps = grouped(market.matching(_OVERNIGHT_SWAP), lambda entry: entry.term("name"))
    underlying = market.options.underlying
    if underlying is None and len(swaps) != 1:
        currencies = ", ".join(sorted(swaps)) or "no currency"
        raise market.error(f"has overnight swaps in {currencies}; give a pair or a currency as --underlying")
    name = (underlying or next(iter(swaps))).upper()
    pair = Pair.named(name)
    currencies_of = {"ois_rate": pair.domestic, "foreign_ois_rate": pair.foreign} if pair else {"ois_rate": name[:3]}
    if currencies_of["ois_rate"] not in swaps:
        raise market.error(str(unknown("currency of overnight swaps", currencies_of["ois_rate"], sorted(swaps))))
    quotes = {
        header: market.of_one_index(swaps[currency], f"{currency} overnight swaps")
        for header, currency in currencies_of.items()
        if currency in swaps
    }
    if pair:
        market.without_repeats([entry for entry in market.entries if entry.key == f"FX/RATE/{pair}"])
        market.check_spot(str(pair))
        quotes |= _forwards(market, pair) | _basis_swaps(market, pair)
    rows = [(header, entry) for header, entries in quotes.items() for entry in market.without_repeats(entries)]
    columns = {"expiry": pl.Series([entry.term("expiry") for _, entry in rows])}
    for header in quotes:
        values = [entry.value if own == header else None for own, entry in rows]
        columns[header] = pl.Series(values, dtype=pl.Float64) if header.startswith("fx") else percentages(values)
    return market.table(columns, [entry.line for _, entry in rows], len(rows), str(pair or name))


def _forwards(market: MarketFile, pair: Pair) -> dict[str, list[Entry]]:
    by_name = grouped(market.matching(_FORWARD), lambda entry: entry.term("name"))
    if str(pair) not in by_name and (inverse := str(Pair(pair.domestic, pair.foreign))) in by_name:
        raise market.error(f"the forwards are of {inverse}, not {pair}; model that pair", by_name[inverse][0])
    return grouped(
        by_name.get(str(pair), []), lambda entry: "fx_points" if entry.term("kind") == "RATE" else "fx_forward"
    )


def _basis_swaps(market: MarketFile, pair: Pair) -> dict[str, list[Entry]]:
    """The key names the leg without the spread first."""
    swaps = [entry for entry in market.matching(_BASIS_SWAP) if {entry.term("flat"), entry.term("name")} == set(pair)]
    overnight = [entry for entry in swaps if entry.term("flat_period") == entry.term("period") == "1D"]
    if others := [entry.line for entry in swaps if entry not in overnight]:
        market.notices.append(f"dropped {describe_lines(others)}: only basis swaps of two overnight rates are read")
    if not overnight:
        return {}
    overnight = market.of_one_index(overnight, "basis swaps")
    sides = {pair.domestic: "domestic", pair.foreign: "foreign"}
    return grouped(overnight, lambda entry: f"{sides[entry.term('name')]}_basis_spread")
