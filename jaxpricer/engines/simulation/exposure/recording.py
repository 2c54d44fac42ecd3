"""The market on every step of a chunk of paths, as plain arrays. Their readers compile for no one model."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.types import Values
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.launches import Sequence
from jaxpricer.engines.simulation.paths import BlockEnd, Carry, Observer, Simulation, run_paths
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.models.cross_asset.dynamics import CrossAssetDynamics, State
from jaxpricer.models.dynamics import IndexMove
from jaxpricer.models.factor_steps import log_bond_shifts, mix
from jaxpricer.models.names import parameters, with_unchecked_parameters
from jaxpricer.numerics.special import decay_integral
from jaxpricer.runtime import kernel, kernel_result
from jaxpricer.runtime.padding import padded_size

_FEWEST_RATES = 8
_FEWEST_PILLARS = 4
OWN_DEFLATOR = 1
"""The column of the model's currency."""
MOVES = ("log_before", "log_after", "variance")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Columns:
    """What is recorded on each step: each variable as its kind, and the name of its index, currency or motion."""

    names: tuple[tuple[str, str], ...]
    factor_slots: int
    """As many as any rates have factors, and at least 1."""

    @classmethod
    def of(cls, model: CrossAsset, is_watched: bool) -> "Columns":
        names = [("zero", ""), *(("log_deflator", name) for name in model.links() if not model.why_not_paid_in(name))]
        names += [(kind, name) for name in model.indices for kind in ("log_index", "volatility", *MOVES * is_watched)]
        names += [("factor", name) for name in model.factors]
        names += [("motion", name) for name in model.dynamics("qe").motions]
        return cls(tuple(names), max(1, *(len(rates.factors) for rates in model.rates.values())))

    def number(self, kind: str, name: str) -> int:
        """That of the zeros, if it has no such variable."""
        return self.names.index((kind, name)) if (kind, name) in self.names else 0

    def of_factors(self, kind: str, rates: str) -> list[int]:
        return [self.number(kind, f"{rates}_{slot + 1}") for slot in range(self.factor_slots)]


@kernel_result
class Curves(NamedTuple):
    """With a row for each of the model's rates. Unused factors never move."""

    times: Array
    logs: Array
    """Of the discount factors, which are linear between the times."""
    reversions: Array
    spreads: Array

    def log_discount(self, rates: Array, time: Array) -> Array:
        times, logs = self.times[rates], self.logs[rates]
        left = (times[1:-1].reshape((1,) * time.ndim + (-1,)) < time[..., None]).sum(-1)
        return logs[left] + (jnp.diff(logs) / jnp.diff(times))[left] * (time - times[left])

    def log_bonds(self, rates: Array, covariance: Array, factors: Array, time: Array, maturities: Array) -> Array:
        """With a row for each maturity."""
        on_curve = self.log_discount(rates, jnp.append(maturities, time))
        exposures = decay_integral(self.reversions[rates][None], (maturities - time)[:, None])
        return (on_curve[:-1] - on_curve[-1])[:, None] + log_bond_shifts(exposures, factors, covariance)


@kernel_result
class Recording(NamedTuple):
    """The first step is today. The same type holds a value's derivatives in these."""

    rows: Values
    """Of shape (steps times columns, paths), in single precision. A deflator is the discounted value of a currency."""
    covariances: Values
    """Of shape (steps times rates, ...): that of those rates' factors and their integrals."""
    curves: Curves


class Chunk(NamedTuple):
    """Which paths are taken."""

    sequence: Sequence
    key: Values
    number: int


def _curves(model: CrossAsset, slots: int) -> Curves:
    pillars = max(1 if rates.times is None else len(rates.times) for rates in model.rates.values())
    width = padded_size(pillars + 1, 1, _FEWEST_PILLARS)
    rows = []
    for name, rates in model.rates.items():
        times = lax.stop_gradient(jnp.concatenate([np.zeros(1), np.ones(1) if rates.times is None else rates.times]))
        times = jnp.concatenate([times, times[-1] + np.arange(1.0, width - len(times) + 1)])
        reversions = [factor.mean_reversion for factor in rates.factors] + [0.0] * (slots - len(rates.factors))
        spread = 0.0 if rates.projection_spread is None else rates.projection_spread
        logs = rates.log_discount(times, model.curve_of(name).nominal)
        rows.append(Curves(times, logs, jnp.stack(reversions), jnp.asarray(spread)))
    rows += rows[-1:] * (padded_size(len(rows), 1, _FEWEST_RATES) - len(rows))
    return jax.tree.map(lambda *each: jnp.stack(each), *rows)


