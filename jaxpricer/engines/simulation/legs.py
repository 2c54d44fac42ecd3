"""A product's legs, valued on recorded paths of any model."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.core.status import Status
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.accuracy import if_ok, meets, status_of
from jaxpricer.engines.black_terms import tolerance_scales
from jaxpricer.engines.book import Book, LegValues
from jaxpricer.engines.contract_book import take
from jaxpricer.engines.simulation.brownian import Draw
from jaxpricer.engines.simulation.estimates import Effort, Estimate, Experiment, Means, Tail, without_score_noise
from jaxpricer.engines.simulation.flows import Flows, Form, ObservedLegs, flows
from jaxpricer.engines.simulation.gradient import Profile
from jaxpricer.engines.simulation.paths import Plan, Recorded, Recorder, Simulation, run_paths
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.time_grid import SOONEST, Density, TimeGrid, on_grid, payouts_of
from jaxpricer.models import Model
from jaxpricer.models.dynamics import MarketDynamics
from jaxpricer.models.model import after_time
from jaxpricer.products import Payoff, Product
from jaxpricer.runtime import kernel

STEPS_TO_A_DATE = 16
_LEGS_AT_ONCE = 256


class Control(NamedTuple):
    """A model that is simulated on the same random numbers, and its true price for each trade."""

    model: Model
    prices: Values


class LegsTask(NamedTuple):
    simulation: Simulation
    form: Form
    trades: ObservedLegs
    """Their places are 0 for today, and then count the blocks."""
    control_model: Model | None

    def on_chunk(self, draw: Draw) -> Means[Flows]:
        model = self.simulation.model
        recorded = _recorded(self.simulation, draw)
        seen = recorded.seen
        times = jnp.concatenate([jnp.zeros(1), self.simulation.grid.ends])
        if isinstance(dynamics := self.simulation.dynamics(), MarketDynamics):
            index = jax.vmap(dynamics.index_per_value)(recorded.state, times) * seen.discount
        else:
            index = seen.level * seen.discount / (model.discount(times) * _forward(model, times))[:, None]
        control_paths = None
        if self.control_model is not None:
            control_simulation = self.simulation._replace(model=self.control_model)
            control_paths = control_simulation, _recorded(control_simulation, draw)

        def of_trade(trade: ObservedLegs) -> Means[Flows]:
            found = flows(self.form, self.simulation, recorded, trade)
            control = None
            if control_paths is not None:
                control = flows(self.form, *control_paths, trade).paid.sum(0).mean()
            value = found.paid.sum(0)
            last = trade.expiry_place.max()
            mean = without_score_noise(value.mean(), recorded.mean_ratio[last])
            means = Flows._make(each.mean(-1) for each in found)
            tail = Tail.of(value, index[last])
            if self.form.payoff in (Payoff.OPTION, Payoff.SWAP):  # these are linear in the far tail
                grows = (trade.legs.sign > 0) | (self.form.payoff is Payoff.SWAP)
                tail = tail._replace(slope=lax.stop_gradient(abs(means.unit) * grows).sum())
            return Means(mean, control, tail, means)

        return lax.map(of_trade, self.trades, batch_size=max(_LEGS_AT_ONCE // self.trades.start.shape[1], 1))

    def moved(self, model: Model, time: Array) -> Self:
        """On another model, when some time has passed. The spot date is today's, and so stays."""
        legs = self.trades.legs
        legs = legs._replace(expiry=legs.expiry - time, payment=None if legs.payment is None else legs.payment - time)
        simulation = self.simulation._replace(model=model, grid=self.simulation.grid.after(time))
        return self._replace(simulation=simulation, trades=self.trades._replace(legs=legs))


def _recorded(simulation: Simulation, draw: Draw) -> Recorded:
    """With a row for today, and then one for each block."""
    recorder: Recorder[Array] = Recorder(simulation)
    _, later = run_paths(recorder, draw)
    paths = later.seen.level.shape[1]
    state = recorder.dynamics.start(paths)
    today = Recorded(recorder.dynamics.observe(state, jnp.zeros(())), jnp.ones(()), state)

    def joined(first: Array, rest: Array) -> Array:
        return jnp.concatenate([jnp.broadcast_to(first, (1, *rest.shape[1:])), rest])

    return jax.tree.map(joined, today, later)


def _forward(model: Model, times: Values) -> Values:
    return model.spot_or_one * namespace(model, times).exp(model.log_growth(times))


