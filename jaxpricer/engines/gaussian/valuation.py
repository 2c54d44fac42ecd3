"""Options on swaps, one at a time under `vmap`: their values, statuses and Greeks."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.core.status import Status
from jaxpricer.core.types import nan_where
from jaxpricer.engines.accuracy import meets, status_of
from jaxpricer.engines.gaussian.bond_option import time_value
from jaxpricer.models import Model, with_unchecked_parameters
from jaxpricer.models.names import check_single, parameters
from jaxpricer.models.rates import Currency
from jaxpricer.products.rates import SwapOptions
from jaxpricer.runtime import kernel, kernel_result


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Job:
    side: str = "domestic"
    orders: tuple[int, ...] = (8, 5, 4)
    """Of the rule in each direction across the swap's own. One factor needs none."""


@kernel_result
class OptionValues(NamedTuple):
    """In the side's currency. Values are NaN unless the status is OK."""

    value: Array
    error: Array
    status: Array
    time_value: Array
    """Over the annuity."""
    annuity: Array
    """Today's value of a fixed rate of 1, times the notional."""
    swap_rate: Array


@kernel_result
class OptionGreeks(NamedTuple):
    value: Array
    error: Array
    status: Array
    theta: Array
    rho: Array
    parameters: Array
    """A row for each of the model's numbers, in its order."""


@kernel(purpose="options on rates")
def value_options(job: Job, model: Model, options: SwapOptions, tolerance: Array) -> OptionValues:
    """For flat options. The tolerance is relative to the notional."""
    check_single(model)
    currency = model.currency(job.side)
    is_valid = jnp.asarray(model.is_valid())
    return jax.vmap(lambda option: _value(job, currency, is_valid, option, tolerance))(options)


@kernel(purpose="options on rates")
def greeks_of_options(job: Job, model: Model, options: SwapOptions, tolerance: Array) -> OptionGreeks:
    """Each option's gradient in reverse, which costs the same however many pillars the curve has."""
    check_single(model)
    is_valid = jnp.asarray(model.is_valid())

    def value(time: Array, shift: Array, numbers: dict[str, Array], option: SwapOptions) -> tuple[Array, OptionValues]:
        currency = with_unchecked_parameters(model, numbers).currency(job.side)
        currency = currency._replace(rates=currency.rates.shifted(shift))
        expiry = jnp.where(option.expiry > 0, option.expiry - time, option.expiry)
        dates, floating = jax.tree.map(lambda each: each - time, (option.dates, option.floating))
        found = _value(
            job, currency, is_valid, option._replace(expiry=expiry, dates=dates, floating=floating), tolerance
        )
        return found.value, found

    numbers = parameters(model)
    gradient = jax.vmap(jax.grad(value, (0, 1, 2), has_aux=True), (None, None, None, 0))
    (theta, rho, gradients), found = gradient(0.0, 0.0, numbers, options)
    one_or_nan = nan_where(found.status != Status.OK.value)
    stacked = jnp.stack([gradients[name] for name in numbers]) * one_or_nan[None]
    return OptionGreeks(found.value, found.error, found.status, theta * one_or_nan, rho * one_or_nan, stacked)


def _value(job: Job, currency: Currency, is_valid: Array, option: SwapOptions, tolerance: Array) -> OptionValues:
    swap = currency.swap(option.dates, option.accruals, option.floating)
    is_fixed = option.expiry < 0
    swap_rate = jnp.where(is_fixed, option.fixing, swap.rate)
    premium = error = jnp.zeros(())
    if currency.rates.factors:
        expiry = jnp.where(option.expiry > 0, option.expiry, 0.0)
        flows = swap.floating - option.strike * swap.fixed
        years = jax.tree.map(lambda each: jnp.where(is_fixed, 0.0, each - expiry), (option.dates, option.floating))
        exposures = currency.swap_exposures(*years)
        premium, error = time_value(flows, exposures, currency.covariance(expiry), job.orders)
    gain = swap_rate - option.strike
    value = swap.annuity * jnp.where(option.sign == 0, gain, jnp.maximum(option.sign * gain, 0)) + premium
    status = status_of(meets(value, error, tolerance), is_valid)
    one_or_nan = nan_where(status != Status.OK.value)
    return OptionValues(
        value=option.notional * value * one_or_nan,
        error=jnp.abs(option.notional) * error,
        status=status,
        time_value=premium * one_or_nan / jnp.where(swap.annuity > 0, swap.annuity, 1.0),
        annuity=swap.annuity * option.notional,
        swap_rate=swap_rate,
    )
