"""A table of trades with its results beside it."""

import numpy as np
import polars as pl

from jaxpricer.engines.monte_carlo import REFUSAL
from jaxpricer.errors import InputError
from jaxpricer.files.trades import Trades
from jaxpricer.models.model import Model
from jaxpricer.node import POSITIVE, Values, as_numbers
from jaxpricer.status import Status
from jaxpricer.verbs import greeks, implied, methods, pricing
from jaxpricer.verbs.methods import Method

_WORDS = pl.Series([status.name.lower() for status in Status])
_MESSAGES = pl.Series([None if status is Status.OK else status.message for status in Status])


def columns_for(model: Model, with_vol: bool, with_greeks: bool) -> list[str]:
    sensitivities = greeks.column_names(model) if with_greeks else []
    return ["price", *["implied_vol"] * with_vol, "error", "status", *sensitivities, "reason"]


def check_request(model: Model, method: Method, tolerance: Values, with_greeks: bool) -> None:
    """Refuse at once what would be refused for every trade."""
    methods.check_arguments(model)
    if tolerance is not None:
        as_numbers("tolerance", tolerance, POSITIVE)
    if not methods.simulation(method):
        methods.ladder(method, model)
    elif with_greeks:
        raise InputError(REFUSAL)


def compute(
    model: Model,
    trades: Trades,
    method: Method,
    tolerance: Values,
    *,
    with_vol: bool = False,
    with_greeks: bool = False,
) -> pl.DataFrame:
    """A row for each trade. What has no value is null."""
    count, names = len(trades.table), columns_for(model, with_vol, with_greeks)
    numbers = {name: np.full(count, np.nan) for name in names if name not in ("status", "reason")}
    status = np.full(count, Status.INVALID_TRADE.value)
    for rows, product in trades.products:
        if with_greeks:
            result, more = greeks.evaluate_with_greeks(model, product, method, tolerance)
        elif with_vol:
            result, vol = implied.evaluate_with_vol(model, product, method, tolerance)
            more = {"implied_vol": vol}
        else:
            result, more = pricing.summarise(*pricing.value_legs(model, product, method, tolerance)), {}
        status[rows] = result.status
        for name, values in {"price": result.price, "error": result.error, **more}.items():
            numbers[name][rows] = values
    reason = _MESSAGES[status]
    for rows, texts in trades.reasons():
        reason = reason.scatter(rows, texts)
    series = {name: pl.Series(values + 0.0, nan_to_null=True) for name, values in numbers.items()}
    return pl.DataFrame({**series, "status": _WORDS[status], "reason": reason}).select(names)


def beside(inputs: pl.DataFrame, outputs: pl.DataFrame) -> pl.DataFrame:
    """An input column with an output's name, in any case, is kept as `input_price` and so on."""
    reserved, names = {name.lower() for name in outputs.columns}, []
    taken = reserved | {name.lower() for name in inputs.columns}
    for name in inputs.columns:
        if name.lower() in reserved:
            while name.lower() in taken:
                name = f"input_{name}"
            taken.add(name.lower())
        names.append(name)
    return inputs.rename(dict(zip(inputs.columns, names, strict=True))).hstack(outputs)
