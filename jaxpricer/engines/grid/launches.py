"""A claim's trades at several levels, arranged in tiles for the compiled solves."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.piecewise import knots_of
from jaxpricer.core.types import Values, is_traced, namespace
from jaxpricer.engines.contract_book import take
from jaxpricer.engines.grid import backward
from jaxpricer.engines.grid.layout import Shape
from jaxpricer.engines.grid.levels import Ladder
from jaxpricer.engines.grid.payouts import payout_times
from jaxpricer.engines.grid.timetable import Timetable
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.products import Claim
from jaxpricer.runtime import devices
from jaxpricer.runtime.padding import padded_size

_DATES_GROW_BY = 16  # from one padded size to the next
_FEW_LANES = 4
_TILES_IN_A_CALL = 8


@dataclasses.dataclass(frozen=True)
class ClaimRun:
    """Flat trades of one claim, on one model."""

    model: FactorModel
    ladder: Ladder
    claim: Claim
    timetable: Timetable
    is_needed: np.ndarray
    steps: np.ndarray
    """For each trade, at level 1; or for traced dates, a bound on them."""

    @classmethod
    def of_each(cls, model: FactorModel, ladder: Ladder, claims: Sequence[Claim], count: int) -> list[Self]:
        """Their dates are padded alike, so that claims of one kind share their compiled code."""
        dates = [claim.dates() for claim in claims]
        width = 1
        while width < max(each.shape[-1] for each in dates):
            width *= _DATES_GROW_BY if width < _DATES_GROW_BY**2 else 2
        runs = []
        for claim, own in zip(claims, dates, strict=True):
            xp = namespace(own)
            if xp is np and not (np.diff(own, prepend=0.0) >= 0).all():
                raise InputError(f"the dates of a {type(claim).__name__} must rise from today along their last axis")
            padded = xp.broadcast_to(own[..., np.minimum(np.arange(width), own.shape[-1] - 1)], (count, width))
            sizes = ladder.layout.sizes
            to_one_date = sizes.steps if claim.may_jump else sizes.fewer_steps
            timetable = Timetable.backwards(
                padded, knots_of(model), payout_times(model, claim.needs_index), to_one_date
            )
            timetable = timetable._replace(grading=sizes.grading * timetable.grading)
            steps = timetable.totals[:, -1]
            if is_traced(steps):
                steps = np.full(
                    count,
                    math.ceil(to_one_date * (width + len(payout_times(model, claim.needs_index))) ** 0.5)
                    + timetable.ends.shape[1]
                    - 1,
                )
            is_needed = claim.is_needed()
            is_needed = np.broadcast_to(True if is_traced(is_needed) else is_needed, count)
            runs.append(cls(model, ladder, claim, timetable, is_needed, np.asarray(steps) * is_needed))
        return runs

    def results(
        self, levels: Sequence[int], rows: np.ndarray, with_gradient: bool = False, vol_shifts: Values | None = None
    ) -> Values:
        """Of shape (levels, rows, quantities): the `Reading`, and then any gradient. It is 0 where not needed."""
        own = np.flatnonzero(self.is_needed[rows])
        if not len(own):
            return np.zeros((len(levels), len(rows), 1))
        level = np.repeat(levels, len(own))
        trade = np.tile(rows[own], len(levels))
        steps = level * self.steps[trade]
        is_eager = not is_traced(self.model, self.claim, self.timetable, vol_shifts)
        order = np.argsort(-steps, kind="stable")
        places = self._places(len(order), is_eager, with_gradient)
        shifts = np.zeros(len(self.steps)) if vol_shifts is None else vol_shifts
        shape = Shape(self.ladder.layout, self.ladder.room(max(levels), len(order)))
        if with_gradient or not is_eager:
            most = int(self.steps[rows[own]].max())
            shape = dataclasses.replace(shape, most_steps=shape.room * (padded_size(most, 1) if is_eager else most))

        def arguments(jobs: np.ndarray) -> tuple[Shape, FactorModel, backward.Trades]:
            """Spare lanes repeat the last job, which is the shortest."""
            chosen = order[np.minimum(jobs, len(order) - 1)]
            claim, timetable, shift = take((self.claim, self.timetable, shifts), trade[chosen])
            levels = level[chosen] * (jobs[:, :1] < len(order))
            return shape, self.model, backward.Trades._make([claim, timetable, levels, shift])

        function = backward.solve_with_gradient if with_gradient else backward.solve
        calls = [arguments(jobs) for jobs in places]
        found = function.side_by_side(calls) if is_eager else [function(*call) for call in calls]
        xp = namespace(found)
        flat = xp.concatenate([xp.asarray(each).reshape(-1, each.shape[-1]) for each in found])
        results = flat[np.argsort(places, None)[np.argsort(order)]].reshape(len(levels), len(own), -1)
        if len(own) == len(rows):
            return results
        is_own = np.isin(np.arange(len(rows)), own)
        return xp.where(is_own[None, :, None], results[:, np.cumsum(is_own) - 1], 0.0)

    def _places(self, count: int, is_eager: bool, with_gradient: bool) -> np.ndarray:
        """The job in each lane of each tile of each call. Those from `count` on are spare."""
        sizes = devices.work_sizes()
        has_one_axis = len(self.ladder.layout.motions) == 1
        lanes = sizes.grid_lanes if has_one_axis else sizes.wide_grid_lanes
        if not is_eager:
            lanes = min(lanes, count)
            return np.arange(count + -count % lanes).reshape(1, -1, lanes)
        tiles = 1
        if count < lanes or (with_gradient and count < _TILES_IN_A_CALL * lanes):
            lanes = min(lanes, _FEW_LANES)
        elif has_one_axis and not with_gradient:
            tiles = _TILES_IN_A_CALL
        # Tiles are dealt out in turn, so that the calls, and so the cores, get equal work.
        calls = math.ceil(count / (tiles * lanes))
        calls = min(calls + -calls % devices.cores(), math.ceil(count / lanes))
        return np.arange(tiles * calls * lanes).reshape(tiles, calls, lanes).swapaxes(0, 1)
