"""The trades of a model of several assets. Those with one underlying and currency are read on that part of it."""

import functools
import re
from collections.abc import Mapping

import numpy as np

from jaxpricer.core.node import with_fields
from jaxpricer.files.tables import Table
from jaxpricer.files.trade_book import Fault, Trades
from jaxpricer.files.trade_columns import ASSET_SYNONYMS, SYNONYMS, trade_types
from jaxpricer.files.trade_reader import TradeReader
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products import Product
from jaxpricer.products.assets import OnAssets, Placement, PlacementError
from jaxpricer.products.dated.fixings import NO_HISTORY, Fixings, History


class _PartReader(TradeReader):
    def _refusal(self, cls: type[Product]) -> str | None:
        """Its rows' placement has been checked."""
        return None


def asset_trades(table: Table, model: CrossAsset, histories: Mapping[str, History]) -> Trades:
    """`histories` has the fixings of indices and of currencies' floating rates, by name."""
    type_column = table.require("type", SYNONYMS["type"])
    columns = {name: table.find(keys) for name, keys in ASSET_SYNONYMS.items()}
    types = trade_types(table, type_column)
    cells = [[""] * len(table) if column is None else table.text(column).to_list() for column in columns.values()]
    by_cells: dict[tuple[int, str, str, str], list[int]] = {}
    for row, key in enumerate(zip(types.tolist(), *cells, strict=True)):
        by_cells.setdefault(key, []).append(row)
    kinds = list(Product.by_trade_type.values())
    by_placement: dict[Placement, list[int]] = {}
    faults = []
    for (number, underlying, currency, weights), rows in by_cells.items():
        try:
            placement = Placement(currency=model.currency)  # whose reader names an unknown type
            if number >= 0:
                placement = _placement(model, underlying, currency, weights).in_full(model, kinds[number])
            by_placement.setdefault(placement, []).extend(rows)
        except PlacementError as error:
            if (column := columns[error.field]) is None:
                raise table.error(f"there is no column {error.field!r}, which {error.rule}", rows[0]) from None
            faults.append(Fault(np.array(rows), column, error.rule, is_unreadable=False))
    whole = Trades(table, [], faults, {}, {}, {}, is_on_one_index=False)
    for placement, rows in by_placement.items():
        own = _PartReader(
            table, _read_on(model, placement), True, _fixings(placement, histories), np.array(rows)
        ).read()
        whole.products.extend((rows, OnAssets.of(product, placement)) for rows, product in own.products)
        whole.faults.extend(own.faults)
        for name, term in own.terms.items():
            whole.terms[name] = term._replace(lists=term.lists | whole.terms.get(name, term).lists)
        for noted, more in (whole.blanks, own.blanks), (whole.unused, own.unused):
            noted.update({name: np.union1d(noted.get(name, found), found) for name, found in more.items()})
    return whole


def spelled_as(name: str, names: Mapping[str, object]) -> str:
    """A name in any case, as the model spells it."""
    return next((own for own in names if own.lower() == name.strip().lower()), name.strip())


def _placement(model: CrossAsset, underlying: str, currency: str, weights: str) -> Placement:
    names = tuple(spelled_as(name, {**model.indices, **model.rates}) for name in re.findall(r"[^\s,;|]+", underlying))
    entries = re.findall(r"[^\s;|]+", re.sub(r",\s", " ", weights).strip(" []"))
    try:
        numbers = tuple(float(each.rstrip("%").replace(",", ".")) / (100 if "%" in each else 1) for each in entries)
    except ValueError:
        numbers = (np.nan,)
    if not np.isfinite(numbers).all():
        raise PlacementError("weights", weights, "must be numbers, with spaces between")
    return Placement(names, spelled_as(currency, model.rates) or None, numbers)


def _read_on(model: CrossAsset, placement: Placement) -> Model:
    """That whose spot and conventions the terms refer to. Several indices have no conventions in common."""
    if not placement.underlying:
        return placement.model_in(model)
    own = model.hybrid(placement.underlying[0])
    if placement.weights == (1.0,):
        return own
    return with_fields(own, spot=placement.model_in(model).spot, conventions=None)


def _fixings(placement: Placement, histories: Mapping[str, History]) -> Fixings:
    """Of the worst of several indices, on the days on which all have one."""
    rates = histories.get(placement.currency or "", NO_HISTORY)
    own = [histories.get(name, NO_HISTORY) for name in placement.underlying]
    if not own:
        return Fixings(rates=rates)
    levels = [abs(weight) * each.at(own[0].times) for weight, each in zip(placement.weights, own, strict=True)]
    worst = functools.reduce(np.minimum, levels)
    return Fixings(History(own[0].times[~np.isnan(worst)], worst[~np.isnan(worst)]), rates)
