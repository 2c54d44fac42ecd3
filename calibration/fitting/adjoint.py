"""The way back through one fit, by the implicit function theorem on its condition of optimality.

That condition is `J' r = 0`, where `r` holds the true residuals and `J` is the Jacobian of the fast ones. Its slopes
come from autodiff, in the free parameters, in some that were held, and in the strikes.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.fitting import robust
from calibration.fitting.objective import Inputs, Structure, residuals_at
from calibration.fitting.result import Solution
from jaxpricer import PricingError, parameters
from jaxpricer.core import Values
from jaxpricer.models import with_unchecked_parameters
from jaxpricer.runtime import Work, beside_compilation, kernel

_UNIDENTIFIED = 1e-11  # of the largest curvature
_AGREEMENT = 0.01  # volatility points, between the differentiated residuals and the repriced ones


class FitRisk(NamedTuple):
    """A value's derivatives in what a fit took as given."""

    targets: np.ndarray
    """In each quote's volatility, and then in each swap rate."""
    log_strikes: np.ndarray
    held: dict[str, float]
    """What is to be added to those in the held parameters."""


WayBack: TypeAlias = Callable[[Mapping[str, float], bool], FitRisk]
"""Linear in a value's derivatives in the fitted model's parameters. The flag says that a rough answer will do."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Problem:
    structure: Structure
    held: tuple[str, ...]

    def residuals(self, inputs: Inputs, place: Values) -> Array:
        """At the free parameters' coordinates, then the held ones' values, and last the log of a factor on strikes."""
        point, held, log_factor = jnp.split(place, [len(self.structure.names), len(place) - 1])
        model = with_unchecked_parameters(inputs.model, dict(zip(self.held, held, strict=True)))
        fast_vols = inputs.fast_vols.for_derivatives(strike_factor=jnp.exp(log_factor[0]))
        return residuals_at(self.structure, inputs._replace(model=model, fast_vols=fast_vols), point)


@kernel(Work.INTRICATE, purpose="the fit's derivatives")
def _jacobian(problem: _Problem, inputs: Inputs, place: Values) -> tuple[Array, Array]:
    """With the residuals."""
    return jax.jacfwd(lambda place: (problem.residuals(inputs, place),) * 2, has_aux=True)(place)


@kernel(Work.INTRICATE, purpose="the fit's derivatives")
def _jacobian_and_slope(problem: _Problem, inputs: Inputs, place: Values, direction: Values) -> tuple[Array, Array]:
    return jax.jvp(jax.jacfwd(lambda place: problem.residuals(inputs, place)), (place,), (direction,))


def back_through_fit(solution: Solution, held: Sequence[str]) -> WayBack:
    """Of the parameters that were held, `held` are wanted."""
    objective = solution.objective
    last = solution.last_round
    point = last.descent.point
    values = parameters(objective.model)
    place = np.concatenate([point, [values[name] for name in held], [0.0]])
    free = np.flatnonzero(~solution.is_bound)
    weights = objective.weights(last.adjustments)
    inputs = objective.inputs._replace(weight=weights)
    fast = _Problem(objective.structure, tuple(held))
    true_structure, true_vols = objective.without_approximation()
    is_exact = true_structure == objective.structure or objective.quotes.kind.fits_rates

    def true_jacobian() -> tuple[Array, Array]:
        return _jacobian(_Problem(true_structure, tuple(held)), inputs._replace(fast_vols=true_vols), place)

    with beside_compilation(lambda: is_exact or true_jacobian()):
        found = [_jacobian_and_slope(fast, inputs, place, direction) for direction in np.eye(len(place))[free]]
    if not found:
        return lambda *_: FitRisk(np.zeros(objective.rows), np.zeros(objective.rows), dict.fromkeys(held, 0.0))
    residuals = last.descent.residuals.copy()
    residuals[: objective.rows] = np.nan_to_num(weights * last.true.errors)
    is_counted = np.append(weights > 0, np.ones(len(residuals) - objective.rows, bool))[:, None]
    jacobian = np.where(is_counted, found[0][0], 0.0)
    slopes = np.where(is_counted[None], [slope for _, slope in found], 0.0)
    true = jacobian
    if not is_exact:
        true, differentiated = (np.asarray(part) for part in true_jacobian())
        if not (abs(differentiated - residuals)[is_counted[:, 0]] < _AGREEMENT).all():
            raise PricingError("the fitted model is too extreme for its quotes' prices to have sound derivatives")
    influence = np.ones(len(residuals))
    influence[: objective.rows] = robust.influence_slope(last.adjustments.trust)
    true = np.where(is_counted, true, 0.0) * influence[:, None]

    condition_slopes = jacobian[:, free].T @ true + residuals @ slopes

    def way_back(gradient: Mapping[str, float], is_rough: bool) -> FitRisk:
        in_point = np.array([gradient[name] for name in objective.names]) * objective.space.slopes(point)
        adjoint, *_ = np.linalg.lstsq(condition_slopes[:, free].T, in_point[free], rcond=_UNIDENTIFIED)
        by_row = jacobian[:, free] @ adjoint
        by_held = -adjoint @ condition_slopes[:, len(point) : -1]
        rows = slice(objective.rows)
        if (pull := solution.pull) is not None and pull.misfit.any():
            # What changes the misfit changes the pull, whose part in the condition goes as the misfit's square.
            through_pull = 2 * (by_row[pull.rows] @ residuals[pull.rows]) * pull.misfit / (pull.misfit @ pull.misfit)
            by_row[rows] += through_pull
            by_held -= through_pull @ true[rows, len(point) : -1]
        by_strike = -by_row * true[:, -1] - residuals * (adjoint @ slopes[..., -1])
        return FitRisk(
            weights * (influence * by_row)[rows], by_strike[rows], dict(zip(held, by_held.tolist(), strict=True))
        )

    return way_back
