"""A book of holdings on one time grid, laid out in tiles."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpricer.core.node import is_built_in
from jaxpricer.engines.limits import check_within
from jaxpricer.engines.simulation.contracts.dates import JUST_BEFORE
from jaxpricer.engines.simulation.exposure.events import Form, Stops, Trades
from jaxpricer.engines.simulation.exposure.holdings import Flows, Holding, Stream
from jaxpricer.engines.simulation.exposure.linear import Bundles, bundled
from jaxpricer.engines.simulation.exposure.recording import MOVES, Columns
from jaxpricer.engines.simulation.exposure.regression import Rules
from jaxpricer.engines.simulation.exposure.strips import padded_dates
from jaxpricer.engines.simulation.exposure.tiles import (
    ContractTile,
    Course,
    LinearTile,
    Reads,
    contract_tiles,
    linear_tiles,
)
from jaxpricer.engines.simulation.paths import Plan, Simulation
from jaxpricer.engines.simulation.settings import MonteCarlo
from jaxpricer.engines.simulation.time_grid import Density, TimeGrid, on_grid, payouts_of
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.products.assets import Placement
from jaxpricer.runtime.padding import with_last_repeated

INSTANT = 2e-7
"""Years. Times that are nearer than this are one."""
MOST_STEPS = 2**14
_STEPS_TO_AN_EXPIRY = 32  # of a trade that is watched, or may be exercised, all the time
_HEDGES = 6


class Book(NamedTuple):
    simulation: Simulation
    columns: Columns
    steps: np.ndarray
    """Of the dates on which it is valued, the first of which is today."""
    trade_count: int
    set_count: int
    linear: list[LinearTile]
    contracts: list[ContractTile]
    linear_paid: np.ndarray
    """For each trade and date, today's value of the exact flows that have been paid by then; and last, of all."""

    @property
    def gate_count(self) -> int:
        return sum(len(tile.stops.time) for tile in self.contracts if tile.first_gate is not None)


def _is_watched(stream: Stream) -> bool:
    return bool(stream.contract._is_watched().any())


def _simulation(model: CrossAsset, settings: MonteCarlo, holdings: Sequence[Holding], dates: np.ndarray) -> Simulation:
    """Every step is a block of its own, and ends on any date that a trade has."""
    plan = Plan(settings.scheme, is_weighted=False, capacity=1)
    dynamics = model.dynamics(plan.scheme)
    streams = [stream for holding in holdings for stream in holding.streams]
    times = [dates, *(stream.dates for stream in streams)]
    for flows in (holding.flows for holding in holdings if holding.flows is not None):
        times.append(flows.fixing[flows.has_ratio & (flows.fixing < dates[-1])])
    if ends := [stream.dates[-1] for stream in streams if stream.contract.is_continuous]:
        payouts = payouts_of(dynamics)
        times.append(payouts[payouts <= max(ends)] - JUST_BEFORE)
    stops = np.unique(on_grid(np.concatenate(times)))
    stops = stops[(stops > INSTANT) & np.append(np.diff(stops) > INSTANT, True)]
    last = stops[-1:] if len(stops) else np.array([1 / 365])
    resolved = TimeGrid.through(dynamics, last, last, Density(settings.steps, 0)).resolving(
        model, plan.scheme, np.inf, 1
    )
    density = Density(max(settings.steps, math.floor(resolved.steps.sum() / last[0]) - 2), _STEPS_TO_AN_EXPIRY)
    ends += [stream.dates[-1] for stream in streams if _is_watched(stream)]
    expiries = np.append(np.array(ends) + INSTANT, last)
    grid = TimeGrid.through(dynamics, np.union1d(stops, last), expiries, density, steps_in_a_block=1)
    check_within(
        "time steps for an exposure", len(grid.ends), MOST_STEPS, "take fewer times or steps, or shorter trades"
    )
    return Simulation(plan, model, grid._replace(steps=np.ones(len(grid.ends), int)))


