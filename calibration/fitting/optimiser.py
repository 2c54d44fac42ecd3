"""The compiled loop that drives an optax optimiser on a sum of squares."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from calibration.fitting.levenberg import Bounds, damped_step, levenberg_marquardt
from jaxpricer.core import InputError
from jaxpricer.runtime import kernel_result

# Residuals are in volatility points.
_NO_LOSS = 1e-12  # 0.0001 bp rms
_GAIN_AT_A_MINIMUM = 1e-10  # of the loss: what a Gauss-Newton step could still gain
_GAIN_AT_A_STALL = 1e-3
_LEAST_RELATIVE_PROGRESS = 5e-5  # of the root of the loss
_LEAST_PROGRESS = 1e-4  # 0.01 bp, asked only of Levenberg-Marquardt, whose steps are few and long
_PATIENCE = 8  # iterations without progress
_FIRST_ORDER_PATIENCE = 100
_LONGEST_STEP = 1.5


@kernel_result
class Outcome(NamedTuple):
    point: Array
    loss: Array
    residuals: Array
    jacobian: Array
    iterations: Array
    converged: Array


class LeastSquares(NamedTuple):
    residuals: Callable[[Array], Array]
    size: int
    """How many residuals there are."""
    bounds: Bounds
    retract: Callable[[Array, Array], Array]
    """Goes from a valid point towards another, as far as stays valid."""


class _Progress(NamedTuple):
    point: Array
    state: optax.OptState
    best: Outcome
    record: Array
    """The loss when progress was last made."""
    idle: Array
    """The iterations since."""


def minimise(
    problem: LeastSquares, optimiser: optax.GradientTransformation | None, start: Array, max_iterations: Array
) -> Outcome:
    """The best iterate. Without an optimiser, by Levenberg-Marquardt."""
    bounds = problem.bounds
    if optimiser is None:
        chosen = levenberg_marquardt(lower=bounds.lower, upper=bounds.upper, max_step=_LONGEST_STEP)
    else:
        chosen = _on_plain_parameters(optax.with_extra_args_support(optimiser), start)
    patience = _PATIENCE if optimiser is None else _FIRST_ORDER_PATIENCE
    least_progress = _LEAST_PROGRESS if optimiser is None else 0.0

    def loss_at(point: Array, residuals: object = None, jacobian: object = None, obj_fn: object = None) -> Array:
        """A line search insists that this takes every extra argument."""
        values = problem.residuals(jnp.clip(point, *bounds))
        return values @ values

    def iterate(progress: _Progress) -> _Progress:
        point = progress.point
        jacobian, residuals = jax.jacfwd(lambda point: (problem.residuals(point),) * 2, has_aux=True)(point)
        loss = residuals @ residuals
        gradient = 2 * jacobian.T @ residuals
        is_best = jnp.isfinite(gradient).all() & (loss < progress.best.loss)
        latest = progress.best._replace(point=point, loss=loss, residuals=residuals, jacobian=jacobian)
        best = jax.tree.map(lambda new, old: jnp.where(is_best, new, old), latest, progress.best)
        gradient = jnp.where(bounds.blocks(point, gradient), 0.0, gradient)
        extras = {"value": loss, "grad": gradient, "residuals": residuals, "jacobian": jacobian}
        try:
            updates, state = chosen.update(gradient, progress.state, point, value_fn=loss_at, obj_fn=loss_at, **extras)
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the optimiser needs more than a gradient, a loss and a Jacobian: {error}") from error

        has_gained = jnp.sqrt(best.loss) < jnp.sqrt(progress.record) * (1 - _LEAST_RELATIVE_PROGRESS) - least_progress
        idle = jnp.where(has_gained, 0, progress.idle + 1)
        best = best._replace(iterations=best.iterations + 1, converged=_has_converged(best, idle >= patience, bounds))
        following = jnp.clip(point + jnp.nan_to_num(jnp.asarray(updates)), *bounds)
        record = jnp.where(has_gained, best.loss, progress.record)
        return _Progress(problem.retract(best.point, following), state, best, record, idle)

    def goes_on(progress: _Progress) -> Array:
        best = progress.best
        is_alive = (best.iterations == 0) | jnp.isfinite(best.loss)
        return is_alive & ~best.converged & (best.iterations < max_iterations) & (progress.idle < 4 * patience)

    unknown = jnp.full(problem.size, jnp.nan)
    zero = jnp.zeros((), int)
    first = Outcome(start, jnp.asarray(jnp.inf), unknown, jnp.outer(unknown, start), zero, jnp.asarray(False))
    return lax.while_loop(goes_on, iterate, _Progress(start, chosen.init(start), first, first.loss, zero)).best


def _has_converged(best: Outcome, has_stalled: Array, bounds: Bounds) -> Array:
    """A Gauss-Newton step has nothing to gain; or progress has stopped where a short one gains little."""
    gradient = best.jacobian.T @ best.residuals
    curvature = best.jacobian.T @ best.jacobian
    damping = (jnp.trace(curvature) + 1e-100) * jnp.where(has_stalled, 1e-4, 1e-10)
    step = damped_step(best.point, gradient, curvature, damping, bounds)
    gain = abs(step @ (2 * gradient + curvature @ step))
    allowed = _NO_LOSS + best.loss * jnp.where(has_stalled, _GAIN_AT_A_STALL, _GAIN_AT_A_MINIMUM)
    return jnp.isfinite(best.loss) & (gain <= allowed)


def _on_plain_parameters(
    optimiser: optax.GradientTransformationExtraArgs, start: Array
) -> optax.GradientTransformationExtraArgs:
    """Lookahead wants its slow parameters beside the fast ones. Here they ride in the state."""
    if not isinstance(jax.eval_shape(optimiser.init, optax.LookaheadParams.init_synced(start)), optax.LookaheadState):
        return optimiser

    def init(point: Array) -> tuple[optax.OptState, Array]:
        return optimiser.init(optax.LookaheadParams.init_synced(point)), point

    def update(gradient: Array, state: tuple[optax.OptState, Array], point: Array, **extras: object) -> object:
        inner, slow = state
        updates, inner = optimiser.update(gradient, inner, optax.LookaheadParams(point, slow), **extras)
        assert isinstance(updates, optax.LookaheadParams)
        return updates.fast, (inner, optax.apply_updates(slow, updates.slow))

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
