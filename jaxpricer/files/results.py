"""A table of trades with its results beside it."""

import enum

import numpy as np
import polars as pl

from jaxpricer.core.status import Status
from jaxpricer.files.trades import Trades
from jaxpricer.verbs import Pricer

_WORDS = pl.Series([status.name.lower() for status in Status])
_MESSAGES = pl.Series([None if status is Status.OK else status.message for status in Status])


class Extras(enum.Enum):
    """What is computed beside the price."""

    NOTHING = enum.auto()
    IMPLIED_VOL = enum.auto()
    GREEKS = enum.auto()


def compute(pricer: Pricer, trades: Trades, extras: Extras) -> pl.DataFrame:
    """A row for each trade. What has no value is null."""
    vol_columns = ["implied_vol"] if extras is Extras.IMPLIED_VOL else []
    greek_columns = pricer.greek_columns() if extras is Extras.GREEKS else []
    count = len(trades.table)
    numbers = {name: np.full(count, np.nan) for name in ("price", "error", *vol_columns, *greek_columns)}
    status = np.full(count, Status.INVALID_TRADE.value)
    for rows, product in trades.products:
        if extras is Extras.GREEKS:
            result, greeks = pricer.evaluate_with_greeks(product)
            for name, values in greeks.items():
                numbers[name][rows] = values
        elif extras is Extras.IMPLIED_VOL:
            result, numbers["implied_vol"][rows] = pricer.evaluate_with_vol(product)
        else:
            result = pricer.evaluate(product)
        numbers["price"][rows] = result.price
        numbers["error"][rows] = result.error
        status[rows] = result.status
    reason = _MESSAGES[status]
    for rows, texts in trades.reasons():
        reason = reason.scatter(rows, texts)
    # Adding 0 turns -0 into 0.
    columns = {name: pl.Series(values + 0.0, nan_to_null=True) for name, values in numbers.items()}
    frame = pl.DataFrame({**columns, "status": _WORDS[status], "reason": reason})
    return frame.select("price", *vol_columns, "error", "status", *greek_columns, "reason")


def beside(inputs: pl.DataFrame, outputs: pl.DataFrame) -> pl.DataFrame:
    """An input column with an output's name, in any case, is kept as `input_price` and so on."""
    reserved = {name.lower() for name in outputs.columns}
    taken = reserved | {name.lower() for name in inputs.columns}
    renamed = {}
    for name in inputs.columns:
        if name.lower() in reserved:
            new = name
            while new.lower() in taken:
                new = f"input_{new}"
            taken.add(new.lower())
            renamed[name] = new
    return inputs.rename(renamed).hstack(outputs)
