"""The simulated step of several indices. Each takes its own hybrid's step, on normals that carry its quanto drift.

Under the model's bank account, a Brownian motion of another currency's economy gains the drift `-rho nu` for each FX
rate on the way there, where `nu` is that rate's whole volatility and `rho` their correlation.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of, piece_at, value_at
from jaxpricer.core.types import Values, namespace
from jaxpricer.models.cross_asset.parameters import CrossAssetParameters
from jaxpricer.models.dynamics import Economy, GaussianDynamics, IndexMove, MarketDynamics, Observation, Scales
from jaxpricer.models.factor_steps import FactorState, FactorStep, mix
from jaxpricer.models.hybrid.dynamics import STEPS_IN_A_REVERSION, Diffused
from jaxpricer.models.hybrid.dynamics import State as IndexState
from jaxpricer.models.jumps import Draw
from jaxpricer.models.volatility import Constant
from jaxpricer.numerics.cholesky import cholesky
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.runtime.fusion import materialise


class State(NamedTuple):
    indices: tuple[IndexState, ...]
    """Without their rates."""
    rates: FactorState


class CrossAssetDynamics(GaussianDynamics[State]):
    def __init__(self, model: CrossAssetParameters, scheme: str) -> None:
        self.model = model
        self.knots = knots_of(model)
        self.links = model.links()
        self.hybrids = {name: model.hybrid(name).dynamics(scheme) for name in model.indices}
        payouts = [own.payouts for own in self.hybrids.values()]
        self.payouts = namespace(payouts).concatenate([np.zeros(0), *payouts])
        still = [f"{name}_vol" for name, index in model.indices.items() if type(index.volatility) is Constant]
        self.motions = [name for name in model.brownian_motions if name not in still]
        """Those that are drawn. Two normals for each index's jumps follow them."""
        self.jumping = [name for name, index in model.indices.items() if index.jumps is not None]
        self.normals = max(len(self.motions) + 2 * len(self.jumping), 1)
        rows = np.array([model.brownian_motions.index(name) for name in self.motions], int)
        self.matrices = model.correlation_matrices()[:, rows][:, :, rows]
        self.lowers = cholesky(self.matrices).lower if len(rows) else self.matrices

    def with_likelihood_ratios(self) -> Self:
        weighted = copy.copy(self)
        weighted.hybrids = {name: own.with_likelihood_ratios() for name, own in self.hybrids.items()}
        return weighted

    def likelihood_ratio(self, state: State) -> Array:
        return functools.reduce(jnp.multiply, [own.weight for own in state.indices], jnp.ones(1))

    def start(self, paths: int) -> State:
        indices = [own.start(paths) for own in self.hybrids.values()]
        return _state(indices, FactorState.today(len(self.model.factors), paths))

    def rates_of(self, state: State, *names: str) -> FactorState:
        factors = list(self.model.factors)
        return state.rates.of_rows([factors.index(own) for name in names for own in self.model.factor_names(name)])

    def own(self, state: State, name: str) -> IndexState:
        """The state of that index's hybrid."""
        index = self.model.indices[name]
        own = state.indices[list(self.hybrids).index(name)]
        return own._replace(rates=self.rates_of(state, index.domestic, index.foreign))

    def on_arrival(self, state: State, time: Array) -> State:
        return _state([own.on_arrival(self.own(state, name), time) for name, own in self.hybrids.items()], state.rates)

    def least_steps(self, time: Array) -> Array | float:
        needs: list[Array | float] = [
            STEPS_IN_A_REVERSION * abs(factor.mean_reversion) for factor in self.model.factors.values()
        ]
        needs += [own.least_steps(time) for own in self.hybrids.values()]
        return functools.reduce(namespace(self.model, time).maximum, needs, 0.0 * time)

    def typical_scales(self, time: Values) -> Scales:
        """The largest of any index."""
        scales = [Scales(0 * time, 0 * time, 0 * time), *(own.typical_scales(time) for own in self.hybrids.values())]
        maximum = namespace(self.model, time).maximum
        return Scales._make(functools.reduce(maximum, each) for each in zip(*scales, strict=True))

    def lower_at(self, time: Array) -> Array:
        """Each of the `motions`, as weights on a step's normals."""
        return jnp.asarray(self.lowers)[piece_at(self.model.skew_knots(), time)]

    def _is_inverted(self, name: str) -> bool:
        """Whether it is the FX rate by which its own domestic currency is reached."""
        return any(link.name == name for link in self.links[self.model.indices[name].domestic])

    def stepper(self, time: Array, dt: Array) -> Callable[[State, Array], State]:
        model = self.model
        lower = self.lower_at(time)
        matrix = jnp.asarray(self.matrices)[piece_at(model.skew_knots(), time)]
        place = {name: row for row, name in enumerate(self.motions)}
        factors = list(model.factors.values())
        factor_step = FactorStep(factors, lower[len(lower) - len(factors) :], time, dt) if factors else None
        diffusers = {name: own.diffuser(time, dt) for name, own in self.hybrids.items()}
        # An FX rate moves before all that takes a drift from it.
        order = sorted(
            diffusers, key=lambda name: len(self.links[model.indices[name].domestic]) - self._is_inverted(name) / 2
        )

        def step(state: State, drawn: Array) -> State:
            normals = materialise(mix(lower, drawn[: len(lower)]))
            areas: dict[str, Array] = {}  # the integral of each index's whole volatility over the step

            def under(rates: str, motion: str) -> Array:
                """Its normal under those rates' own bank account."""
                if motion not in place:
                    return jnp.zeros(drawn.shape[1])
                normal = normals[place[motion]]
                for index, sign in self.links.get(rates, ()):
                    normal -= sign * matrix[place[motion], place[index]] * lax.rsqrt(dt) * areas[index]
                return normal

            jumps = {name: self._jump(name, time, dt, drawn) for name in order}
            jumped = {name: own.jumped(self.own(state, name), jumps[name]) for name, own in self.hybrids.items()}
            diffused: dict[str, Diffused] = {}
            for name in order:
                index = model.indices[name]
                if self._is_inverted(name):  # it takes a drift from itself, which must be known before its step
                    trials = [diffusers[name](jumped[name], 0 * drawn[0] + side, 0 * drawn[0]) for side in (-1, 1)]
                    root_mean_square = safe_sqrt((trials[0].variance + trials[1].variance) / 2 * dt)
                    areas[name] = jnp.sign(trials[0].move.mean + trials[1].move.mean) * root_mean_square
                normal = under(index.domestic, f"{name}_vol")
                rest = under(index.domestic, name) - value_at(index.volatility.index_correlation, time) * normal
                diffused[name] = diffusers[name](jumped[name], normal, rest)
                areas[name] = diffused[name].scale * diffused[name].move.mean
            if factor_step is not None:
                own = jnp.stack([under(rates, motion) for rates in model.rates for motion in model.factor_names(rates)])
                state = state._replace(rates=factor_step.advance(state.rates, factor_step.sigma * jnp.sqrt(dt) * own))
            indices = [
                hybrid.advanced(jumped[name], jumps[name], diffused[name], self.own(state, name).rates, dt)
                for name, hybrid in self.hybrids.items()
            ]
            return _state(indices, state.rates)

        return step

    def _jump(self, name: str, time: Array, dt: Array, drawn: Array) -> Draw | None:
        jumps = self.model.indices[name].jumps
        if jumps is None:
            return None
        first = len(self.motions) + 2 * self.jumping.index(name)
        draw = jumps.draw_as_foreign if self._is_inverted(name) else jumps.draw
        return draw(time, dt, drawn[first : first + 2], self.hybrids[name].least_intensity)

    def log_discount(self, state: State, time: Array) -> Array:
        own = self.rates_of(state, self.model.currency)
        return self.model.domestic.log_discount(time) - own.convexity() - own.integrals.sum(0)

    def log_level(self, name: str, state: State, time: Array) -> Array:
        return self.hybrids[name].log_index(self.own(state, name), time)

    def log_exchange_rate(self, currency: str, state: State, time: Array) -> Array | float:
        """Of one unit of it, in the model's currency."""
        return sum(sign * self.log_level(index, state, time) for index, sign in self.links[currency])

    def log_bonds(self, rates: str, state: State, time: Array, maturities: Array) -> Array:
        return self.rates_of(state, rates).log_bonds(self.model.curve_of(rates), time, maturities)

    def observe(self, state: State, time: Array) -> Observation:
        """Of the first index, if there is one."""
        discount = jnp.exp(self.log_discount(state, time))
        for name, own in self.hybrids.items():
            return own.observe(self.own(state, name), time)._replace(discount=discount)
        return Observation(np.nan * discount, discount, np.nan * discount)

    def economy(self, state: State, time: Array, tenors: Array) -> Economy:
        seen = {name: own.observe(self.own(state, name), time) for name, own in self.hybrids.items()}
        return Economy(
            indices={name: own.level for name, own in seen.items()},
            volatilities={name: own.volatility for name, own in seen.items()},
            yields={
                name: -self.log_bonds(name, state, time, time + tenors) / tenors[:, None] for name in self.model.rates
            },
        )


