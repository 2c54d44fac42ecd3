"""The second stage: from a model without a leverage to a `Fit` with one, measured on paths of its own."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.fitting import robust
from calibration.fitting.leverage import diagnosis
from calibration.fitting.leverage.descent import Descent
from calibration.fitting.leverage.knots import Knots
from calibration.fitting.leverage.smiles import Measured, Smiles
from calibration.fitting.leverage.solution import LeverageSolution
from calibration.fitting.result import Fit
from calibration.quotes import Quotes
from jaxpricer import Hybrid, Model, PricingError, Status, parameters
from jaxpricer.runtime import beside_compilation

_PATHS = 2**19
_STEPS = 3  # in a year, or in a third of an expiry that is nearer than three years
_LEAST_STEPS_IN_ALL = 48
_MOST_DOUBLINGS = 2
_FRESH_KEY = 2
_PATHS_IF_INTERRUPTED = 2**16
_CLEAR_BIAS = 2.5  # standard errors
_NOTABLE_BIAS = 2e-4


class Settings(NamedTuple):
    mixing: float
    paths: int
    smoothness: float | None = None
    """As a volatility. None lets the quotes choose."""
    is_robust: bool = False


def default_paths(model: Hybrid) -> int:
    """Random rates add dimensions, in which Sobol points gain less."""
    return 2 * _PATHS if model.factors else _PATHS


def fit_leverage(
    model: Model, quotes: Quotes, first: Fit | None, settings: Settings, tell: Callable[[str], None]
) -> Fit:
    """`first` is the fit that gave the model, unless all of that was held."""
    assert isinstance(model, Hybrid)
    mixed = dataclasses.replace(model, volatility=model.volatility.mixed(settings.mixing))
    descent = Descent(mixed, Knots.of(mixed, quotes), settings.smoothness, settings.is_robust)
    start = descent.model_at(descent.point)
    smiles = _first_smiles(start, quotes)
    interrupted = False
    try:
        for doublings in range(_MOST_DOUBLINGS + 1):
            finer = smiles.finer()
            tell("compiling the simulation")
            with beside_compilation(*smiles.warm_ups(start)):
                smiles.measure(start, 0, smiles.run.LEAST_PATHS)
            descent.run(smiles, settings.paths, tell)
            tell("repricing on fresh paths")
            fresh = finer.measure(descent.model_at(descent.point), _FRESH_KEY, settings.paths // 4)
            is_biased = _shows_bias(descent, fresh, quotes)
            if not is_biased or doublings == _MOST_DOUBLINGS:
                break
            smiles = finer
    except KeyboardInterrupt:
        if not descent.iterations:
            raise
        interrupted = True
        is_biased = False
        fresh = smiles.measure(descent.model_at(descent.point), _FRESH_KEY, _PATHS_IF_INTERRUPTED)
    if (status := fresh.legs.status).any():
        raise PricingError(f"the levered model cannot be simulated: {Status(int(status.max())).message}")

    result = _conclude(LeverageSolution(first, settings.mixing, descent, smiles), fresh, interrupted)
    notices = [] if interrupted else diagnosis.beyond_reach(result, descent, smiles)
    if is_biased:
        notices.append("the time steps' bias is part of the errors, even on the finest steps; try a lower mixing")
    return dataclasses.replace(result, notices=(*result.notices, *notices))


def _first_smiles(start: Hybrid, quotes: Quotes) -> Smiles:
    """A few near expiries can afford shorter steps."""
    steps = _STEPS
    while (smiles := Smiles.of(start, quotes, steps)).run.steps < _LEAST_STEPS_IN_ALL:
        steps += 1
    return smiles


def _shows_bias(descent: Descent, fresh: Measured, quotes: Quotes) -> bool:
    """Whether most quotes miss what the fit expected of them by more than noise, on the finer steps."""
    surprise = abs(fresh.vol - quotes.vol - descent.expected_errors)
    is_clear = (surprise > _CLEAR_BIAS * fresh.standard_error) & (surprise > _NOTABLE_BIAS)
    return bool(is_clear[quotes.weight > 0].mean() > 0.5)


def _conclude(solution: LeverageSolution, fresh: Measured, interrupted: bool) -> Fit:
    first, _, descent, smiles = solution
    quotes = smiles.quotes
    assert quotes.vol is not None
    model = descent.model_at(descent.point)
    values = {name: float(value) for name, value in parameters(model).items()}
    own = [name for name in values if name.startswith("leverage.")]
    earlier = [] if first is None else list(first.parameters)
    is_lost = np.isnan(fresh.vol) & (quotes.weight > 0)
    outliers = np.flatnonzero(np.asarray(descent.trust) < robust.OUTLIER_TRUST)
    on_bounds = tuple(np.array(own)[descent.on_bounds()].tolist())
    notices = [] if first is None else [f"before the leverage: {notice}" for notice in first.notices]
    notices += diagnosis.cautions(quotes, descent, np.flatnonzero(is_lost), outliers, interrupted)
    has_converged = descent.is_settled and not is_lost.any() and (first is None or first.converged)
    return Fit(
        model=model,
        quotes=quotes,
        market_vol=quotes.vol,
        model_vol=fresh.vol,
        model_price=np.asarray(fresh.legs.value),
        model_vol_error=fresh.standard_error,
        converged=has_converged and not interrupted,
        iterations=descent.iterations + (0 if first is None else first.iterations),
        parameters={name: values[name] for name in earlier + own},
        standard_errors=dict.fromkeys(earlier + own, np.nan),
        on_bounds=(() if first is None else first.on_bounds) + on_bounds,
        outliers=tuple(outliers.tolist()),
        interrupted=interrupted,
        unlevered=first,
        notices=tuple(notices),
        _solution=solution,
    )
