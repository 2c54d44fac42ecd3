"""A model's pricing equation on a grid, for one trade.

The rate factors are Cheyette's (1992): with them the short rate is today's forward rate plus their sum.
"""

import functools
import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.piecewise import knots_of, piece_at, value_at
from jaxpricer.core.types import Values
from jaxpricer.engines.grid.domain import Domain
from jaxpricer.engines.grid.layout import Layout
from jaxpricer.engines.grid.levels import FIRST_LEVELS
from jaxpricer.engines.grid.mesh import Axis, Stencil
from jaxpricer.engines.grid.scheme import Operator
from jaxpricer.engines.grid.timetable import Step
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.jumps import Jumps
from jaxpricer.models.model import escrowed_dividends
from jaxpricer.models.volatility.base import Diffusive
from jaxpricer.numerics import black
from jaxpricer.numerics.neighbours import Neighbours
from jaxpricer.products import GridMarket, Outline
from jaxpricer.runtime.fusion import materialise

_DAMPING_IMPLICITNESS = 1 - 0.5**0.5  # with which a step removes the shortest waves
_STENCIL = 6
_WITHIN_A_CELL = np.array([-3, -1, 1, 3]) / 8


class Equation(NamedTuple):
    """A European claim's grid moves with the forward, and its values are not yet discounted by today's curve."""

    layout: Layout
    model: FactorModel
    outline: Outline
    axes: tuple[Axis, ...]
    is_barrier: Array
    """For each node of the first axis."""
    jumps: Array | None
    """`Operator.jumps` for a year, on each piece of the jumps' parameters."""

    @classmethod
    def on(cls, layout: Layout, model: FactorModel, outline: Outline, domain: Domain, level: Array, room: int) -> Self:
        """`room` is the highest level that the arrays can hold."""
        axes = []
        for motion, span, intervals in zip(layout.motions, domain.spans, layout.intervals, strict=True):
            nodes = span.nodes(level * intervals, room_for(room * intervals + 1))
            if motion == "vol":
                assert isinstance(model.volatility, Diffusive)
                nodes = model.volatility.state_at(nodes)
            axes.append(Axis.through(nodes, level * intervals, is_logarithm=motion == "index"))
        first = axes[0]
        number = jnp.arange(len(first.nodes))
        at_low, at_high = domain.ends_on_barrier
        is_barrier = (at_low & (number == 0)) | (at_high & (number >= first.intervals))
        jumps = None
        if layout.has_index and isinstance(model, Hybrid) and model.jumps is not None:
            jumps = _jump_matrices(model.jumps, first)
        return cls(layout, model, outline, tuple(axes), is_barrier, jumps)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.nodes) for axis in self.axes)

    def along(self, number: int, values: Array) -> Array:
        """An axis's values, in a shape that broadcasts to the grid."""
        return values.reshape([-1 if each == number else 1 for each in range(len(self.axes))])

    def nodes_of(self, motion: str) -> Array:
        number = self.layout.motions.index(motion)
        return self.along(number, self.axes[number].nodes)

    def _factors(self, side: str) -> list[Array]:
        return [self.nodes_of(name) for name in self.layout.factors if name[0] == side[0]]

    def _log_index(self, time: Array) -> Array:
        return self.axes[0].nodes + jnp.where(self.outline.is_european, self.model.log_carry(time), 0.0)

    def _index_volatility(self, time: Array) -> Array:
        model = self.model
        assert isinstance(model, Hybrid)
        if self.layout.has_volatility:
            level = model.volatility.level(self.nodes_of("vol"))
        else:
            level = self.along(0, jnp.asarray(model.volatility.typical_scales(time).volatility))
        volatility = value_at(model.volatility.multiplier, time) * level
        if model.leverage is None:
            return volatility
        # The harmonic mean of the variance over a cell is what a path crossing it sees, however steep the leverage.
        nodes = self._log_index(time)
        inside = nodes[None] + _WITHIN_A_CELL[:, None] * jnp.asarray(jnp.gradient(lax.stop_gradient(nodes)))[None]
        inverse_squares = jnp.exp(-2 * model.leverage.slices().at(time).log_at(inside))
        return volatility * self.along(0, lax.rsqrt(inverse_squares.mean(0)))

    def _random_share(self, time: Array) -> Array | float:
        """The part of the index that has the volatility, and that grows at the random rates."""
        if (dividends := escrowed_dividends(self.model)) is None:
            return 1.0
        escrow = dividends.to_come(time, self.model.log_carry)
        return self.along(0, jnp.maximum(1 - escrow * jnp.exp(-self.axes[0].nodes), 0))

    def operator(self, step: Step) -> Operator:
        model = self.model
        motions = self.layout.motions
        time = step.middle
        on_curve = jnp.where(self.outline.is_european, 0.0, 1.0)
        ends = jnp.stack([step.earlier, step.later])
        short_rate = sum(self._factors("domestic"), self.along(0, jnp.zeros(1)))
        discount = short_rate * step.length - on_curve * jnp.diff(model.domestic.log_discount(ends))[0]
        volatilities = {}
        moves = {}
        rho = jnp.zeros(())
        if self.layout.has_index:
            assert isinstance(model, Hybrid)
            rho = value_at(model.volatility.index_correlation, time)
            volatilities["index"] = self._index_volatility(time)
            carry = (short_rate - sum(self._factors("foreign"))) * self._random_share(time)
            if model.jumps is not None:
                carry += model.jumps.drift(time)
            moves["index"] = carry * step.length + on_curve * jnp.diff(model.log_carry(ends))[0]
            # At the top, what a one-sided slope cannot bring in from above is known from the claim's growth.
            is_top = self.along(0, jnp.arange(self.shape[0]) == self.axes[0].intervals)
            discount -= jnp.where(is_top & self.outline.grows_with_index, jnp.maximum(moves["index"], 0), 0.0)
        if self.layout.has_volatility:
            assert isinstance(model.volatility, Diffusive)
            drift, volatilities["vol"] = model.volatility.diffusion(self.nodes_of("vol"), time)
            moves["vol"] = drift * step.length
        for side in ("domestic", "foreign"):
            names = [name for name in self.layout.factors if name[0] == side[0]]
            convexities = model.currency(side).covariance(time).sum(1) if names else ()
            for name, convexity in zip(names, convexities, strict=True):
                factor = model.factors[name]
                volatilities[name] = self.along(0, value_at(factor.sigma, time))
                drift = convexity - factor.mean_reversion * self.nodes_of(name)
                if side == "foreign":
                    drift -= model.correlation["index", name] * volatilities[name] * volatilities["index"]
                moves[name] = drift * step.length

        if self.layout.has_index:
            volatilities["index"] *= self._random_share(time)
        moves, volatilities, discount = materialise((moves, volatilities, discount))
        is_live = self.along(0, ~self.is_barrier)
        along = [
            self._stencil(number, moves[motion], volatilities[motion] ** 2 * step.length / 2)
            for number, motion in enumerate(motions)
        ]
        along[0] = Stencil._make(is_live * weights for weights in along[0])
        correlations = model.correlation.matrix(motions, rho)
        covariances = [
            correlations[i, j] * volatilities[motions[i]] * volatilities[motions[j]] * step.length
            if self._are_correlated(motions[i], motions[j])
            else None
            for i, j in itertools.combinations(range(len(motions)), 2)
        ]
        jumps = None
        if self.jumps is not None:
            assert isinstance(model, Hybrid)
            jumps = self.jumps[piece_at(knots_of(model.jumps), time)] * step.length
        return Operator(
            along=tuple(along),
            discount=is_live * discount,
            slopes=tuple(self._on_axis(number, axis.slope) for number, axis in enumerate(self.axes)),
            covariances=tuple(covariances),
            jumps=jumps,
            implicitness=self.along(0, _implicitness(lax.stop_gradient(jnp.asarray(correlations)))),
        )

    def _are_correlated(self, first: str, second: str) -> bool:
        pairs = [{"index", "vol"}, *map(set, self.model.correlation.pairs)]
        return {first, second} in pairs

    def _on_axis(self, number: int, stencil: Stencil) -> Stencil:
        return Stencil._make(self.along(number, weights) for weights in stencil)

    def _stencil(self, number: int, move: Array, half_variance: Array) -> Stencil:
        """At an end there is no curvature, and only a drift inwards counts."""
        axis = self.axes[number]
        slope, curvature, end = (self._on_axis(number, each) for each in (axis.slope, axis.curvature, axis.end_slope))
        return Stencil._make(
            move * slope[side] + half_variance * curvature[side] + jnp.maximum(move * end[side], 0) for side in range(2)
        )

    def market(self, dates: Values, number: Array, time: Array) -> GridMarket:
        def flat(values: Array | float) -> Array:
            return jnp.broadcast_to(values, self.shape).reshape(-1)

        has_index = self.layout.has_index
        factors = [flat(self.nodes_of(name)) for name in self.layout.factors]
        spread = self.model.domestic.projection_spread
        return GridMarket(
            dates=jnp.asarray(dates),
            number=number,
            time=time,
            log_index=flat(self.along(0, self._log_index(time)) if has_index else np.nan),
            volatility=flat(self._index_volatility(time) if has_index else np.nan),
            factors=jnp.stack(factors) if factors else jnp.zeros((0, len(flat(0.0)))),
            discount=flat(1.0),
            bond=functools.partial(self._bond, "domestic", time),
            foreign_bond=functools.partial(self._bond, "foreign", time),
            projection_spread=0.0 if spread is None else spread,
            deviation=jnp.zeros(()),
            log_carry=self.model.log_carry,
            change_across_cell=self._change_across_cell,
        )

    def _bond(self, side: str, time: Array, maturity: Array) -> Array:
        currency = self.model.currency(side)
        maturities = jnp.reshape(maturity, -1)
        on_curve = currency.rates.log_discount(jnp.append(maturities, time), currency.nominal)
        logs = (on_curve[:-1] - on_curve[-1])[:, None] + jnp.zeros((1, np.prod(self.shape)))
        if factors := self._factors(side):
            exposures = currency.exposures(maturities - time)
            logs -= (exposures @ currency.covariance(time) * exposures).sum(1, keepdims=True) / 2
            for exposure, factor in zip(exposures.T, factors, strict=True):
                logs -= exposure[:, None] * jnp.broadcast_to(factor, self.shape).reshape(1, -1)
        return jnp.exp(logs).reshape(*jnp.shape(maturity), -1)

    def _change_across_cell(self, amount: Array) -> Array:
        near = Neighbours.of(amount.reshape(self.shape), len(self.axes))
        squares = jnp.full(self.shape, 1e-200)
        for number, axis in enumerate(self.axes):
            is_inner = self.along(number, axis.slope.above != 0)
            squares += is_inner * (near.along((number, 1)) - near.along((number, -1))) ** 2 / 4
        return jnp.sqrt(squares).reshape(-1)

    def at_one_volatility(self) -> Self:
        """For a payoff that does not depend on the volatility."""
        if not self.layout.has_volatility:
            return self
        index, volatility, *others = self.axes
        one = jax.tree.map(lambda field: field[:1] if field.ndim else field, volatility)
        return self._replace(axes=(index, one, *others))

    def stencil_size(self, number: int) -> int:
        """Through how many nodes of an axis a value is interpolated."""
        return min(_STENCIL, FIRST_LEVELS[0] * self.layout.intervals[number] + 1)

    def weights(self, number: int, place: Array) -> Array:
        """Those with which an axis's nodes give the value at a place."""
        axis = self.axes[number]
        size = self.stencil_size(number)
        return axis.weights(place, axis.window(place, size), size)

    def today(self) -> list[Array]:
        """The state, along each axis."""
        model = self.model
        state = [jnp.log(model.spot)] if self.layout.has_index else []
        if self.layout.has_volatility:
            assert isinstance(model, Hybrid)
            state.append(model.volatility.initial_state())
        return state + [jnp.zeros(())] * len(self.layout.factors)


