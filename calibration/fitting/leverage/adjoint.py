"""The way back through both stages.

The leverage's condition of optimality is taken as Gauss and Newton take it, without the residuals' own curvature.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.fitting import robust
from calibration.fitting.adjoint import FitRisk, back_through_fit
from calibration.fitting.leverage.solution import LeverageSolution
from calibration.fitting.result import Solution
from jaxpricer import Hybrid, parameters
from jaxpricer.engines import BLACK


def back_through_both(solution: LeverageSolution, gradient: Mapping[str, float], held: Sequence[str]) -> FitRisk:
    """As `back_through_fit`."""
    first = solution.first
    fitted_first = [] if first is None else list(first.parameters)
    own = _back_through_leverage(solution, gradient, [*held, *fitted_first])
    if first is None:
        return own
    assert isinstance(first._solution, Solution) and first.model is not None
    unmixed = parameters(first.model)
    mixed = parameters(solution.descent.unlevered)
    through_mixing = {name: 1.0 if mixed[name] == unmixed[name] else solution.mixing for name in fitted_first}
    in_first = {name: (gradient[name] + own.held[name]) * through_mixing[name] for name in fitted_first}
    earlier = back_through_fit(first._solution, in_first, held)
    return FitRisk(
        own.targets + earlier.targets,
        own.log_strikes + earlier.log_strikes,
        {name: own.held[name] + earlier.held[name] for name in held},
    )


def _back_through_leverage(solution: LeverageSolution, gradient: Mapping[str, float], held: Sequence[str]) -> FitRisk:
    descent = solution.descent
    smiles = solution.smiles
    model = descent.model_at(descent.point).undated()
    legs, misses, slopes = smiles.for_risk(model)

    is_free = ~descent.on_bounds()
    jacobian = misses.per_time_value[:, None] * slopes.in_logs[:, is_free]
    weights = descent.weights(smiles) ** 2 * robust.influence_slope(np.asarray(descent.trust))
    penalty = descent.smoothness * descent.roughness[:, is_free]
    in_logs = np.array([slope for name, slope in gradient.items() if name.startswith("leverage.")])
    in_logs *= np.exp(descent.point)
    curvature = jacobian.T @ (weights[:, None] * jacobian) + penalty.T @ penalty
    by_vol = weights * (jacobian @ np.linalg.solve(curvature, in_logs[is_free]))

    # Whatever else raises a model volatility is undone as a fall in its quote would be.
    by_time_value = -by_vol * misses.per_time_value
    deviation = (smiles.quotes.vol + misses.errors) * np.sqrt(smiles.quotes.expiry)
    by_log_strike = by_time_value * (slopes.in_log_moneyness - np.asarray(_black_slopes(legs.log_moneyness, deviation)))
    if not held:
        return FitRisk(by_vol, by_log_strike, {})

    def through_forwards(model: Hybrid) -> Array:
        return (by_log_strike * smiles.log_moneyness(model)).sum()

    direct = smiles.model_gradient(model, by_time_value)
    indirect = parameters(jax.device_get(jax.jit(jax.grad(through_forwards))(model)))
    return FitRisk(by_vol, by_log_strike, {name: float(direct[name] + indirect[name]) for name in held})


@jax.jit
def _black_slopes(x: Array, deviation: Array) -> Array:
    return jax.jvp(lambda x: BLACK.time_value(x, deviation), (x,), (jnp.ones_like(x),))[1]
