"""The trades' mean values over one scrambling's paths, and their derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpricer.engines.bumps import Bumps
from jaxpricer.engines.simulation.contracts.exercise import Rule, states_at
from jaxpricer.engines.simulation.contracts.walk import Date, Plan, Tile, as_simulated, walk
from jaxpricer.models import Model
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.runtime import kernel, kernel_result


class Controls(NamedTuple):
    """An option on the index for each trade and each of its dates."""

    strike: Array
    sign: Array
    amount: Array


@kernel_result
class Means(NamedTuple):
    """For each trade, and a unit of notional."""

    value: Array
    control: Array


class _Account(NamedTuple):
    is_alive: Array
    value: Array
    control: Array
    hedges: Array
    """Against the next block's shocks. Their gains have the mean 0."""
    first_state: Array
    """Of the regression, at the block before."""


@kernel()
def value_chunk(
    plan: Plan, model: Hybrid, tile: Tile, rules: Rule | None, controls: Controls | None, key: Array
) -> Means:
    trades = len(tile.grid.places)

    def settle(account: _Account, date: Date) -> tuple[_Account, Array]:
        events = date.events
        is_alive = account.is_alive
        discount = date.market.discount * date.weight
        value = account.value + is_alive * events.pays * discount[None]
        if rules is not None:
            rule = jax.tree.map(lambda field: field[:, date.block], rules)
            states = states_at(model, tile.contracts, date)
            first_state = lax.stop_gradient(states[:, 0])
            ends, hedges = jax.vmap(Rule.at)(rule, states, (first_state - account.first_state).std(1))
            is_allowed = jnp.asarray(events.may_exercise)
            if tile.contracts.is_continuous:
                is_allowed &= (date.numbers % plan.stride == 0)[:, None]
            ends = jnp.where(is_allowed, is_alive * ends, 0.0)
            value += ends * jnp.asarray(events.exercise) * discount[None] - (account.hedges * date.shocks[None]).sum(1)
            is_alive -= ends
            hedges *= (is_alive * lax.stop_gradient(discount)[None])[:, None]
            account = account._replace(is_alive=is_alive, hedges=hedges, first_state=first_state)
        control = account.control
        if controls is not None:
            strike, sign, amount = (field[jnp.arange(trades), date.numbers, None] for field in controls)
            payoff = jnp.maximum(sign * (date.market.index[None] - strike), 0)
            control += jnp.where(date.numbers[:, None] >= 0, amount * payoff * discount[None], 0.0)
        return account._replace(value=value, control=control), date.weight.mean()

    zero = jnp.zeros((trades, tile.points.shape[1]))
    no_hedges = jnp.zeros((trades, 0 if rules is None else rules.coefficients.shape[2] - 2, zero.shape[1]))
    account, weights = walk(plan, model, tile, key, settle, _Account(zero + 1, zero, zero, no_hedges, zero))
    # The weights have the mean 1, so this takes out only noise.
    value = account.value.mean(1)
    return Means(value - lax.stop_gradient(value) * (weights[-1] - 1), account.control.mean(1))


@kernel()
def slopes_of_chunk(plan: Plan, model: Model, tile: Tile, rules: Rule | None, bumps: Array, key: Array) -> Array:
    """For a tile of one trade: its value, and then its derivative in each of the flat `Bumps`, in one reverse pass."""

    def value(flat: Array) -> Array:
        moves = Bumps.of(flat)
        ends = tile.grid.ends - moves.time * jnp.nan_to_num(tile.grid.mobility)
        moved = tile._replace(grid=tile.grid._replace(ends=ends))  # type: ignore[arg-type]
        return value_chunk.function(
            plan, as_simulated(moves.applied_to(model), tile.contracts), moved, rules, None, key
        ).value[0]

    found, slopes = jax.value_and_grad(value)(bumps)
    return jnp.append(found, slopes)