def room_for(nodes: int) -> int:
    """A whole number of a core's vectors."""
    return nodes + -nodes % 8


def _implicitness(correlations: Array) -> Array:
    """Strong correlations need more than the damping one: a little over in 't Hout and Welfert's (2009) bounds."""
    return jnp.maximum(abs(correlations).sum(1).max() / 5.5, _DAMPING_IMPLICITNESS)


def _jump_matrices(jumps: Jumps, axis: Axis) -> Array:
    """Exact for a value that is linear in the index between nodes, and flat beyond the ends."""
    nodes = axis.nodes
    number = jnp.arange(len(nodes))
    is_used = ((number > 0) & (number < axis.intervals))[:, None] & (number[:-1] < axis.intervals)[None]

    def on_piece(time: Array) -> Array:
        intensity, mean, stdev = (value_at(each, time) for each in (jumps.intensity, jumps.mean, jumps.stdev))
        x = nodes[None] - nodes[:, None] - (mean + stdev**2 / 2)  # each node over the mean of the index after a jump
        time_values = black.price(x, jnp.full_like(x, stdev), jnp.where(x >= 0, 1.0, -1.0))
        strikes = jnp.exp(x)
        widths = jnp.where(is_used, jnp.diff(strikes), 1.0)
        chance_above = jnp.clip((1 - strikes[:, :-1]) / widths, 0, 1) - jnp.diff(time_values) / widths
        return jnp.where(is_used, intensity * (chance_above - (number[None, :-1] < number[:, None])), 0.0)

    return jax.vmap(on_piece)(jnp.append(knots_of(jumps), np.inf))