@dataclasses.dataclass(frozen=True)
class LegsBook:
    """Flat trades, each with its legs, on one model."""

    model: Model
    settings: MonteCarlo
    kind: type[Product]
    form: Form
    times: Values
    trades: ObservedLegs
    """Their places are among `times`."""
    control: Control | None

    @classmethod
    def of(cls, model: Model, product: Product, settings: MonteCarlo, control: Control | None = None) -> Self:
        book = Book.of(product)
        times, trades = ObservedLegs.of(product, model)
        return cls(model, settings, type(product), Form(book.payoff, book.tilt), times, trades, control)

    def one_trade(self, row: int) -> Self:
        """With its own times alone, which must be concrete."""
        trade = take(self.trades, slice(row, row + 1))
        used = np.unique([trade.start_place, trade.expiry_place, trade.payment_place])
        trade = trade.at_places(np.searchsorted(used, np.arange(len(self.times))))
        control = None if self.control is None else self.control._replace(prices=self.control.prices[row : row + 1])
        return dataclasses.replace(self, times=self.times[used], trades=trade, control=control)

    @property
    def dates(self) -> np.ndarray:
        """The distinct ones after today, where they are concrete."""
        times = on_grid(self.times)
        return np.unique(times[times > 0]) if (times > 0).any() else np.array([SOONEST])

    @property
    def scales(self) -> Values:
        return tolerance_scales(self.form.payoff, self.form.tilt, self.trades.legs, self.model.spot_or_one).sum(-1)

    def experiment(self, refinement: int, elapsed: float = 0.0) -> Experiment[Means[Flows], Flows]:
        """With `elapsed`, the paths are observed so much sooner."""
        model = after_time(self.model, elapsed)
        plan = Plan(self.settings.scheme, is_mirrored=self.settings.antithetic)
        dynamics = model.dynamics(plan.scheme)
        density = Density(self.settings.steps, STEPS_TO_A_DATE)
        capacity = None
        if is_traced(self.times):
            grid, blocks = TimeGrid.independent(dynamics, lax.stop_gradient(self.times), density)
            grid = grid._replace(ends=grid.ends + 0 * self.times.sum())  # so that a derivative in a date is refused
            places = blocks + 1
        else:
            dates = on_grid(self.dates - elapsed)
            grid = TimeGrid.through(dynamics, dates, dates, density).with_mobility(
                dates, dynamics.knots, payouts_of(dynamics)
            )
            observed = np.append(0, np.searchsorted(grid.ends, dates) + 1)
            places = observed[np.searchsorted(np.append(0.0, self.dates), np.maximum(on_grid(self.times), 0))]
            if isinstance(dynamics, MarketDynamics) and not is_traced(grid):
                capacity = grid.traced_capacity
        simulation = Simulation(plan, model, grid.resolving(model, plan.scheme, np.inf, refinement))
        control_model, prices = self.control or (None, None)
        task = LegsTask(simulation, self.form, self.trades.at_places(places), control_model)
        is_certain = (self.trades.legs.expiry <= 0).all(-1)
        return Experiment(task, lambda means: means, self.scales, self.scales * ~is_certain, capacity, prices)

    def profile(self) -> Profile:
        return Profile(self.dates, self.kind)

    def refitted(self, task: LegsTask, model: Model, stream: int) -> LegsTask:
        """Legs have no exercise policy to fit."""
        return task

    def values(self, effort: Effort) -> tuple[LegValues, Estimate]:
        """Each leg's, where a trade's error is shared among its legs; and the estimate for each trade."""
        outcome = effort.refined(self.experiment)
        estimate = outcome.estimate
        means = Flows._make(each.mean(0) for each in outcome.fine.details)
        periods = means.paid.shape[1]
        value = means.paid + ((estimate.value - means.paid.sum(1)) / periods)[:, None]
        status = self.status(estimate, effort.tolerance)[:, None]
        black = _in_black_terms(self.form, self.model, self.trades, means._replace(paid=value))
        found = LegValues._make([if_ok(value, status), estimate.error[:, None] / periods, status, *black])
        return jax.tree.map(
            lambda field: namespace(found).broadcast_to(field, value.shape).reshape(-1), found
        ), estimate

    def status(self, estimate: Estimate, tolerance: Array | None, is_smooth: np.ndarray | bool = True) -> Array:
        is_covered = _covers(self.model, self.times)
        is_covered = namespace(is_covered).asarray(is_covered)
        is_valid = (is_covered[self.trades.start_place] & is_covered[self.trades.expiry_place]).all(-1)
        is_accurate = meets(estimate.value, estimate.error, np.inf if tolerance is None else tolerance * self.scales)
        failure = np.where(is_smooth, Status.INACCURATE.value, Status.NOT_SMOOTH.value)
        return status_of(is_accurate & is_smooth, self.model.is_valid(), is_valid, failure)


@kernel()
def _covers(model: Model, times: Values) -> Array:
    return model.covers(jnp.asarray(times))


def _in_black_terms(form: Form, model: Model, trades: ObservedLegs, means: Flows) -> tuple[Array, Array, Array]:
    """Each leg's unit, log moneyness and time value. Where the reference is fixed, the curves give them exactly."""
    legs = trades.legs
    xp = namespace(model, trades, means)
    exact_annuity = legs.weight * xp.exp(model.domestic.log_discount(legs.expiry)) * (legs.base if form.tilt else 1.0)
    is_random = (trades.start > 0) | (legs.payment is not None)
    annuity = xp.where(is_random, means.annuity, exact_annuity)
    unit = xp.where(is_random, means.unit, exact_annuity * _forward(model, legs.expiry) / legs.base)
    divisor = xp.where(unit == 0, 1.0, unit)
    x = xp.log(xp.maximum(xp.where(unit == 0, 1.0, legs.strike * annuity / divisor), 1e-300))
    return unit, x, xp.where(unit == 0, 0.0, means.paid / divisor) - xp.maximum(-legs.sign * xp.expm1(x), 0)
