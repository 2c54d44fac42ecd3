"""The trades file, and the table of fixings that goes with it."""

import dataclasses

import numpy as np

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.types import FilePath
from jaxpricer.files import series
from jaxpricer.files.asset_trades import asset_trades, spelled_as
from jaxpricer.files.tables import Reading, Table, read_table, without_margins
from jaxpricer.files.trade_book import Trades
from jaxpricer.files.trade_columns import SYNONYMS, header_score, trade_types
from jaxpricer.files.trade_reader import TradeReader
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products.dated.fixings import NO_FIXINGS, Fixings, History


def load_trades(
    path: FilePath, model: Model, reading: Reading, simulated: bool = False, fixings: FilePath | None = None
) -> Trades:
    table = only_trades(read_table(path, header_score, reading))
    return trades_from(table.require_whole_rows(), model, simulated, load_fixings(fixings, model, reading))


def only_trades(table: Table, at_top: bool = True, at_bottom: bool = True) -> Table:
    """Without units, totals and footers. A row of a known type is a trade, however it looks."""
    has_type = trade_types(table, table.require("type", SYNONYMS["type"])) >= 0
    return without_margins(table, has_type, at_top, at_bottom)


def trades_from(table: Table, model: Model, simulated: bool, fixings: Fixings = NO_FIXINGS) -> Trades:
    """`base` is filled in with the model's spot, so it stays put if the products are priced on a moved model."""
    if isinstance(model, CrossAsset):
        return asset_trades(table, model, fixings.by_name)
    return TradeReader(table, model, simulated, fixings).read()


def load_fixings(path: FilePath | None, model: Model, reading: Reading) -> Fixings:
    """From a table of dates or times, and of the index's `fixing`, the floating `rate`, or both."""
    if path is None:
        return NO_FIXINGS
    reading = dataclasses.replace(reading, sheet=None)
    if isinstance(model, CrossAsset):
        return _by_name(path, model, reading)
    histories = [_history(found, model) for found in series.read_fixings_and_rates(path, reading)]
    try:
        if len(histories) == 1:
            return Fixings.of_one_series(model, histories[0])
        return Fixings(levels=histories[0], rates=histories[1]).checked(model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _history(found: series.Series, model: Model) -> History:
    table = found.table
    parsed = table.times(0, model.valuation_date)
    times = table.strictly(0, parsed._replace(unreadable=np.isnan(parsed.values)), "a date or a time")
    return History.of(found.without_repeats(times.tolist()))


def _by_name(path: FilePath, model: CrossAsset, reading: Reading) -> Fixings:
    known = {**model.indices, **model.rates}
    histories = {}
    for given, found in series.read_named_series(path, reading).items():
        name = spelled_as(given, known)
        try:
            if name not in known:
                raise unknown("index or currency", name, known)
            if name in histories:
                raise InputError(f"{name} is spelled in two ways")
            histories[name] = _history(found, model)
            if name in model.indices:
                Fixings(levels=histories[name]).checked(model.hybrid(name))
            else:
                Fixings(rates=histories[name]).checked(model)
        except InputError as error:
            raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    return Fixings(by_name=histories)
