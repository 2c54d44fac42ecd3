"""The way back through both stages.

The leverage's condition of optimality is taken as Gauss and Newton take it, without the residuals' own curvature.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.fitting import robust
from calibration.fitting.adjoint import FitRisk, WayBack, back_through_fit
from calibration.fitting.leverage.solution import LeverageSolution
from calibration.fitting.result import Solution
from jaxpricer import Hybrid, parameters
from jaxpricer.engines import BLACK
from jaxpricer.runtime import beside_compilation


def back_through_both(solution: LeverageSolution, held: Sequence[str]) -> WayBack:
    """As `back_through_fit`."""
    first = solution.first
    if first is None:
        return _back_through_leverage(solution, held)
    first_solution = first._solution
    assert isinstance(first_solution, Solution) and first.model is not None
    with beside_compilation(lambda: back_through_fit(first_solution, held), helps=False):
        through_leverage = _back_through_leverage(solution, [*held, *first.parameters])
    through_first = back_through_fit(first_solution, held)
    unmixed = parameters(first.model)
    mixed = parameters(solution.descent.unlevered)
    through_mixing = {name: 1.0 if mixed[name] == unmixed[name] else solution.mixing for name in first.parameters}

    def way_back(gradient: Mapping[str, float], is_rough: bool) -> FitRisk:
        own = through_leverage(gradient, is_rough)
        in_first = {name: (gradient[name] + own.held[name]) * factor for name, factor in through_mixing.items()}
        earlier = through_first(in_first, is_rough)
        return FitRisk(
            own.targets + earlier.targets,
            own.log_strikes + earlier.log_strikes,
            {name: own.held[name] + earlier.held[name] for name in held},
        )

    return way_back


def _back_through_leverage(solution: LeverageSolution, held: Sequence[str]) -> WayBack:
    descent = solution.descent
    smiles = solution.smiles
    model = descent.model_at(descent.point).undated()
    legs, misses, slopes = smiles.for_risk(model)

    is_free = ~descent.on_bounds()
    jacobian = misses.per_time_value[:, None] * slopes.in_logs[:, is_free]
    weights = descent.weights(smiles) ** 2 * robust.influence_slope(np.asarray(descent.trust))
    penalty = descent.smoothness * descent.roughness[:, is_free]
    curvature = jacobian.T @ (weights[:, None] * jacobian) + penalty.T @ penalty
    deviation = (smiles.quotes.vol + misses.errors) * np.sqrt(smiles.quotes.expiry)
    beyond_black = slopes.in_log_moneyness - np.asarray(_black_slopes(legs.log_moneyness, deviation))

    @jax.jit
    @jax.grad
    def through_forwards(model: Hybrid, by_log_strike: Array) -> Array:
        return (by_log_strike * smiles.log_moneyness(model)).sum()

    def way_back(gradient: Mapping[str, float], is_rough: bool) -> FitRisk:
        in_logs = np.array([slope for name, slope in gradient.items() if name.startswith("leverage.")])
        in_logs *= np.exp(descent.point)
        by_vol = weights * (jacobian @ np.linalg.solve(curvature, in_logs[is_free]))
        # Whatever else raises a model volatility is undone as a fall in its quote would be.
        by_time_value = -by_vol * misses.per_time_value
        by_log_strike = by_time_value * beyond_black
        if not held or not by_vol.any():
            return FitRisk(by_vol, by_log_strike, dict.fromkeys(held, 0.0))
        direct = smiles.model_gradient(model, by_time_value, is_rough)
        indirect = parameters(jax.device_get(through_forwards(model, by_log_strike)))
        return FitRisk(by_vol, by_log_strike, {name: float(direct[name] + indirect[name]) for name in held})

    return way_back


@jax.jit
def _black_slopes(x: Array, deviation: Array) -> Array:
    return jax.jvp(lambda x: BLACK.time_value(x, deviation), (x,), (jnp.ones_like(x),))[1]
