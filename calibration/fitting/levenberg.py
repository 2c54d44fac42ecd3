"""Levenberg-Marquardt with bounds, as an optax optimiser."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxpricer.core import ArrayLike

_ACTIVE_SET_PASSES = 3
_ON_BOUND = 1e-12
_MOST_GROWTH = 16  # of the damping, after steps that fail in a row


class Bounds(NamedTuple):
    lower: Array
    upper: Array

    def blocks(self, point: Array, gradient: Array) -> Array:
        """Where descent would leave the bounds at once."""
        at_lower = (point <= self.lower + _ON_BOUND) & (gradient > 0)
        return at_lower | ((point >= self.upper - _ON_BOUND) & (gradient < 0))


class _State(NamedTuple):
    point: Array
    """The best so far, to which the loss, gradient and curvature belong."""
    loss: Array
    gradient: Array
    curvature: Array
    damping: Array
    growth: Array


def levenberg_marquardt(
    *, lower: ArrayLike = -jnp.inf, upper: ArrayLike = jnp.inf, damping: float = 1e-3, max_step: float = jnp.inf
) -> optax.GradientTransformationExtraArgs:
    """Minimise a sum of squares within bounds, by steps `-(J'J + damping I)^-1 J'r`, damped as in Nielsen (1999).

    The update after a step that raised the loss goes back and tries a shorter one, so each iteration needs one
    evaluation.

    Args:
        lower: The bounds of the flattened parameters.
        upper: Their upper bounds.
        damping: At the start, relative to the largest curvature.
        max_step: The most by which one step may move any parameter.

    Returns:
        An optimiser whose `update` takes `residuals=` and `jacobian=` at `params`, with a column for each of the
        flattened parameters. It ignores the gradient.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import calibration
        >>> optimiser = calibration.levenberg_marquardt()
        >>> x = jnp.array([3.0])
        >>> state = optimiser.init(x)
        >>> for _ in range(8):
        ...     updates, state = optimiser.update(None, state, x, residuals=x**2 - 2, jacobian=jnp.diag(2 * x))
        ...     x = optax.apply_updates(x, updates)
        >>> round(float(x[0]), 10)
        1.4142135624
    """
    bounds = Bounds(jnp.asarray(lower), jnp.asarray(upper))

    def init(params: optax.Params) -> _State:
        point, _ = ravel_pytree(params)
        zero = 0 * point
        return _State(point, jnp.asarray(jnp.inf), zero, jnp.outer(zero, point), jnp.zeros(()), jnp.full((), 2.0))

    def update(
        updates: optax.Updates, state: _State, params: optax.Params, *, residuals: Array, jacobian: Array, **_: object
    ) -> tuple[optax.Updates, _State]:
        point, unravel = ravel_pytree(params)
        state = _judge(state, point, residuals, jacobian, damping)
        step = damped_step(state.point, state.gradient, state.curvature, state.damping, bounds)
        step *= jnp.minimum(1, max_step / jnp.maximum(abs(step).max(), 1e-300))
        return unravel(jnp.clip(state.point + step, *bounds) - point), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _judge(state: _State, point: Array, residuals: Array, jacobian: Array, first_damping: float) -> _State:
    """Accept the step to `point` and ease the damping by how well it was foreseen; or stay, and damp more."""
    loss = residuals @ residuals
    curvature = jacobian.T @ jacobian
    taken = point - state.point
    foreseen = -taken @ (2 * state.gradient + state.curvature @ taken)
    gain = (state.loss - loss) / jnp.maximum(foreseen, 1e-300)
    eased = state.damping * jnp.maximum(0.1, 1 - (2 * jnp.clip(gain, 0, 1) - 1) ** 3)
    eased = jnp.where(jnp.isinf(state.loss), first_damping * jnp.diag(curvature).max(), eased)
    damping = eased + 1e-14 * jnp.trace(curvature) + 1e-100
    accepted = _State(point, loss, jacobian.T @ residuals, curvature, damping, growth=jnp.full((), 2.0))
    rejected = state._replace(damping=state.damping * state.growth, growth=jnp.minimum(2 * state.growth, _MOST_GROWTH))
    is_better = (loss < state.loss) & jnp.isfinite(curvature).all()
    return jax.tree.map(lambda new, old: jnp.where(is_better, new, old), accepted, rejected)


class _ActiveSet(NamedTuple):
    is_free: Array
    step: Array
    passes_left: Array


def damped_step(point: Array, gradient: Array, curvature: Array, damping: Array, bounds: Bounds) -> Array:
    """The Gauss-Newton step in the parameters that no bound holds back, or would stop on the way."""
    matrix = curvature + damping * jnp.eye(len(point))

    def solve_for_free(state: _ActiveSet) -> _ActiveSet:
        is_free = state.is_free
        pinned = jnp.where(is_free, 0.0, state.step)
        reduced = jnp.where(is_free[:, None] & is_free[None], matrix, jnp.eye(len(point)))
        step = _solve(reduced, jnp.where(is_free, -gradient - matrix @ pinned, pinned))
        inside = jnp.clip(step, bounds.lower - point, bounds.upper - point)
        is_stopped = is_free & (inside != step)
        return _ActiveSet(is_free & ~is_stopped, inside, jnp.where(is_stopped.any(), state.passes_left - 1, 0))

    first = _ActiveSet(~bounds.blocks(point, gradient), 0 * point, jnp.asarray(_ACTIVE_SET_PASSES))
    return lax.while_loop(lambda state: state.passes_left > 0, solve_for_free, first).step


def _solve(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan for a positive definite matrix. It spares a run the time to load LAPACK."""

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] / rows[k, k]
        return jnp.where(jnp.arange(len(right))[:, None] == k, row[None], rows - rows[:, k, None] * row[None])

    return lax.fori_loop(0, len(right), eliminate, jnp.concatenate([matrix, right[:, None]], 1))[:, -1]
