"""Levenberg-Marquardt for optax, and the compiled loop that drives any optax optimiser."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

_DECREMENT = 1e-10  # of the loss: what a Gauss-Newton step could still gain
_NOTHING = 1e-12  # a loss of 0.0001 bp rms, in volatility points squared
_PROGRESS = 5e-5, 1e-4  # less is none: a share of the root of the loss, and 0.01 bp


class _Damped(NamedTuple):
    point: Array
    """The best so far, to which the loss, gradient and curvature belong."""
    loss: Array
    gradient: Array
    curvature: Array
    damping: Array
    growth: Array


def levenberg_marquardt(
    *, lower: Any = -jnp.inf, upper: Any = jnp.inf, damping: float = 1e-3, max_step: float = jnp.inf
) -> optax.GradientTransformationExtraArgs:
    """Minimise a sum of squares within bounds, by steps `-(J'J + damping I)^-1 J'r`, damped as in Nielsen (1999).

    `update` takes `residuals=` and `jacobian=` at `params`, with a column for each of the flattened parameters, and
    ignores the gradient. The update after a step that raised the loss goes back and tries a shorter one, so each
    iteration needs one evaluation. `damping` starts relative to the largest curvature.

    >>> optimiser, x = levenberg_marquardt(), jnp.array([3.0])
    >>> state = optimiser.init(x)
    >>> for _ in range(20):
    ...     updates, state = optimiser.update(None, state, x, residuals=x**2 - 2, jacobian=jnp.diag(2 * x))
    ...     x = optax.apply_updates(x, updates)
    >>> round(float(x[0]), 10)
    1.4142135624
    """

    def init(params: Any) -> _Damped:
        point = ravel_pytree(params)[0]
        return _Damped(
            point, jnp.asarray(jnp.inf), 0 * point, jnp.outer(0 * point, point), jnp.zeros(()), jnp.full((), 2.0)
        )

    def update(updates: Any, state: _Damped, params: Any, *, residuals: Array, jacobian: Array, **_: Any) -> Any:
        point, unravel = ravel_pytree(params)
        loss, gradient, curvature = residuals @ residuals, jacobian.T @ residuals, jacobian.T @ jacobian
        taken = point - state.point
        gain = (state.loss - loss) / jnp.maximum(-taken @ (2 * state.gradient + state.curvature @ taken), 1e-300)
        eased = state.damping * jnp.maximum(0.1, 1 - (2 * jnp.clip(gain, 0, 1) - 1) ** 3)
        eased = jnp.where(jnp.isinf(state.loss), damping * jnp.diag(curvature).max(), eased)
        accepted = _Damped(
            point, loss, gradient, curvature, eased + 1e-14 * jnp.trace(curvature) + 1e-100, jnp.full((), 2.0)
        )
        rejected = state._replace(damping=state.damping * state.growth, growth=jnp.minimum(2 * state.growth, 16))
        better = (loss < state.loss) & jnp.isfinite(curvature).all()
        state = jax.tree.map(lambda a, b: jnp.where(better, a, b), accepted, rejected)
        step = _step(state.point, state.gradient, state.curvature, state.damping, lower, upper)
        step *= jnp.minimum(1, max_step / jnp.maximum(abs(step).max(), 1e-300))
        return unravel(jnp.clip(state.point + step, lower, upper) - point), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _unblocked(point: Array, gradient: Array, lower: Any, upper: Any) -> Array:
    return ~(((point <= lower + 1e-12) & (gradient > 0)) | ((point >= upper - 1e-12) & (gradient < 0)))


def _step(point: Array, gradient: Array, curvature: Array, damping: Array, lower: Any, upper: Any) -> Array:
    """The damped Gauss-Newton step in the parameters that no bound holds back, or would stop on the way."""
    matrix = curvature + damping * jnp.eye(len(point))

    def solve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        free, step = state
        pinned = jnp.where(free, 0.0, step)
        reduced = jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(point)))
        step = _solve(reduced, jnp.where(free, -gradient - matrix @ pinned, pinned))
        inside = jnp.clip(step, lower - point, upper - point)
        return free & (inside == step), inside

    return lax.fori_loop(0, 3, solve, (_unblocked(point, gradient, lower, upper), 0 * point))[1]


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan for a positive definite matrix. It spares a run the time to load LAPACK."""

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] / rows[k, k]
        return jnp.where(jnp.arange(len(right))[:, None] == k, row[None], rows - rows[:, k, None] * row[None])

    return lax.fori_loop(0, len(right), eliminate, jnp.concatenate([matrix, right[:, None]], 1))[:, -1]


