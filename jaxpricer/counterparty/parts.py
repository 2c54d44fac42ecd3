"""One part of an exposure: some chunks of paths, and their sums. It runs the same here or on a cluster."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from jaxpricer.batch.folder import AnyInputs, Folder, Record, running_code
from jaxpricer.counterparty.netting import Netting
from jaxpricer.engines.simulation.exposure.book import Book
from jaxpricer.engines.simulation.exposure.recording import Chunk
from jaxpricer.engines.simulation.exposure.regression import Fit
from jaxpricer.engines.simulation.exposure.valuation import ChunkValues
from jaxpricer.engines.simulation.launches import Runs
from jaxpricer.files.tables import write_table
from jaxpricer.models.names import parameters
from jaxpricer.runtime import beside

CHUNKS_IN_A_PART = 16


class Tally(NamedTuple):
    """Means over some paths. A first axis of 2 is for the positive side and the negative."""

    exposures: np.ndarray
    """For each side, netting set and time."""
    misses: np.ndarray
    """The same, of what the regressions' errors leave out."""
    chances: np.ndarray
    """For the same, that of an exposure; and along a new first axis, that of one for which no collateral is held."""
    means: np.ndarray
    payments: np.ndarray
    """These two are as in `ChunkValues`."""
    shares: np.ndarray
    """Of each side's adjustment, for each trade."""
    gradients: np.ndarray
    """For each side and parameter, with the regressions held."""


class Outcome(NamedTuple):
    by_chunk: Tally
    """With a first axis for the chunks."""
    values: np.ndarray
    """Undiscounted and less collateral, for each chunk, netting set, reported time and path."""
    in_coefficients: np.ndarray
    """For each side, the sum over the chunks of the derivatives in all tiles' coefficients."""
    sizes: np.ndarray

    def to_frame(self) -> pl.DataFrame:
        """One row, with each array and its shape."""
        arrays = {str(number): each for number, each in enumerate([*self.by_chunk, *self[1:]])}
        flat = [pl.Series(name, each.ravel()).implode() for name, each in arrays.items()]
        return pl.DataFrame(flat + [pl.Series(f"shape_{name}", [each.shape]) for name, each in arrays.items()])

    @classmethod
    def from_frame(cls, frame: pl.DataFrame) -> Self:
        names = frame.columns[: frame.width // 2]
        arrays = [frame[name][0].to_numpy().reshape(frame[f"shape_{name}"][0].to_list()) for name in names]
        return cls(Tally._make(arrays[: len(Tally._fields)]), *arrays[len(Tally._fields) :])


@dataclasses.dataclass(frozen=True)
class Job:
    book: Book
    fits: list[Fit]
    netting: Netting
    reported: np.ndarray
    """The places among the netting's times of those that were asked for."""
    runs: Runs
    differentiated: tuple[int, ...]
    """The sides whose sensitivities are wanted."""

    def outcome(self, numbers: range) -> Outcome:
        """Of the chunks with these numbers, which count through one run after another."""
        found = beside.on_all_devices([functools.partial(self._of_chunk, number) for number in numbers])
        by_chunk = Tally._make(map(np.stack, zip(*(own.by_chunk for own in found), strict=True)))
        in_coefficients = np.sum([own.in_coefficients for own in found], 0)
        return Outcome(by_chunk, np.stack([own.values for own in found]), in_coefficients, found[0].sizes)

    def _of_chunk(self, number: int) -> Outcome:
        run, own = divmod(number, self.runs.chunks)
        valued = ChunkValues(self.book, self.fits, Chunk(self.runs.sequence, self.runs.keys[run], own))
        netting = self.netting
        net = valued.net
        exposed = netting.exposed(net)
        shares = np.zeros((2, self.book.trade_count))
        gradients = np.zeros((2, len(parameters(self.book.simulation.model))))
        in_coefficients = np.zeros((2, sum(fit.coefficients.size for fit in self.fits) * bool(self.differentiated)))
        for side in np.flatnonzero(netting.losses.any((1, 2))).tolist():
            slopes = netting.slopes(exposed, side)
            shares[side] = valued.weighted_sums(netting.allocation(net, exposed, slopes))
            if side in self.differentiated:
                gradients[side], by_tile = valued.in_reverse(*netting.in_reverse(net, exposed, slopes))
                in_coefficients[side] = np.concatenate([np.zeros(0), *(each.ravel() for each in by_tile)])
        signs = np.array([1.0, -1.0])[:, None, None, None]
        is_exposed = signs * exposed.value[None] > 0
        # With collateral only the change since its call is at risk, and the miss of that is not known.
        is_bare = np.ones(1, bool) if exposed.collateral is None else exposed.collateral == 0
        miss = net.miss[:, netting.now] * is_bare
        chances = np.stack([is_exposed.mean(-1), (is_exposed & is_bare).mean(-1)])
        exposures, misses = (signs[..., 0] * (is_exposed * each[None]).mean(-1) for each in (exposed.value, miss))
        tally = Tally(exposures, misses, chances, valued.means, valued.payments, shares, gradients)
        values = exposed.value[:, self.reported] / net.deflator[netting.now[self.reported]][None]
        sizes = valued.sizes() if number == 0 else np.zeros(0, np.float32)
        return Outcome(tally, values.astype(np.float32), in_coefficients, sizes)


@dataclasses.dataclass(frozen=True)
class Part:
    job: Job
    numbers: range
    folder: Folder[AnyInputs]

    @property
    def name(self) -> str:
        return f"part-{self.numbers[0] // CHUNKS_IN_A_PART:07d}"

    def is_finished(self) -> bool:
        record = self.folder.read_record(self.name)
        return record is not None and record.code == running_code()

    def run(self) -> Record:
        self.folder.check()
        self.folder.forget(self.name)
        write_table(self.job.outcome(self.numbers).to_frame(), self.folder.rows_path(self.name))
        record = Record([], {}, running_code())
        self.folder.write_record(self.name, record)
        return record

    def read(self) -> Outcome:
        return Outcome.from_frame(pl.read_parquet(self.folder.rows_path(self.name), glob=False))
