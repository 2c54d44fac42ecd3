"""`with_curves`: a table of nominal rates and inflation swap rates."""

from __future__ import annotations

import dataclasses

import numpy as np

from calibration.quotes.curves import with_zc_swap_rates
from jaxpricer import Model, Rates
from jaxpricer.core import FilePath, InputError
from jaxpricer.files import SYNONYMS
from jaxpricer.files.tables import Reading, Table, header_key, read_table

_COLUMNS = {
    "nominal_zero_rate": ["nominalzerorate", "zerorate", "nominalrate"],
    "nominal_discount": ["nominaldiscount", "discountfactor", "discount"],
    "zc_swap_rate": ["zcswaprate", "zcrate", "zerocouponswaprate"],
    "yoy_swap_rate": ["yoyswaprate", "yoyrate", "yearonyearswaprate"],
}
_LARGEST_RATE = 0.5


def with_curves(model: Model, path: FilePath, **reading: str | None) -> tuple[Model, dict[float, float] | None]:
    """A model on the curves of a table.

    Args:
        model: Its rate factors are kept, and any curve that the table lacks.
        path: A table with `expiry` and any of `nominal_zero_rate` (continuous), `nominal_discount`, `zc_swap_rate` and
            `yoy_swap_rate`. Rates are decimals, unless a percent sign says otherwise.
        **reading: `decimal` ("." or ","), `date_order` ("dmy" or "mdy"), `encoding` and `sheet`.

    Returns:
        The model; and, if the real curve must be stripped from year-on-year swap rates, those for `load_quotes`.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> flat = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.01), domestic=jp.Rates(rate=0.0))
        >>> model, yoy_swap_rates = calibration.with_curves(flat, example_files("inflation")["curves.csv"])
        >>> round(float(model.discount(10.0)), 5), yoy_swap_rates
        (0.66773, None)
    """
    known = {key for keys in (SYNONYMS["expiry"], *_COLUMNS.values()) for key in keys}
    table = read_table(path, lambda row: sum(header_key(cell) in known for cell in row), Reading(**reading))
    pillars = _read_pillars(table.require_whole_rows(), model)
    factors = model.domestic.factors
    real = pillars.get("zc_swap_rate") or pillars.get("yoy_swap_rate")
    try:
        if "nominal_discount" in pillars:
            times, values = pillars["nominal_discount"]
            model = dataclasses.replace(model, domestic=Rates(times=times, discount_factors=values, factors=factors))
        elif "nominal_zero_rate" in pillars:
            times, values = pillars["nominal_zero_rate"]
            model = dataclasses.replace(model, domestic=Rates(times=times, zero_rates=values, factors=factors))
        if real:
            model = with_zc_swap_rates(model, *real)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if real is None or "zc_swap_rate" in pillars:
        return model, None
    times, rates = real
    return model, dict(zip(times.tolist(), rates.tolist(), strict=True))


def _read_pillars(table: Table, model: Model) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each column that the table has: the times at which it is filled, in order, and its values."""
    time_column = table.require("expiry", SYNONYMS["expiry"])
    times = table.strictly(time_column, table.times(time_column, model.valuation_date), "a time")
    pillars = {}
    for name, synonyms in _COLUMNS.items():
        if (column := table.find(synonyms)) is None:
            continue
        parsed = table.numbers(column)
        values = table.strictly(column, table.in_header_unit(column, parsed))
        if "rate" in name and not parsed.percent.any() and (is_large := abs(values) > _LARGEST_RATE).any():
            raise table.error("the rate seems to be in percent; put (%) in the header", int(is_large.argmax()), column)
        rows = np.flatnonzero(~np.isnan(values))
        rows = rows[np.argsort(times[rows])]
        pillars[name] = times[rows], values[rows]
    if not pillars:
        raise table.error(f"no column is one of {', '.join(_COLUMNS)}")
    return pillars