class _Layout:
    def __init__(self, model: CrossAsset, times: np.ndarray, columns: Columns, dates: np.ndarray) -> None:
        self.model = model
        self.times = times
        self.columns = columns
        self.steps = self.step_of(dates)

    def step_of(self, times: np.ndarray) -> np.ndarray:
        """The last of any that are at one time."""
        return np.searchsorted(self.times, times + INSTANT, side="right") - 1

    def sides(self, placement: Placement) -> list[str]:
        """As `Form` has them."""
        assert placement.currency is not None
        if not placement.underlying:
            return [placement.currency]
        index = self.model.indices[placement.underlying[0]]
        return [placement.currency, index.foreign, *[index.domestic] * (index.domestic != placement.currency)]

    def reads(
        self,
        steps: np.ndarray,
        columns: list[int],
        rates: tuple[np.ndarray, list[str]],
        date: np.ndarray,
        trade: int,
        netting_set: int,
    ) -> Reads:
        """`steps` has a column for each of the `columns`, or one for all; and so for the rates."""
        rates_steps, names = rates
        numbers = np.array([list(self.model.rates).index(name) for name in names])
        return Reads(
            rows=steps * len(self.columns.names) + np.array(columns)[None],
            covariances=rates_steps * len(self.model.rates) + numbers[None],
            trade=np.full(len(date), trade),
            date=date,
            net=np.where(date >= 0, netting_set * len(self.steps) + date, -1),
        )

    def course(self, stream: Stream, placement: Placement, trade: int, netting_set: int, has_gates: bool) -> Course:
        contract = stream.contract
        own = self.step_of(stream.dates)
        dates = stream.dates
        if contract.is_continuous:
            own = np.arange(own[-1] + 1)
            dates = np.append(self.times[own[:-1]], dates[-1])
        is_watched = _is_watched(stream)
        others = np.arange(own[-1]) if is_watched else self.steps[self.steps < own[-1]]
        steps = np.concatenate([own, np.setdiff1d(others, own)])
        order = np.argsort(steps, kind="stable")
        steps, is_date = steps[order], order < len(own)
        number: np.ndarray = np.cumsum(is_date) - is_date
        place = np.arange(len(steps))
        is_last = place == len(steps) - 1
        on_date = np.isin(steps, self.steps) & np.append(np.diff(steps) > 0, False)
        decider = contract.may_be_exercised() * (1 if contract.holder_exercises else -1)
        stops = Stops(
            trade=0 * place,
            time=np.where(is_date, dates[number], self.times[steps]),
            number=number,
            is_used=place >= 0,
            is_first=place == 0,
            is_step=np.diff(steps, prepend=0) > 0,
            is_date=is_date,
            is_last=is_last,
            is_valued=(on_date | (is_date & bool(decider))) & ~is_last,
            last_stop=0 * place + place[-1],
            notional=np.full(len(steps), stream.notional),
        )
        sides = self.sides(placement)
        column = self.columns.number
        names = placement.underlying
        columns = [
            column("log_deflator", sides[0]),
            *(column(kind, name) for kind in ("log_index", "volatility") for name in names),
        ]
        columns += [each for side in sides for each in self.columns.of_factors("factor", side)]
        columns += [column(kind, names[0]) for kind in MOVES * is_watched]
        date = np.where(on_date, np.searchsorted(self.steps, steps), -1)
        reads = self.reads(steps[:, None], columns, (steps[:, None], sides), date, trade, netting_set)
        counts = None if is_built_in(contract) else tuple(len(self.model.rates[side].factors) for side in sides)
        numbers = np.array([list(self.model.rates).index(side) for side in sides])
        padded = with_last_repeated(
            dates, padded_dates(len(dates)) if stream.width is None or contract.is_continuous else stream.width
        )
        return Course(
            form=Form(len(names), len(sides), is_watched, counts),
            rules=Rules(decider, contract._pays_after_a_hit()),
            trade=Trades(contract, padded, np.array(placement.weights), numbers),
            stops=stops,
            reads=reads,
            hedges=steps[:, None] * len(self.columns.names) + self._hedges(placement)[None],
            has_gates=has_gates,
        )

    def _hedges(self, placement: Placement) -> np.ndarray:
        """The Brownian motions that move its value most."""
        assert placement.currency is not None
        motions = [*placement.underlying, *(link.name for link in self.model.links()[placement.currency])]
        motions += [f"{name}_vol" for name in placement.underlying[:1]]
        motions += [name for side in self.sides(placement) for name in self.model.factor_names(side)]
        columns = [column for name in dict.fromkeys(motions) if (column := self.columns.number("motion", name))]
        return np.array([*columns, *[0] * _HEDGES][:_HEDGES])

    def bundles(
        self, holding: Holding, trade: int, netting_set: int, gates: np.ndarray
    ) -> tuple[Bundles, Reads, np.ndarray]:
        """`gates` has the number of the stop on each of its exercises."""
        flows = holding.flows
        assert flows is not None
        exercises = self.step_of(holding.streams[0].dates) if len(gates) else np.zeros(0, int)
        fixing_steps = np.where(flows.fixing > self.times[-1] + INSTANT, len(self.times), self.step_of(flows.fixing))
        bundles, date, fixed, exercise = bundled(flows, self.steps, fixing_steps, self.times, exercises)
        domestic, above = (self.sides(holding.placement) * 2)[:2]
        column = self.columns.number
        factors = [each for side in (domestic, domestic, above) for each in self.columns.of_factors("factor", side)]
        columns = [
            column("log_deflator", domestic),
            column("log_index", "".join(holding.placement.underlying)),
            *factors,
        ]
        steps = np.stack([self.steps[date], fixed, fixed], 1)
        for_rows = np.hstack([steps[:, :2], steps.repeat(self.columns.factor_slots, 1)])
        reads = self.reads(for_rows, columns, (steps, [domestic, domestic, above]), date, trade, netting_set)
        numbers = [bundles.domestic + list(self.model.rates).index(name) for name in (domestic, above)]
        return bundles._replace(domestic=numbers[0], above=numbers[1]), reads, np.append(gates, -1)[exercise]

    def paid_by_each_date(self, flows: Flows, placement: Placement) -> np.ndarray:
        """Today's value of the flows that are owed anyway."""
        domestic, above = map(self.model.curve_of, (self.sides(placement) * 2)[:2])
        spread = 0.0 if domestic.rates.projection_spread is None else domestic.rates.projection_spread
        logs = domestic.rates.log_discount(np.stack([flows.payment, flows.end, flows.spot_date]), domestic.nominal)
        start, spot_date = above.rates.log_discount(np.stack([flows.start, flows.spot_date]), above.nominal)
        spot = self.model.indices[placement.underlying[0]].spot if placement.underlying else 1.0
        log_ratios = start - logs[1] + logs[2] - spot_date + flows.on_index * np.log(spot)
        values = flows.amount * (flows.first_exercise < 0) * np.exp(logs[0] + log_ratios + spread * flows.spread_years)
        is_paid = flows.payment[None] <= np.append(self.times[self.steps], np.inf)[:, None] + INSTANT / 2
        return is_paid @ values * self.model.exchange_rate(self.sides(placement)[0])