class _Recorder(Observer[State, dict[str, IndexMove], Array, tuple[Array, Array]]):
    """Each block is one step. From block to block it keeps the Brownian motions, with their correlations."""

    dynamics: CrossAssetDynamics

    def __init__(self, simulation: Simulation, columns: Columns) -> None:
        super().__init__(simulation)
        self.columns = columns
        self.watched = [name for kind, name in columns.names if kind == MOVES[0]]

    def start(self, state: State) -> Carry[State, dict[str, IndexMove], Array]:
        zero = jnp.zeros(state.rates.factors.shape[1])
        motions = jnp.zeros((len(self.dynamics.motions), len(zero)))
        return Carry(state, dict.fromkeys(self.watched, IndexMove(zero, zero, zero)), motions)

    def after_step(
        self, memory: dict[str, IndexMove], before: State, after: State, time: Array, dt: Array
    ) -> dict[str, IndexMove]:
        own = self.dynamics.own
        return {
            name: self.dynamics.hybrids[name].index_move(own(before, name), own(after, name), time, dt)
            for name in memory
        }

    def after_block(
        self, carry: Carry[State, dict[str, IndexMove], Array], end: BlockEnd
    ) -> tuple[Carry[State, dict[str, IndexMove], Array], tuple[Array, Array]]:
        lower = self.dynamics.lower_at(end.time) * jnp.sqrt(jnp.asarray(self.simulation.grid.lengths)[end.number])
        motions = carry.block_memory + lax.stop_gradient(mix(lower, end.shocks[: len(lower)]))
        carry = carry._replace(block_memory=motions)
        return carry, self.recorded(carry, end.time)

    def recorded(self, carry: Carry[State, dict[str, IndexMove], Array], time: Array) -> tuple[Array, Array]:
        dynamics = self.dynamics
        state = carry.state
        # The paths' likelihood ratios are 1, so that this is their log, with its derivative.
        log_discount = dynamics.log_discount(state, time) + (dynamics.likelihood_ratio(state) - 1)
        zero = jnp.zeros(state.rates.factors.shape[1])

        def variable(kind: str, name: str) -> Array:
            if kind == "log_deflator":
                return log_discount + dynamics.log_exchange_rate(name, state, time)
            if kind == "log_index":
                return dynamics.log_level(name, state, time)
            if kind == "volatility":
                return dynamics.hybrids[name].observe(dynamics.own(state, name), time).volatility
            if kind == "factor":
                return state.rates.factors[list(dynamics.model.factors).index(name)]
            if kind == "motion":
                return carry.block_memory[dynamics.motions.index(name)]
            return getattr(carry.step_memory[name], kind) if kind in MOVES else zero

        def covariance(rates: str) -> Array:
            own = dynamics.rates_of(state, rates).covariance
            count = len(own) // 2
            spare = (0, 0), (0, self.columns.factor_slots - count)
            return jnp.pad(own.reshape(2, count, 2, count), spare * 2).reshape(2 * self.columns.factor_slots, -1)

        rows = [(variable(*name) + zero).astype(jnp.float32) for name in self.columns.names]
        return jnp.stack(rows), jnp.stack([covariance(rates) for rates in dynamics.model.rates])


@kernel(purpose="the simulation", is_light=False)
def record(simulation: Simulation, columns: Columns, chunk: Chunk) -> Recording:
    assert isinstance(simulation.model, CrossAsset)
    number = jnp.asarray(chunk.number)
    draw = Draw(chunk.sequence.points(number), jnp.asarray(chunk.key), number, jnp.asarray(1))
    recorder = _Recorder(simulation, columns)
    today = recorder.recorded(recorder.start(recorder.dynamics.start(draw.points.shape[1])), jnp.zeros(()))
    rows, covariances = (
        lax.collapse(jnp.concatenate([first[None], rest]), 0, 2)
        for first, rest in zip(today, run_paths(recorder, draw)[1], strict=True)
    )
    return Recording(rows, covariances, _curves(simulation.model, columns.factor_slots))


@kernel(purpose="the simulation's derivatives", is_light=False)
def record_in_reverse(simulation: Simulation, columns: Columns, chunk: Chunk, gradient: Recording) -> Array:
    """A value's derivatives in the model's parameters, in their order."""
    values = parameters(simulation.model)

    def recorded(flat: Array) -> Recording:
        model = with_unchecked_parameters(simulation.model, dict(zip(values, jnp.unstack(flat), strict=True)))
        return record.function(simulation._replace(model=model), columns, chunk)

    return jax.vjp(recorded, jnp.stack(list(values.values())))[1](gradient)[0]
