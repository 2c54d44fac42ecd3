"""The columns of a trades file: their names, and the types that its rows may have."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from jaxpricer.files.tables import Table, header_key
from jaxpricer.products import Product

SYNONYMS = {
    "type": "type optiontype putcall callput product tradetype producttype payoff cp cpflag right kind".split(),
    "strike": "strike strikeprice k strikerate exerciseprice".split(),
    "expiry": (
        "expiry maturity expiration expirydate expirationdate maturitydate tenor texp t ttm timetomaturity "
        "timetoexpiry expiryyears years term enddate exdate expdate dte daystoexpiry daystoexpiration days months"
    ).split(),
    "start": "start startdate effectivedate".split(),
    "tenor": "tenor swaptenor swapterm swaplength underlyingtenor".split(),
    "notional": "notional quantity qty nominal amount position".split(),
    "base": "base baseindex basecpi basefixing".split(),
}
"""Header keys for each term, the best first. Any other term goes by its own name."""

ASSET_SYNONYMS = {
    "underlying": "underlying underlyings underlier index asset".split(),
    "currency": "currency ccy paycurrency paymentcurrency settlementcurrency".split(),
    "weights": "weights weight".split(),
}
"""The same, for what places a trade in a model of several assets."""

_ID_KEYS = ("id", "tradeid", "trade", "name")
_SHORT_TYPES = {"c": "call", "p": "put", "calls": "call", "puts": "put"}


def synonyms_of(term: str) -> Sequence[str]:
    return SYNONYMS.get(term, [header_key(term)])


def header_score(row: list[str]) -> int:
    keys = {header_key(cell) for cell in row}
    return sum(not keys.isdisjoint(SYNONYMS[name]) for name in ("type", "strike", "expiry"))


def trade_types(table: Table, column: int, known: Sequence[str] | None = None) -> np.ndarray:
    """Each row's place among the `known` types, which are all products' unless given; or -1."""

    def squeezed(name: str) -> str:
        name = re.sub(r"[\s_-]", "", name.lower())
        return _SHORT_TYPES.get(name, name)

    places = {squeezed(name): place for place, name in enumerate(Product.by_trade_type if known is None else known)}
    text = table.text(column)
    if text.is_empty():
        return np.zeros(0, np.int16)
    by_cell = {cell: places.get(squeezed(cell), -1) for cell in text.unique()}
    return text.replace_strict(by_cell, return_dtype=pl.Int16).to_numpy()


def names_of_trades(table: Table) -> list[str]:
    """Their ids, if each has its own; or else their lines."""
    column = table.find(_ID_KEYS)
    if column is not None and table.text(column).is_unique().all() and (table.text(column) != "").all():
        return table.text(column).to_list()
    return [f"line {line}" for line in table.lines]
