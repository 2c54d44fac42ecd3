"""The words that head the columns of quote files."""

import functools
import re
from typing import NamedTuple

from jaxpricer.files import SYNONYMS
from jaxpricer.files.tables import header_key
from jaxpricer.market.settlement import CURRENCIES

YEARS = "texp t ttm timetomaturity timetoexpiry years expiryyears mty tau yearfraction yearfrac".split()
COLUMNS = {
    "expiry": list(dict.fromkeys([*SYNONYMS["expiry"], *YEARS, "maturitydt", "expirydt", "enddt"])),
    "strike": SYNONYMS["strike"],
    "type": SYNONYMS["type"],
    "start": SYNONYMS["start"],
    "period": ["period", "frequency", "freq", "indextenor"],
    "offset": "strikeoffset offset relativestrike strikespread".split(),
    "notional": ["notional"],
    "moneyness": "moneyness forwardmoneyness fwdmoneyness spotmoneyness logmoneyness logstrike kf ks".split(),
    "delta": ["delta"],
    "vol": (
        "volatility impliedvol impliedvolatility iv ivol implvol impvol marketvol blackvol sigma midvol volmid midiv "
        "ivmid markiv implvolatility lognormalvol"
    ).split(),
    "normal_vol": "normalvol normvol normalvolatility nvol bpvol volbp bacheliervol atmnormalvol".split(),
    "shifted_vol": "shiftedvol shiftedblackvol shiftedlognormalvol slnvol".split(),
    "shift": ["shift", "displacement"],
    "swap_tenor": SYNONYMS["tenor"][1:],
    "vol_or_volume": ["vol"],
    "bid_vol": "bidvol volbid bidiv ivbid bidvolatility bidimpliedvol volatilitybid".split(),
    "ask_vol": "askvol volask askiv ivask askvolatility askimpliedvol offervol volatilityask".split(),
    "bid": "bid bidprice bestbid pricebid".split(),
    "ask": "ask offer askprice offerprice bestask bestoffer priceask".split(),
    "price": "marketprice price mid midprice premium mark markprice settlement settle value".split(),
    "last": "last lastprice lastsale close".split(),
    "spread": "spread bidaskspread bidofferspread".split(),
    "open_interest": "openinterest openint oi".split(),
    "volume": ["volume"],
    "forward": "forward fwd forwardprice fwdprice".split(),
    "underlying_price": "underlyingprice futuresprice futureprice underlyinglast".split(),
    "root": "root optionroot rootsymbol tradingclass".split(),
    "pair": "pair ccypair currencypair".split(),
    "weight": "weight weights".split(),
    "quote_date": "quotedate asofdate asof valuationdate datadate basedate curvedate".split(),
}
"""Header keys for each meaning, the best first."""
QUOTE_COLUMNS = ("bid", "ask", "bid_vol", "ask_vol", "price", "last", "vol", "vol_or_volume")
ATM_STRIKE_KEYS = ("atmstrike", "atmrate", "stk", "strike", "forward", "fwd")
"""Of the column that a grid of caps may have beside its strikes."""
SWAPTION_LABEL = r"(?i)^\s*\d+ ?[dwmy]\s*(\d+ ?y|(x|×|into)\s*\d+ ?[my])\s*$"
"""`1Yx5Y` or `6M10Y`; but `1Y6M` is one tenor."""
_SYMBOL_KEYS = {"symbol", "contract", "contractsymbol", "instrument", "instrumentname", "ticker"}
KNOWN_KEYS = {key for keys in COLUMNS.values() for key in keys} | _SYMBOL_KEYS

_ATM = re.compile(r"(?:vol)?(?:atm[fs]?|dns|dn)(?:vol|volatility)?")
_SPREAD_NAMES = {
    "risk_reversal": "rr|riskreversal",
    "butterfly": "bf|fly|butterfly",
    "market_strangle": "ms|m(?:ar)?ke?t(?:str|strangle|bf|fly|butterfly)|broker(?:bf|fly|strangle)",
    "smile_strangle": "ss|smile(?:str|strangle|bf|fly|butterfly)",
    "strangle": "str|strangle",
}
_DELTA = r"(\d\d?)(?:d|delta)?"
_SPREADS = {
    meaning: re.compile(rf"(?:vol)?(?:{_DELTA})?(?:{names})(?:{_DELTA})?(?:vol)?")
    for meaning, names in _SPREAD_NAMES.items()
}
_WING = re.compile(rf"(?:{_DELTA}(c|p|call|put)|(c|p|call|put){_DELTA})({'|'.join(CURRENCIES).lower()})?")
SIDES = {"bid": "bid", "ask": "ask", "offer": "ask", "mid": "mid", "spread": "spread"}
"""The words that may follow a quote's name, or stand under it in a second row."""
_AXIS_VALUE = re.compile(r"[+-]?[\d.,' ]+%?|\d+(\.\d+)? ?[dwmy][a-z]*|.*\d[-/. ].*\d\d.*")


