"""The second stage: from a model without a leverage to a `Fit` with one."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.fitting import robust
from calibration.fitting.leverage import diagnosis
from calibration.fitting.leverage.descent import Descent
from calibration.fitting.leverage.knots import Knots
from calibration.fitting.leverage.on_grid import GridSmiles
from calibration.fitting.leverage.simulated import SimulatedSmiles
from calibration.fitting.leverage.smiles import Measured, Smiles
from calibration.fitting.leverage.solution import LeverageSolution
from calibration.fitting.result import Fit
from calibration.quotes import Quotes
from jaxpricer import Hybrid, Model, PricingError, Status, parameters
from jaxpricer.engines import GridSurface
from jaxpricer.runtime import beside_compilation

_MOST_DOUBLINGS = 2


class Settings(NamedTuple):
    mixing: float
    paths: int | None
    """None leaves the choice of a grid or a simulation to the model."""
    smoothness: float | None = None
    """As a volatility. None lets the quotes choose."""
    is_robust: bool = False


def fit_leverage(
    model: Model, quotes: Quotes, first: Fit | None, settings: Settings, tell: Callable[[str], None]
) -> Fit:
    """`first` is the fit that gave the model, unless all of that was held."""
    assert isinstance(model, Hybrid)
    mixed = dataclasses.replace(model, volatility=model.volatility.mixed(settings.mixing))
    descent = Descent(mixed, Knots.of(mixed, quotes), settings.smoothness, settings.is_robust)
    start = descent.model_at(descent.point)
    smiles = _first_smiles(start, quotes, settings.paths)
    interrupted = False
    try:
        tell("compiling the levered model")
        first_work, *others = smiles.warm_ups(start)
        with beside_compilation(*others):
            first_work()
        for doublings in range(_MOST_DOUBLINGS + 1):
            descent.run(smiles, tell)
            tell("repricing")
            fresh, is_biased = smiles.checked(descent.model_at(descent.point), descent.expected_errors)
            if not is_biased or doublings == _MOST_DOUBLINGS:
                break
            smiles = smiles.finer()
    except KeyboardInterrupt:
        if not descent.iterations:
            raise
        interrupted = True
        is_biased = False
        fresh = smiles.roughly(descent.model_at(descent.point))
    if (status := fresh.legs.status).any():
        raise PricingError(f"the levered model cannot be priced: {Status(int(status.max())).message}")

    result = _conclude(LeverageSolution(first, settings.mixing, descent, smiles), fresh, interrupted)
    notices = [] if interrupted else diagnosis.beyond_reach(result, descent, smiles)
    if is_biased and isinstance(smiles, SimulatedSmiles):  # a grid's own error is in the report
        notices.append("the time steps' bias is part of the errors, even on the finest steps; try a lower mixing")
    return dataclasses.replace(result, notices=(*result.notices, *notices))


def _first_smiles(start: Hybrid, quotes: Quotes, paths: int | None) -> Smiles:
    if paths is None and not start.factors and GridSurface.serves(start):
        return GridSmiles.of(start, quotes)
    return SimulatedSmiles.of(start, quotes, paths)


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