def book_of(
    model: CrossAsset, settings: MonteCarlo, holdings: Sequence[Holding], netting_sets: np.ndarray, dates: np.ndarray
) -> Book:
    """`dates` rise from today, and are further apart than `INSTANT`."""
    model = model.undated()
    simulation = _simulation(model, settings, holdings, dates)
    columns = Columns.of(model, any(_is_watched(stream) for holding in holdings for stream in holding.streams))
    layout = _Layout(model, np.append(0.0, simulation.grid.ends), columns, dates)
    courses: list[Course] = []
    first_courses = []
    for trade, (holding, netting_set) in enumerate(zip(holdings, netting_sets.tolist(), strict=True)):
        has_gates = holding.flows is not None and bool((holding.flows.first_exercise >= 0).any())
        first_courses.append(len(courses) if has_gates else None)
        courses += [
            layout.course(stream, holding.placement, trade, netting_set, has_gates) for stream in holding.streams
        ]
    contracts, first_gates = contract_tiles(courses)
    parts = []
    paid = np.zeros((len(holdings), len(dates) + 1))
    for trade, (holding, place) in enumerate(zip(holdings, first_courses, strict=True)):
        if holding.flows is not None and len(holding.flows.amount):
            gates = (
                np.zeros(0, int) if place is None else first_gates[place] + np.flatnonzero(courses[place].stops.is_date)
            )
            parts.append(layout.bundles(holding, trade, netting_sets[trade], gates))
            paid[trade] = layout.paid_by_each_date(holding.flows, holding.placement)
    set_count = int(netting_sets.max(initial=0)) + 1
    return Book(simulation, columns, layout.steps, len(holdings), set_count, [*linear_tiles(parts)], contracts, paid)
