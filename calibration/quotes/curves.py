"""Curves from quotes: forwards, and zero-coupon and year-on-year swap rates."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from calibration.quotes.columns import QuoteColumns
from jaxpricer import Model, YearOnYearSwap, fair_rate
from jaxpricer.core import InputError, Values
from jaxpricer.engines import Method

_SWAP_RATE_TOLERANCE = 1e-12
_MOST_PASSES = 60


def forwards(model: Model, times: Values) -> np.ndarray:
    """As `model.forward`, but in NumPy, which compiles nothing."""
    return np.asarray(model.spot_or_one) * np.exp(model.log_growth(times))


def discounts(model: Model, times: Values) -> np.ndarray:
    return np.exp(model.domestic.log_discount(times))


def as_pillars(rates: Mapping[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The maturities in order, and their rates."""
    times, values = np.array(sorted(rates.items()), float).reshape(-1, 2).T
    return times, values


def with_zc_swap_rates(model: Model, times: np.ndarray, rates: np.ndarray) -> Model:
    return dataclasses.replace(model, foreign=model.foreign.with_curve(times, zc_swap_rates=rates))


def with_forwards(model: Model, expiry: np.ndarray, forward: np.ndarray) -> Model:
    """The model with the foreign curve that gives each expiry's mean forward. Itself, if it does so already."""
    times, group = np.unique(expiry, return_inverse=True)
    wanted = np.bincount(group, forward) / np.bincount(group)
    if np.allclose(wanted, forwards(model, times), rtol=1e-8, atol=0):
        return model
    zero_rates = -model.foreign.log_discount(times, model.domestic) / times
    # One pass is exact, unless cash dividends, whose value depends on that curve, come before an expiry.
    for _ in range(_MOST_PASSES):
        zero_rates = zero_rates - np.log(wanted / forwards(model, times)) / times
        model = dataclasses.replace(model, foreign=model.foreign.with_curve(times, zero_rates=zero_rates))
        if np.allclose(wanted, forwards(model, times), rtol=1e-13, atol=0):
            return model
    raise InputError(
        "no yield gives these forwards beside the model's dividends; check those, or give --forwards model"
    )


def on_quoted_curves(model: Model, quotes: QuoteColumns) -> Model:
    """With the foreign curve that the quotes carry, if any. Year-on-year rates give only a start for it."""
    if quotes.forward is not None:
        model = with_forwards(model, quotes.expiry, quotes.forward)
    if swap_rates := quotes.yoy_swap_rates or quotes.zc_swap_rates:
        model = with_zc_swap_rates(model, *as_pillars(swap_rates))
    return model


def strip_real_curve(model: Model, yoy_swap_rates: Mapping[float, float], method: Method) -> Model:
    """The model with the zero-coupon swap rates at which its year-on-year swaps have these fair rates."""
    from scipy import optimize

    times, rates = as_pillars(yoy_swap_rates)
    swaps = YearOnYearSwap(strike=0.0, expiry=times)

    def misses(growth: np.ndarray) -> np.ndarray:
        return np.asarray(fair_rate(with_zc_swap_rates(model, times, growth - 1), swaps, method).rate) - rates

    # In the growth rather than the rate, since the solver's differences and its tolerance are relative.
    solution = optimize.root(misses, 1 + rates, tol=1e-14)
    if not abs(solution.fun).max() < _SWAP_RATE_TOLERANCE:
        raise InputError("no real curve gives these year-on-year swap rates; are they decimals?")
    return with_zc_swap_rates(model, times, solution.x - 1)
