"""From the runs' means to an exposure's tables, with errors that count the regressions' and the rule's too."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from jaxpricer.counterparty.netting import JUST_BEFORE_AN_END, SIDES, Netting, NettingSet, by_trapezoids, survival
from jaxpricer.counterparty.parts import Tally
from jaxpricer.counterparty.portfolio import Portfolio, TruePrices
from jaxpricer.engines.simulation.estimates import standard_error
from jaxpricer.engines.simulation.exposure.valuation import FitErrors

ALLOWED_STRAY = 0.02
"""Of a trade's size, beyond its errors."""
_ERRORS_ALLOWED = 4.0
_CLEAR = 3.0  # standard errors


class Measured(NamedTuple):
    by_run: Tally
    """With a first axis for the runs."""
    values: np.ndarray
    """For each netting set, reported time, run and path."""
    sizes: np.ndarray
    fit_errors: FitErrors


def _bare_shares(measured: Measured) -> np.ndarray:
    """For each side, netting set and time, the share of the exposed paths on which no collateral is held."""
    exposed, bare = measured.by_run.chances.mean(0)
    return bare / (exposed + 1e-300)


def _misfit(measured: Measured, netting: Netting) -> np.ndarray:
    """For each side, netting set and time, the rms error of the regressions on one path, after collateral."""
    samples = measured.fit_errors.set_misfit
    now = samples[:, netting.now]
    since_the_call = now - np.take_along_axis(samples, netting.before[..., None], 1)
    bare = _bare_shares(measured)
    return np.sqrt(bare * (now**2).mean(-1)[None] + (1 - bare) * (since_the_call**2).mean(-1)[None])


def _blur(measured: Measured, netting: Netting) -> np.ndarray:
    """What a misfit adds to both sides, as it carries values across 0. In a hedged book that is all of their exposure.

    It is half the misfit's square times the value's density at 0, which an exponential tail of the lesser side gives.
    """
    exposures = measured.by_run.exposures.mean(0)
    lesser = exposures.argmin(0)[None]
    chances = measured.by_run.chances.mean(0)[0]
    exposure, chance, misfit = (
        np.take_along_axis(each, lesser, 0) for each in (exposures, chances, _misfit(measured, netting))
    )
    return np.minimum(exposure, (chance * misfit) ** 2 / (2 * exposure + 1e-100))


def _regression_errors(measured: Measured, netting: Netting) -> np.ndarray:
    """For each side, netting set and time. A side that is never exposed has none."""
    misses = measured.by_run.misses
    clear_bias = np.where(abs(misses.mean(0)) > _CLEAR * standard_error(misses), abs(misses.mean(0)), 0.0)
    bias = np.maximum(clear_bias, _blur(measured, netting))
    exposures = measured.by_run.exposures.mean(0)
    noise = measured.fit_errors.set_noise[:, netting.now]
    earlier = np.take_along_axis(measured.fit_errors.set_noise, netting.before, 1)
    # What is called as collateral has nearly the same error as the value, which then cancels.
    bare = _bare_shares(measured)
    variance = bare * noise[None] ** 2 + (1 - bare) * abs(earlier**2 - noise**2)[None]
    return np.sqrt(bias**2 + variance * exposures / (exposures.sum(0, keepdims=True) + 1e-300))


def profile(
    measured: Measured,
    netting: Netting,
    names: Sequence[str],
    reported: np.ndarray,
    discounts: np.ndarray,
    quantile: float,
) -> pl.DataFrame:
    exposures = measured.by_run.exposures[..., reported]
    of_regression = _regression_errors(measured, netting)[..., reported]
    errors = np.hypot(standard_error(exposures), of_regression)
    peaks = np.zeros((3, len(names), len(reported)))
    for own, values in zip(peaks.transpose(1, 0, 2), measured.values, strict=True):
        by_run = np.maximum(np.quantile(values, quantile, axis=-1), 0)
        own[0] = np.maximum(np.quantile(values.reshape(len(values), -1), quantile, axis=-1), 0)
        own[1] = standard_error(by_run.T.astype(float))
    # A regression's error in a tail is about as large a share as in the mean, and no less than that.
    growth = np.clip(peaks[0] * discounts[None] / (exposures.mean(0)[0] + 1e-300), 2.0, 4.0)
    in_the_tail = np.maximum(growth * of_regression[0], _misfit(measured, netting)[0][:, reported])
    peaks[2] = (peaks[0] > 0) * in_the_tail / discounts[None]
    columns = {
        "epe": exposures.mean(0)[0],
        "epe_error": errors[0],
        "ene": exposures.mean(0)[1],
        "ene_error": errors[1],
        "pfe": peaks[0],
        "pfe_error": np.hypot(peaks[1], peaks[2]),
    }
    labels = {"netting_set": np.repeat(names, len(reported)), "time": np.tile(netting.times[reported], len(names))}
    return pl.DataFrame(labels | {name: values.ravel() + 0.0 for name, values in columns.items()})


