"""Curves from quotes: forwards, and zero-coupon and year-on-year swap rates."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxpricer as jp
from jaxpricer import extension as ext

_COLUMNS = {
    "nominal_zero_rate": ["nominalzerorate", "zerorate", "nominalrate"],
    "nominal_discount": ["nominaldiscount", "discountfactor", "discount"],
    "zc_swap_rate": ["zcswaprate", "zcrate", "zerocouponswaprate"],
    "yoy_swap_rate": ["yoyswaprate", "yoyrate", "yearonyearswaprate"],
}


def with_foreign(model: Any, **curve: Any) -> Any:
    return dataclasses.replace(model, foreign=jp.Rates(factors=model.foreign.factors, **curve))


def with_forwards(model: ext.Model, expiry: np.ndarray, forward: np.ndarray) -> ext.Model:
    """The model with the foreign curve that gives each expiry's mean forward. Itself, if it does so already."""
    times, which = np.unique(expiry, return_inverse=True)
    wanted, (own, discount) = np.bincount(which, forward) / np.bincount(which), ext.forwards(model, times)
    if np.allclose(wanted, own, rtol=1e-8, atol=0):
        return model
    return with_foreign(model, times=times, zero_rates=-np.log(wanted * discount / model.spot) / times)


def strip(model: Any, yoy_swap_rates: Mapping[float, float], method: ext.Method) -> Any:
    """The model with the zero-coupon swap rates at which its year-on-year swaps have these fair rates."""
    times, rates = np.array(sorted(yoy_swap_rates.items())).T
    swaps = jp.YearOnYearSwap(strike=0.0, expiry=times)

    def miss(zero_coupon: np.ndarray) -> np.ndarray:
        return (
            np.asarray(jp.fair_rate(with_foreign(model, times=times, zc_swap_rates=zero_coupon), swaps, method).rate)
            - rates
        )

    found = rates
    slopes = np.array([miss(found + step) - miss(found) for step in 1e-6 * np.eye(len(times))]).T / 1e-6
    for _ in range(20):
        if abs(gap := miss(found)).max() < 1e-13:
            return with_foreign(model, times=times, zc_swap_rates=found)
        found = found - np.linalg.solve(slopes, gap)
    raise jp.InputError("no real curve gives these year-on-year swap rates; are they decimals?")


def with_curves(model: Any, path: str | os.PathLike[str], **reading: Any) -> tuple[Any, dict[float, float] | None]:
    """The model with a table's curves, and the table's year-on-year swap rates for `load_quotes`, if it has any.

    The columns are `expiry` and any of `nominal_zero_rate`, `nominal_discount`, `zc_swap_rate` and `yoy_swap_rate`.
    """
    known = {name for names in (ext.SYNONYMS["expiry"], *_COLUMNS.values()) for name in names}
    table = ext.read_table(path, lambda row: sum(ext.key(cell) in known for cell in row), ext.Reading(**reading))
    at = table.require(ext.SYNONYMS, "expiry")
    times, found = table.strictly(at, table.times(at, model.valuation_date), "a time"), {}
    for name, synonyms in _COLUMNS.items():
        if (column := table.find(synonyms)) is not None:
            parsed = table.numbers(column)
            values = table.strictly(column, table.in_header_unit(column, parsed))
            if "rate" in name and not parsed.percent.any() and (large := abs(values) > 0.5).any():
                raise table.error("the rate seems to be in percent; put (%) in the header", int(large.argmax()), column)
            rows = np.flatnonzero(~np.isnan(values))
            rows = rows[np.argsort(times[rows])]
            found[name] = times[rows], values[rows]
    if not found:
        raise table.error(f"no column is one of {', '.join(_COLUMNS)}")
    try:
        for name, field in (("nominal_zero_rate", "zero_rates"), ("nominal_discount", "discount_factors")):
            if name in found:
                curve: dict[str, Any] = {"times": found[name][0], field: found[name][1]}
                model = dataclasses.replace(model, domestic=jp.Rates(factors=model.domestic.factors, **curve))
        for name in sorted(found.keys() & {"yoy_swap_rate", "zc_swap_rate"}):
            model = with_foreign(model, times=found[name][0], zc_swap_rates=found[name][1])
    except jp.InputError as error:
        raise jp.InputError(f"{path}: {error}") from None
    if "yoy_swap_rate" not in found or "zc_swap_rate" in found:
        return model, None
    return model, dict(zip(*(values.tolist() for values in found["yoy_swap_rate"]), strict=True))