class Outcome(NamedTuple):
    point: Array
    loss: Array
    residuals: Array
    jacobian: Array
    iterations: Array
    converged: Array


def minimise(
    function: Callable[[Array], Array],
    retract: Callable[[Array, Array], Array],
    optimiser: optax.GradientTransformation | None,
    start: Array,
    bounds: tuple[Array, Array],
    count: int,
    max_iterations: Array,
) -> Outcome:
    """The best iterate for a function's `count` residuals. `retract` goes from a valid point towards another."""
    patience = 8 if optimiser is None else 100
    chosen = optimiser or levenberg_marquardt(lower=bounds[0], upper=bounds[1], max_step=1.5)
    extended = optax.with_extra_args_support(chosen)

    def loss_at(point: Array, residuals: Any = None, jacobian: Any = None) -> Array:
        """A line search insists that this takes every extra argument."""
        values = function(jnp.clip(point, *bounds))
        return values @ values

    def iterate(carry: tuple[Array, Any, Outcome, Array, Array]) -> tuple[Array, Any, Outcome, Array, Array]:
        point, state, best, record, since = carry
        jacobian, values = jax.jacfwd(lambda point: (function(point),) * 2, has_aux=True)(point)
        loss, gradient = values @ values, 2 * jacobian.T @ values
        usable = jnp.isfinite(gradient).all()
        new = best._replace(point=point, loss=loss, residuals=values, jacobian=jacobian)
        best = jax.tree.map(lambda a, b: jnp.where(usable & (loss < best.loss), a, b), new, best)
        gradient = jnp.where(_unblocked(point, gradient, *bounds), gradient, 0.0)
        updates, state = extended.update(
            gradient, state, point, value=loss, grad=gradient, value_fn=loss_at, residuals=values, jacobian=jacobian
        )
        progress = jnp.sqrt(best.loss) < jnp.sqrt(record) * (1 - _PROGRESS[0]) - _PROGRESS[1] * (optimiser is None)
        record, since = jnp.where(progress, best.loss, record), jnp.where(progress, 0, since + 1)

        # Converged: a Gauss-Newton step has nothing to gain; or progress has stopped where a short one gains little.
        slope, curvature = best.jacobian.T @ best.residuals, best.jacobian.T @ best.jacobian
        size = jnp.trace(curvature) + 1e-100
        stalled = since >= patience
        step = _step(best.point, slope, curvature, size * jnp.where(stalled, 1e-4, 1e-10), *bounds)
        gain = abs(step @ (2 * slope + curvature @ step))
        converged = jnp.isfinite(best.loss) & (gain <= _NOTHING + best.loss * jnp.where(stalled, 1e-3, _DECREMENT))
        best = best._replace(iterations=best.iterations + 1, converged=converged)
        following = jnp.clip(point + jnp.nan_to_num(updates), *bounds)  # type: ignore[arg-type]
        return retract(best.point, following), state, best, record, since

    def goes_on(carry: tuple[Array, Any, Outcome, Array, Array]) -> Array:
        _, _, best, _, since = carry
        alive = (best.iterations == 0) | jnp.isfinite(best.loss)
        return alive & ~best.converged & (best.iterations < max_iterations) & (since < 4 * patience)

    nothing, zero = jnp.full(count, jnp.nan), jnp.zeros((), int)
    first = Outcome(start, jnp.asarray(jnp.inf), nothing, jnp.outer(nothing, start), zero, jnp.asarray(False))
    return lax.while_loop(goes_on, iterate, (start, extended.init(start), first, first.loss, zero))[2]