class FxLabel(NamedTuple):
    meaning: str
    """"atm", or one of the spreads."""
    delta: float | None
    side: str
    """One of `SIDES`, or empty."""


def split_side(header: str) -> tuple[str, str]:
    """From `25D RR Bid`, the name and the side. The side is empty if there is none."""
    found = re.fullmatch(rf"(.+?)[\s_]+({'|'.join(SIDES)})(\s*[(\[].*)?", header, re.IGNORECASE)
    return (found[1] + (found[3] or ""), SIDES[found[2].lower()]) if found else (header, "")


@functools.lru_cache
def fx_label(header: str) -> FxLabel | None:
    """From `ATM`, `25D RR Bid`, `vol_bf` and the like."""
    name, side = re.fullmatch(rf"(.*?)({'|'.join(SIDES)}|)", header_key(header)).groups()  # type: ignore[union-attr]
    side = SIDES.get(side, "")
    if _ATM.fullmatch(name):
        return FxLabel("atm", 0.0, side)
    for meaning, pattern in _SPREADS.items():
        if found := pattern.fullmatch(name):
            if meaning in ("butterfly", "strangle") and re.search(r"[(\[]\s*(ms|market|broker)", header.lower()):
                meaning = "market_strangle"
            delta = found[1] or found[2]
            return FxLabel(meaning, int(delta) / 100 if delta else None, side)
    return None


def delta_of(label: str) -> float | None:
    """0.25 for `25D Call`, -0.1 for `10P`, and 0 for the money."""
    key = header_key(label)
    if found := _WING.fullmatch(key):
        size = int(found[1] or found[4]) / 100
        return size if (found[2] or found[3]).startswith("c") else -size
    return 0.0 if _ATM.fullmatch(key) else None


def currency_of_wing(label: str) -> str | None:
    """EUR for `25D Call EUR`."""
    found = _WING.fullmatch(header_key(split_side(label)[0]))
    return found[5].upper() if found and found[5] else None


def is_row_of_sides(row: list[str]) -> bool:
    """Whether it says `Bid`, `Ask` and so on under the names of a header, rather than being one."""
    first, *keys = map(header_key, row)
    sides = [key for key in keys if key]
    return first not in COLUMNS["strike"] and set(sides) <= SIDES.keys() and len(set(sides)) < len(sides)


def is_grid_header(header: list[str]) -> bool:
    """Whether all but its first cell are strikes, deltas, tenors or dates."""
    labels = [split_side(cell)[0].partition(" (")[0] for cell in header[1:] if cell]
    return bool(labels) and all(_AXIS_VALUE.fullmatch(label.lower()) or delta_of(label) is not None for label in labels)


def header_score(row: list[str]) -> int:
    """By its known names, or else as the top of a grid."""

    def is_known(cell: str) -> bool:
        key = header_key(cell)
        without_side = re.sub(r"^(call|put)s?(?=.)", "", key)
        return bool({key, without_side} & KNOWN_KEYS) or fx_label(cell) is not None or delta_of(cell) is not None

    cells = [cell.strip() for cell in row]
    if not cells or is_row_of_sides(cells) or re.match(SWAPTION_LABEL, cells[0]):
        return 0
    if is_grid_header(cells):
        if re.fullmatch(r"[\d.,]+", cells[0]):
            return 0  # as likely a row of data
        return min(sum(map(bool, cells[1:])), 2)  # a title's one number is no grid
    known = sum(map(is_known, cells))
    if known >= 2:
        return 2 + known
    others = [cell for cell in cells[1:] if header_key(cell) not in ATM_STRIKE_KEYS]
    return 2 if is_grid_header([cells[0], *others]) else 0