def _state(indices: Sequence[IndexState], rates: FactorState) -> State:
    return State(tuple(own._replace(rates=None) for own in indices), rates)  # type: ignore[arg-type]


class TradeDynamics(CrossAssetDynamics, MarketDynamics[State]):
    """For a trade on the model's first few indices, which pays in the model's currency."""

    def __init__(self, model: CrossAssetParameters, scheme: str, underlying: Sequence[str], weights: Values) -> None:
        super().__init__(model, scheme)
        self.underlying = underlying
        self.weights = weights
        self.first = underlying[0]

    def index_direction(self, time: Array) -> Array:
        return jnp.pad(self.lower_at(time)[0], (0, self.normals - len(self.motions)))

    def _log_levels(self, state: State, time: Array) -> Array:
        return jnp.stack([self.log_level(name, state, time) for name in self.underlying])

    def log_index(self, state: State, time: Array) -> Array:
        return (jnp.log(jnp.abs(self.weights))[:, None] + self._log_levels(state, time)).min(0)

    def weighted_indices(self, state: State, time: Array) -> Array | None:
        if len(self.underlying) == 1:
            return None
        return jnp.exp(self._log_levels(state, time)) * self.weights[:, None]

    def bond(self, side: str, state: State, time: Array, maturity: Array) -> Array:
        """The foreign one over the domestic is the index's growth to its forward, as in a hybrid."""
        log_bonds = functools.partial(self.log_bonds, state=state, time=time, maturities=jnp.reshape(maturity, -1))
        logs = log_bonds(self.model.currency)
        if side == "foreign":
            index = self.model.indices[self.first]
            logs += log_bonds(index.foreign) - log_bonds(index.domestic)
        return jnp.exp(logs).reshape(*jnp.shape(maturity), -1)

    def index_move(self, before: State, after: State, time: Array, dt: Array) -> IndexMove:
        return self.hybrids[self.first].index_move(self.own(before, self.first), self.own(after, self.first), time, dt)

    def rate_factors(self, state: State) -> Array:
        return state.rates.factors

    def other_states(self, state: State, time: Array) -> list[Array]:
        levels = [*self._log_levels(state, time)] if len(self.underlying) > 1 else []
        return levels + [
            each for name, own in self.hybrids.items() for each in own.other_states(self.own(state, name), time)
        ]

    def with_index_shifted(self, state: State, log_shifts: Array) -> State:
        first, *others = state.indices
        return state._replace(indices=(self.hybrids[self.first].with_index_shifted(first, log_shifts), *others))

    def index_per_value(self, state: State, time: Array) -> Array:
        """The mean over the trade's indices, each converted into its currency."""
        ratios = []
        for name in self.underlying:
            currency = self.model.indices[name].domestic
            growth = jnp.exp(self.log_exchange_rate(currency, state, time)) / self.model.exchange_rate(currency)
            ratios.append(growth * self.hybrids[name].index_per_value(self.own(state, name), time))
        return sum(ratios) / len(ratios)  # type: ignore[return-value]
