"""A fit as a JAX function of the quotes' volatilities."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from calibration.fitting.levenberg import Bounds
from calibration.fitting.objective import Objective, descend, model_at, residuals_at
from calibration.fitting.posing import free_parameters, meet_the_market, with_structure
from calibration.fitting.space import Penalty, Space
from calibration.quotes import Quotes
from jaxpricer import Model, parameters
from jaxpricer.core import NON_NEGATIVE, ArrayLike, InputError, as_numbers, check_count
from jaxpricer.core.node import with_fields
from jaxpricer.core.types import nan_where
from jaxpricer.engines import Method
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.models.model import why_no_transform
from jaxpricer.verbs import Pricer
from jaxpricer.verbs.pricer import as_model

_UNIDENTIFIED = 1e-11  # of the largest curvature

_Solved: TypeAlias = tuple[Array, Array, Array]
"""The point, the rms error, and 1 if it has converged."""


class PureFit(NamedTuple):
    """What the function from `calibrator` returns. It is a pytree.

    Attributes:
        model: The fitted model. Its derivatives in the volatilities are NaN unless the fit has converged.
        parameters: The free ones, by dotted name.
        rmse: The weighted root mean square of the errors in volatility.
        converged: Whether no step can gain more.

    Examples:
        >>> import calibration
        >>> calibration.PureFit._fields
        ('model', 'parameters', 'rmse', 'converged')
    """

    model: Model
    parameters: dict[str, Array]
    rmse: Array
    converged: Array


def calibrator(
    model: Model,
    quotes: Quotes,
    method: Method = "auto",
    *,
    free: Iterable[str] | None = None,
    fixed: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    pull: float = 0.0,
    max_iterations: int = 300,
) -> Callable[[ArrayLike], PureFit]:
    """A fit as a pure function of the quotes' volatilities, for `jit`, `vmap` and `grad`.

    Its derivatives come from the condition of optimality, not from the iterations. A parameter on a bound stays there,
    and combinations that the quotes cannot identify are held. Each option has 1e-9 of its forward added to its time
    value, so leave out those that are worth less than 1e-6 of it.

    Args:
        model: The start, and all that is not fitted.
        quotes: They give the expiries, strikes and weights, and volatilities like those to come.
        method: As for `calibrate`. Every iteration uses it.
        free: As for `calibrate`.
        fixed: As for `calibrate`.
        bounds: As for `calibrate`.
        pull: As for `calibrate`, towards the start.
        max_iterations: The most that a fit may take.

    Returns:
        A function from one volatility for each quote, in their order, to a `PureFit`.

    Examples:
        >>> import jax
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> quotes = calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19])
        >>> fit = calibration.calibrator(start, quotes)
        >>> print(jax.grad(lambda vols: fit(vols).model.volatility.sigma)(quotes.vol).round(4))
        [0.5 0.5]
    """
    if not isinstance(quotes, Quotes) or quotes.vol is None or quotes.yoy_swap_rates:
        raise InputError("calibrator takes a model and then Quotes with vol, and without year-on-year swap rates")
    model = as_model(model)
    require_one_index(model, "calibration")
    if why_no_transform(model) or Pricer(model, method).simulates:
        raise InputError("calibrator needs Fourier prices: no leverage, no cash dividends on the spot, no simulation")
    check_count("max_iterations", max_iterations, 1)
    as_numbers("pull", pull, NON_NEGATIVE)
    model, quotes, _ = meet_the_market(model, quotes)
    model = with_structure(model, quotes, np.median(quotes.expiry, keepdims=True), jumps=False)
    model, chosen = free_parameters(model, quotes, free, fixed, jumps=False, has_pieces=False)
    if not chosen:
        raise InputError("no parameter is free")
    space = Space.of(model, chosen, bounds or {})
    start = space.point_of(model, [parameter.name for parameter in chosen])
    objective = Objective(model, quotes, chosen, space, Penalty.of(chosen, start, 0.0, pull), method)
    structure, true_vols = objective.without_approximation()
    inputs = objective.inputs._replace(fast_vols=true_vols)
    smooth = inputs._replace(fast_vols=true_vols.for_derivatives(jnp.ones(())))
    limits = Bounds(*(jnp.asarray(space.coordinates(limit)) for limit in (space.low, space.high)))

    @jax.custom_jvp
    def solve(vols: Array) -> _Solved:
        found = descend(structure, inputs._replace(target=vols), start[None], max_iterations)  # type: ignore[arg-type]
        point = found.point[0] * nan_where(~jnp.isfinite(found.loss[0]))
        return point, jnp.linalg.norm(found.residuals[0, : len(quotes)]) / 100, found.converged[0].astype(float)

    @solve.defjvp
    def with_slopes(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Solved, _Solved]:
        (vols,) = primals
        point, rmse, converged = solve(vols)

        def condition(point: Array) -> tuple[Array, tuple[Array, Array]]:
            def twice(point: Array) -> tuple[Array, Array]:
                residuals = residuals_at(structure, smooth._replace(target=vols), point)  # type: ignore[arg-type]
                return residuals, residuals

            jacobian, residuals = jax.jacfwd(twice, has_aux=True)(point)
            return residuals @ jacobian, (residuals, jacobian)

        curvature, (residuals, jacobian) = jax.jacfwd(condition, has_aux=True)(point)
        is_free = ~limits.blocks(point, residuals @ jacobian)
        inverse = jnp.linalg.pinv(curvature * is_free[:, None] * is_free[None], rtol=_UNIDENTIFIED)
        slopes = inverse @ (jacobian[: len(quotes)] * inputs.weight[:, None]).T * nan_where(converged == 0)
        own = residuals[: len(quotes)]
        rmse_slopes = (own @ jacobian[: len(quotes)] @ slopes - own * inputs.weight) / (100**2 * rmse + 1e-300)
        return (point, rmse, converged), (slopes @ tangents[0], rmse_slopes @ tangents[0], 0 * converged)

    @jax.jit
    def fit_all(vols: Array) -> PureFit:
        point, rmse, converged = solve(vols)
        dates = {"valuation_date": model.valuation_date, "conventions": model.conventions}
        fitted = with_fields(model_at(structure, inputs, point), **dates)
        values = parameters(fitted)
        return PureFit(fitted, {name: values[name] for name in objective.names}, rmse, converged > 0)

    def fit(vols: ArrayLike) -> PureFit:
        given = jnp.ravel(as_numbers("vols", vols))
        if len(given) != len(quotes):
            raise InputError(f"there are {len(given)} volatilities for {len(quotes)} quotes; for many, use jax.vmap")
        return fit_all(given)

    return fit
