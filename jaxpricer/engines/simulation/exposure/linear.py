"""The exact value of cash flows on each path: of swaps, of forwards, and of the swaps that exercises have entered."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import Values
from jaxpricer.engines.simulation.exposure.holdings import Flows
from jaxpricer.engines.simulation.exposure.recording import Curves, Recording
from jaxpricer.runtime import kernel

FLOWS_IN_A_BUNDLE = 8


class Bundles(NamedTuple):
    """Each is a few flows of one trade at one date, whose ratios are fixed at one time."""

    amount: Values
    payment: Values
    start: Values
    end: Values
    spread_years: Values
    on_index: Values
    spot_date: Values
    """This and those above have a column for each flow."""
    time: Values
    fixed_at: Values
    domestic: Values
    above: Values
    """The number of the rates whose bond is above the line in a ratio."""


class Bundled(NamedTuple):
    """One trade's bundles, and for each the numbers of its date, its fixing's step and the exercise that enters it."""

    bundles: Bundles
    date: np.ndarray
    fixing_step: np.ndarray
    exercise: np.ndarray


def bundled(
    flows: Flows, steps: np.ndarray, fixing_steps: np.ndarray, times: np.ndarray, exercises: np.ndarray
) -> Bundled:
    """`steps` are those of the dates, `times` those of all steps, and `exercises` the steps of the trade's own."""
    latest = np.searchsorted(exercises, steps, side="right") - 1
    is_owed = (flows.payment[None] > times[steps][:, None] + 1e-7) & (latest[:, None] >= flows.first_exercise[None])
    date, flow = np.nonzero(is_owed)
    own = Flows._make(field[flow] for field in flows)
    # Until it is fixed, what is lent at a start and paid back at the end is worth a bond for the start.
    is_bond = own.has_ratio & (own.on_index == 0) & (own.end == own.payment) & (fixing_steps[flow] > steps[date])
    has_ratio = own.has_ratio & ~is_bond
    payment = np.where(is_bond, own.start, own.payment)
    exercise = np.minimum(own.last_exercise, latest[date])
    group = _numbered(date, exercise)
    fixed = np.where(has_ratio, np.minimum(fixing_steps[flow], steps[date]), 0)
    last_fixed = np.zeros(len(group), int)
    np.maximum.at(last_fixed, group, fixed)
    fixed = np.where(has_ratio, fixed, last_fixed[group])
    group = _numbered(group, fixed)
    merged = _numbered(group, has_ratio * (1 + flow), payment, own.spread_years)
    kept = np.unique(merged, return_index=True)[1]
    amounts = np.bincount(merged, own.amount)
    kept, amounts = kept[amounts != 0], amounts[amounts != 0]
    place = np.arange(len(kept)) - np.searchsorted(group[kept], group[kept])
    is_first = place % FLOWS_IN_A_BUNDLE == 0
    first = kept[is_first]

    def laid_out(values: np.ndarray, unused: np.ndarray | float = 0.0) -> np.ndarray:
        table = np.zeros((len(first), FLOWS_IN_A_BUNDLE)) + unused
        table[np.cumsum(is_first) - 1, place % FLOWS_IN_A_BUNDLE] = values
        return table

    now, then = times[steps[date[first]]], times[fixed[first]]
    start, end = (
        laid_out(np.where(has_ratio, each, times[fixed])[kept], then[:, None]) for each in (own.start, own.end)
    )
    others = (laid_out(each[kept]) for each in (own.spread_years, own.on_index, own.spot_date))
    none = np.zeros(len(first), int)
    bundles = Bundles._make(
        [laid_out(amounts), laid_out(payment[kept], now[:, None]), start, end, *others, now, then, none, none]
    )
    return Bundled(bundles, date[first], fixed[first], exercise[first])


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """The rank of each entry's keys among the distinct ones."""
    order = np.lexsort(keys[::-1])
    is_new = np.any([key[order][1:] != key[order][:-1] for key in keys], 0)
    ranks = np.zeros(len(order), int)
    ranks[order[1:]] = np.cumsum(is_new)
    return ranks


def _exponents(bundle: Bundles, covariances: Array, curves: Curves) -> Array:
    """Each flow's log is linear in a bundle's rows. The last column is its constant."""
    slots = curves.reversions.shape[1]
    unit = jnp.eye(slots, slots + 1)  # a path for each factor's slope, and one with no factors
    domestic, above = jnp.asarray(bundle.domestic), jnp.asarray(bundle.above)
    time, fixed_at, spot_date = map(jnp.asarray, (bundle.time, bundle.fixed_at, bundle.spot_date))
    logs = [
        curves.log_bonds(domestic, covariances[0], unit, time, jnp.asarray(bundle.payment)),
        -curves.log_bonds(domestic, covariances[1], unit, fixed_at, jnp.asarray(bundle.end)),
        curves.log_bonds(above, covariances[2], unit, fixed_at, jnp.asarray(bundle.start)),
    ]
    constant = sum(each[:, -1] for each in logs) + curves.spreads[domestic] * bundle.spread_years
    constant += curves.log_discount(domestic, spot_date) - curves.log_discount(above, spot_date)
    slopes = [each[:, :-1] - each[:, -1:] for each in logs]
    return jnp.concatenate([jnp.ones((len(constant), 1)), bundle.on_index[:, None], *slopes, constant[:, None]], 1)


@kernel(purpose="the linear trades", is_light=False)
def value_bundles(bundles: Bundles, market: Recording, gates: Values) -> Array:
    """Discounted, on each path. A bundle's rows are the deflator, the index, and the factors of its three bonds."""
    exponents = jax.vmap(_exponents, (0, 0, None))(bundles, jnp.asarray(market.covariances), market.curves)
    rows = jnp.asarray(market.rows).astype(float)
    total = jnp.zeros(gates.shape)
    for flow in range(FLOWS_IN_A_BUNDLE):
        terms = (exponents[:, flow, row, None] * rows[:, row] for row in range(rows.shape[1]))
        total += bundles.amount[:, flow, None] * jnp.exp(sum(terms, exponents[:, flow, -1:]))
    return (total * gates).astype(jnp.float32)


@kernel(purpose="the linear trades' derivatives", is_light=False)
def bundles_in_reverse(bundles: Bundles, market: Recording, gates: Values, gradient: Values) -> tuple[Recording, Array]:
    return jax.vjp(lambda *moving: value_bundles.function(bundles, *moving), market, gates)[1](gradient)
