"""A table of trades with its results beside it."""

import functools

import numpy as np
import polars as pl

from jaxpricer.core.status import Status
from jaxpricer.engines.accuracy import Valuation
from jaxpricer.engines.engine import ENGINE_NAMES, Extras
from jaxpricer.files.trade_book import Trades
from jaxpricer.products import Contract
from jaxpricer.products.assets import OnAssets
from jaxpricer.runtime import beside_compilation
from jaxpricer.verbs import Pricer

_MOST_TRADES_VALUED_TWICE = 2000
_WORDS = pl.Series([status.name.lower() for status in Status])
_ENGINES = pl.Series([*ENGINE_NAMES, None])
_MESSAGES = pl.Series([None if status is Status.OK else status.message for status in Status])


def has_noise(pricer: Pricer, trades: Trades, extras: Extras) -> bool:
    """Whether any trade may have Greeks with errors, or an estimate of its steps' bias."""
    simulates_greeks = pricer.simulates and extras is Extras.GREEKS
    return simulates_greeks or any(isinstance(OnAssets.of(product).product, Contract) for _, product in trades.products)


def compute(pricer: Pricer, trades: Trades, extras: Extras, with_noise: bool | None = None) -> pl.DataFrame:
    """A row for each trade. What has no value is null.

    `with_noise` adds each Greek's error, or a contract's `step_bias`; by default, as `has_noise` says.
    """
    vol_columns = ["implied_vol"] if extras is Extras.IMPLIED_VOL else []
    greek_columns = pricer.greek_columns() if extras is Extras.GREEKS else []
    noise_columns = []
    if has_noise(pricer, trades, extras) if with_noise is None else with_noise:
        noise_columns = [f"{name}_error" for name in greek_columns] or ["step_bias"]
    count = len(trades.table)
    numbers = {
        name: np.full(count, np.nan) for name in ("price", "error", *vol_columns, *greek_columns, *noise_columns)
    }
    status = np.full(count, Status.INVALID_TRADE.value)
    engine = np.full(count, len(ENGINE_NAMES))
    for (rows, _), result in zip(trades.products, _valuations(pricer, trades, extras), strict=True):
        for name, values in {"price": result.price, "error": result.error, **result.columns}.items():
            if name in numbers:
                numbers[name][rows] = values
        status[rows] = result.status
        engine[rows] = result.columns["engine"]
    reason = _MESSAGES[status]
    for rows, texts in trades.reasons():
        reason = reason.scatter(rows, texts)
    # Adding 0 turns -0 into 0.
    columns = {name: pl.Series(values + 0.0, nan_to_null=True) for name, values in numbers.items()}
    frame = pl.DataFrame({**columns, "status": _WORDS[status], "reason": reason, "engine": _ENGINES[engine]})
    return frame.select("price", *vol_columns, "error", "status", *greek_columns, *noise_columns, "reason", "engine")


def _valuations(pricer: Pricer, trades: Trades, extras: Extras) -> list[Valuation]:
    """While one product's kernels compile, a second core compiles those of the last ones that are quick to value."""
    products = [product for _, product in trades.products]
    is_small = not pricer.simulates and len(trades.table) <= _MOST_TRADES_VALUED_TWICE
    ahead = [product for product in products[:0:-1] if is_small and not isinstance(product, Contract)]
    with beside_compilation(*(functools.partial(pricer.value, product, extras) for product in ahead), helps=False):
        return [pricer.value(product, extras) for product in products]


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