def adjustments(measured: Measured, netting: Netting, sets: Mapping[str, NettingSet]) -> pl.DataFrame:
    """Null where a netting set has no hazard rate on that side."""
    columns: dict[str, list[str] | np.ndarray] = {"netting_set": list(sets)}
    times = netting.times
    at_jumps = np.flatnonzero(np.diff(times) < 2 * JUST_BEFORE_AN_END)
    fewer = np.unique([*range(0, len(times), 2), *at_jumps, *at_jumps + 1, len(times) - 1])
    of_regression = _regression_errors(measured, netting)
    for number, side in enumerate(SIDES):
        exposures = measured.by_run.exposures[:, number]
        by_run = (exposures * netting.losses[number][None]).sum(-1)
        found = np.full((4, len(sets)), np.nan)
        for place, own in enumerate(sets.values()):
            hazard, recovery = own._credit(side)
            if hazard is not None:
                mean = exposures[:, place].mean(0)
                survivals = survival(hazard, times)
                value = by_run[:, place].mean()
                of_rule = (1 - recovery) * by_trapezoids(survivals[fewer]) @ mean[fewer] - value
                errors = (
                    standard_error(by_run[:, place]),
                    of_rule,
                    netting.losses[number, place] @ of_regression[number, place],
                )
                in_hazard = (1 - recovery) * by_trapezoids(-times * survivals) @ mean
                found[:, place] = value, np.linalg.norm(errors), in_hazard, -by_trapezoids(survivals) @ mean
        columns |= zip((side, f"{side}_error", f"{side}_d_hazard", f"{side}_d_recovery"), found, strict=True)
    return pl.DataFrame(columns, nan_to_null=True)


def trades(
    measured: Measured, netting: Netting, portfolio: Portfolio, true: TruePrices, sets: Mapping[str, NettingSet]
) -> pl.DataFrame:
    """On every date, the mean of a trade's value and of what it has paid should be its price."""
    by_run = measured.by_run
    is_known = ~np.isnan(true.price)
    prices = np.where(is_known[None], true.price[None], by_run.payments)
    strays = by_run.means - prices[..., None]
    price_errors = np.where(is_known, true.error, standard_error(by_run.payments))
    of_the_price = np.where(is_known, price_errors, 0)[:, None]
    errors = np.sqrt(standard_error(strays) ** 2 + measured.fit_errors.trade_noise**2 + of_the_price**2)
    sizes = np.maximum(measured.sizes, abs(prices.mean(0)))
    allowed = _ERRORS_ALLOWED * errors + ALLOWED_STRAY * sizes[:, None] + 1e-300
    worst = np.arange(len(sizes)), np.nan_to_num(abs(strays.mean(0)) / allowed, nan=np.inf).argmax(1)
    stray = strays.mean(0)[worst]
    columns = {
        "trade": portfolio.names,
        "netting_set": portfolio.set_names,
        "price": prices.mean(0),
        "price_error": price_errors,
        "priced_by": true.engine.tolist(),
        "stray": stray,
        "stray_time": netting.dates[worst[1]],
        "stray_allowed": allowed[worst],
        "status": np.where(abs(stray) <= allowed[worst], "ok", "inaccurate"),
    }
    for number, side in enumerate(SIDES):
        one_or_nan = np.array([np.nan if sets[name]._credit(side)[0] is None else 1.0 for name in portfolio.set_names])
        shares = by_run.shares[:, number]
        columns |= {side: shares.mean(0) * one_or_nan, f"{side}_error": standard_error(shares) * one_or_nan}
    return pl.DataFrame(columns, nan_to_null=True)


def sensitivities(by_run: np.ndarray, through_fits: Mapping[int, np.ndarray], names: Mapping[int, str]) -> pl.DataFrame:
    """`through_fits` has each training chunk's part, by side. `names` are the parameters', by their places."""
    columns: dict[str, list[str] | np.ndarray] = {"parameter": list(names.values())}
    for number, parts in through_fits.items():
        value, error = by_run[:, number].mean(0), standard_error(by_run[:, number])
        if len(parts):
            value, error = value + parts.sum(0), np.hypot(error, standard_error(len(parts) * parts))
        columns |= {SIDES[number]: value[list(names)] + 0.0, f"{SIDES[number]}_error": np.asarray(error)[list(names)]}
    return pl.DataFrame(columns)
