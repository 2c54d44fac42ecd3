"""From a fit's best round to its `Fit`: standard errors, and all that should make a user wary of it."""

from typing import NamedTuple

import numpy as np

from calibration.fitting import assumptions, notices, robust
from calibration.fitting.objective import WALL_MARGIN, Objective, TrueErrors
from calibration.fitting.result import Fit, Solution
from calibration.fitting.rounds import Round, Rounds
from calibration.fitting.space import is_correlation
from calibration.quotes.curves import strip_real_curve
from calibration.quotes.kind import name_some
from jaxpricer import Model, parameters, with_parameters

_LEAST_NOISE = 0.01  # volatility points: with no residual to go by, 1 bp decides what is identified
_FEW_QUOTES = 0.02  # of all
_NOTABLE_ERROR = 0.01


def conclude(rounds: Rounds, interrupted: bool = False) -> Fit:
    best = rounds.best
    assert best is not None
    objective = rounds.objective
    quotes = objective.quotes
    model = with_parameters(objective.model_at(best.descent.point), {})  # for its checks
    true = best.true
    if quotes.yoy_swap_rates:
        model = strip_real_curve(model, quotes.yoy_swap_rates, objective.method)
        true = objective.true_errors(model)
    is_bound = _on_bounds(objective, best, model)
    uncertainty = _uncertainty(objective, best, true, is_bound)
    lost = np.flatnonzero(np.isnan(true.errors[: len(quotes)]) & (quotes.weight > 0))
    outliers = np.flatnonzero(best.adjustments.trust[: len(quotes)] < robust.OUTLIER_TRUST)

    found = notices.on_quotes(quotes, lost, outliers)
    worst = _dominant(true.errors[: len(quotes)] * (quotes.weight > 0))
    if len(worst) and not rounds.is_robust and not rounds.precedes_leverage:
        found.append(
            f"{len(worst)} of the quotes make most of the error: {name_some(quotes.kind, worst)}. If they are "
            "junk, the robust loss (--loss robust) discounts them"
        )
    if interrupted:
        found.append(notices.INTERRUPTED)
    elif not best.descent.converged:
        found.append("the optimiser stopped short of a minimum; try more iterations or starts")
    if not interrupted and not rounds.is_settled:
        found.append("the correction from the fast approximation to the true model did not settle")
    has_converged = best.descent.converged and rounds.is_settled and not true.repriced.status.any() and not len(lost)
    values = parameters(model)
    names = np.array(objective.names)
    may_be_levered = notices.can_be_levered(model, quotes) and not rounds.precedes_leverage
    found += notices.on_bounds({name: float(values[name]) for name in names[is_bound].tolist()}, may_be_levered)
    if is_bound.any() and may_be_levered and (cause := assumptions.variance_from_rates(model, quotes)):
        found.append(cause)
    return Fit(
        model=model,
        quotes=quotes,
        market_vol=true.repriced.market_vol,
        model_vol=true.repriced.model_vol,
        model_price=true.repriced.model_price,
        converged=bool(has_converged),
        iterations=rounds.iterations,
        parameters={name: float(values[name]) for name in objective.names},
        standard_errors=dict(zip(objective.names, uncertainty.standard_errors.tolist(), strict=True)),
        on_bounds=tuple(names[is_bound].tolist()),
        unidentified=tuple(names[uncertainty.is_unidentified].tolist()),
        outliers=tuple(outliers.tolist()),
        interrupted=interrupted,
        notices=tuple(found),
        _solution=Solution(objective, best, is_bound, rounds.pull),
    )


def _dominant(errors: np.ndarray) -> np.ndarray:
    """The few quotes, the worst first, that make half of the squared error; or none if it takes more than a few."""
    squares = np.nan_to_num(errors) ** 2
    order = np.argsort(-squares)
    count = np.searchsorted(np.cumsum(squares[order]), squares.sum() / 2) + 1
    is_notable = count <= _FEW_QUOTES * len(errors) and squares.max() > _NOTABLE_ERROR**2
    return order[: count if is_notable else 0]


def _on_bounds(objective: Objective, best: Round, model: Model) -> np.ndarray:
    """The wall around the valid correlations is a bound too."""
    is_bound = objective.space.on_bounds(best.descent.point)
    if objective.structure.moves_correlations and (model.correlation_pivots() < WALL_MARGIN).any():
        is_bound |= np.array([is_correlation(parameter) for parameter in objective.free])
    return is_bound


class _Uncertainty(NamedTuple):
    standard_errors: np.ndarray
    is_unidentified: np.ndarray


def _uncertainty(objective: Objective, best: Round, true: TrueErrors, is_bound: np.ndarray) -> _Uncertainty:
    """From the covariance of the coordinates, by the quotes alone, with the residuals as independent noise."""
    jacobian = best.descent.jacobian[: objective.rows, ~is_bound]
    free = jacobian.shape[1]
    _, singular_values, axes = np.linalg.svd(np.vstack([jacobian, 1e-12 * np.eye(free)]), full_matrices=False)
    per_unit_noise = np.full(len(is_bound), np.nan)
    per_unit_noise[~is_bound] = np.sqrt(((axes / singular_values[:, None]) ** 2).sum(0))
    weights = objective.weights(best.adjustments)
    count = np.count_nonzero(weights)
    noise = np.sqrt(np.nansum((weights * true.errors) ** 2) / (count - free)) if count > free else np.nan
    return _Uncertainty(
        standard_errors=per_unit_noise * noise * objective.space.slopes(best.descent.point),
        is_unidentified=per_unit_noise * np.fmax(noise, _LEAST_NOISE / np.sqrt(count)) > 1,
    )
