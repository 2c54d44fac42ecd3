"""A book on one chunk of paths, forward and in reverse; and the same for the paths on which it is fitted."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxpricer.engines.simulation.exposure import events, linear, regression
from jaxpricer.engines.simulation.exposure.book import Book
from jaxpricer.engines.simulation.exposure.recording import OWN_DEFLATOR, Chunk, Recording, record, record_in_reverse
from jaxpricer.engines.simulation.exposure.regression import BATCHES, Fit, Misses
from jaxpricer.engines.simulation.exposure.tiles import ContractTile, LinearTile, Spreader, Tile
from jaxpricer.runtime import beside

Result = TypeVar("Result")

_PATHS_FOR_A_SIZE = 256


def _recorded(book: Book, chunk: Chunk) -> Recording:
    return jax.tree.map(np.asarray, record(book.simulation, book.columns, chunk))


def _seen(tile: ContractTile, market: Recording) -> events.Seen:
    return events.see_stops(tile.form, tile.trades, tile.stops, market)


def _zeros_like(recording: Recording) -> Recording:
    return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), recording)


class FitErrors(NamedTuple):
    """The regressions' errors, on each date."""

    trade_noise: np.ndarray
    set_noise: np.ndarray
    """These two are the standard errors of each trade's mean value, and of each netting set's."""
    set_misfit: np.ndarray
    """With a last axis for a sample of the error in a netting set's value on one path."""


class Training:
    """The paths on which the regressions are fitted. Only the rows that a contract reads are kept."""

    def __init__(self, book: Book, chunks: Sequence[Chunk]) -> None:
        self.book = book
        self.chunks = chunks if book.contracts else []
        read = [each.ravel() for tile in book.contracts for each in (tile.reads.rows, tile.hedges)]
        self.kept = np.unique(np.concatenate([[0], *read]))

        def kept_of(chunk: Chunk) -> Recording:
            recording = _recorded(book, chunk)
            return recording._replace(rows=recording.rows[self.kept])

        self.recordings = beside.on_all_devices([functools.partial(kept_of, chunk) for chunk in self.chunks])

    def _on_kept_rows(self, tile: Tile) -> Tile:
        return Tile(tile.reads._replace(rows=np.searchsorted(self.kept, tile.reads.rows)))

    def _inputs(self, tile: ContractTile) -> tuple[events.Seen, np.ndarray]:
        reader = self._on_kept_rows(tile)
        hedges = np.searchsorted(self.kept, tile.hedges)
        whole: list[np.ndarray] = []
        for number, recording in enumerate(self.recordings):
            parts = [*map(np.asarray, _seen(tile, reader.market(recording))), recording.rows[hedges]]
            paths = recording.rows.shape[1]
            whole = whole or [np.empty((*part.shape[:-1], len(self.chunks) * paths), np.float32) for part in parts]
            for own, part in zip(whole, parts, strict=True):
                own[..., number * paths : (number + 1) * paths] = part
        return events.Seen._make(whole[:-1]), whole[-1]

    def fits(self) -> tuple[list[Fit], FitErrors]:
        """One for each tile of contracts."""

        def fit(tile: ContractTile) -> tuple[Fit, Misses]:
            return jax.tree.map(np.asarray, regression.fit_stops(tile.rules, tile.stops, *self._inputs(tile)))

        book = self.book
        found = _by_shape(book.contracts, fit)
        dates = len(book.steps)
        by_trade = np.zeros((book.trade_count * dates, BATCHES))
        by_set, misfit = np.zeros((2, book.set_count * dates, BATCHES))
        for tile, (_, misses) in zip(book.contracts, found, strict=True):
            notionals = tile.stops.notional[:, None]
            Spreader(_trade_dates(tile, dates)).add(by_trade, notionals * misses.noise)
            tile.into_net.add(by_set, notionals * misses.noise)
            tile.into_net.add(misfit, notionals * misses.misfit)
        trade_noise, set_noise = (each.std(1).reshape(-1, dates) / np.sqrt(BATCHES - 1) for each in (by_trade, by_set))
        return [fit for fit, _ in found], FitErrors(trade_noise, set_noise, misfit.reshape(-1, dates, BATCHES))

    def in_reverse(self, gradients: Sequence[np.ndarray]) -> np.ndarray:
        """From a value's derivatives in each tile's coefficients, to each chunk's part of those in the parameters."""
        book = self.book
        totals = [_zeros_like(recording) for recording in self.recordings]
        by_tile = {id(tile): gradient for tile, gradient in zip(book.contracts, gradients, strict=True)}
        adding = threading.Lock()

        def back(tile: ContractTile) -> None:
            reader = self._on_kept_rows(tile)
            whole = regression.fit_in_reverse(tile.rules, tile.stops, *self._inputs(tile), by_tile[id(tile)])
            parts = zip(*(np.split(np.asarray(each), len(totals), -1) for each in whole), strict=True)
            for total, recording, part in zip(totals, self.recordings, parts, strict=True):
                own = events.stops_in_reverse(
                    tile.form, tile.trades, tile.stops, reader.market(recording), events.Seen(*part)
                )
                own = jax.block_until_ready(own)
                with adding:
                    reader.add_gradient(total, own)

        def through_paths(chunk: Chunk, total: Recording) -> np.ndarray:
            rows = np.zeros(
                ((len(book.simulation.grid.ends) + 1) * len(book.columns.names), total.rows.shape[1]), np.float32
            )
            rows[self.kept] = total.rows
            return np.asarray(record_in_reverse(book.simulation, book.columns, chunk, total._replace(rows=rows)))

        _by_shape(book.contracts, back)
        return np.array(
            beside.on_all_devices(
                [functools.partial(through_paths, *each) for each in zip(self.chunks, totals, strict=True)]
            )
        )


def _by_shape(tiles: list[ContractTile], work: Callable[[ContractTile], Result]) -> list[Result]:
    """Neighbours share their code, so the cores start far apart, and seldom wait for one compilation."""
    order = sorted(range(len(tiles)), key=lambda number: number % max((len(tiles) + 1) // 2, 1))
    found = dict(
        zip(order, beside.on_all_devices([functools.partial(work, tiles[number]) for number in order]), strict=True)
    )
    return [found[number] for number in range(len(tiles))]


def _trade_dates(tile: Tile, dates: int) -> np.ndarray:
    return np.where(tile.reads.date >= 0, tile.reads.trade * dates + tile.reads.date, -1)


class Net(NamedTuple):
    """Discounted, with an entry for each netting set, date and path."""

    value: np.ndarray
    miss: np.ndarray
    """What the trades that are valued by regression go on to pay, less their values."""
    deflator: np.ndarray
    """With no axis for the netting sets."""


class ChunkValues:
    """Every trade's value on each path of a chunk, at each date."""

    def __init__(self, book: Book, fits: Sequence[Fit], chunk: Chunk) -> None:
        self.book = book
        self.fits = fits
        self.chunk = chunk
        self.recording = _recorded(book, chunk)
        paths = self.recording.rows.shape[1]
        dates = len(book.steps)
        self.uniforms = np.random.default_rng([*np.asarray(chunk.key).tolist(), chunk.number]).random(paths)
        self.gates = np.ones((book.gate_count + 1, paths), np.float32)
        self.values: list[tuple[Tile, np.ndarray]] = []
        self.means = book.linear_paid[:, :-1].copy()
        """For each trade and date, the mean of its value and of what it has paid."""
        self.payments = book.linear_paid[:, -1].copy()
        """The mean of all that each trade pays."""
        value, miss = np.zeros((2, book.set_count * dates, paths))
        pairs = list(zip(book.contracts, fits, strict=True))
        for tile, fit in pairs[::-1] if np.asarray(chunk.key)[0] % 2 else pairs:  # so that two cores compile apart
            valued = regression.value_stops(
                tile.rules, tile.stops, _seen(tile, tile.market(self.recording)), fit, self.uniforms
            )
            self._keep(tile, jax.tree.map(np.asarray, valued), miss)
        for each in book.linear:
            found = np.asarray(linear.value_bundles(each.bundles, each.market(self.recording), self.gates[each.gates]))
            self.values.append((each, found))
            self._add_means(each, found.mean(1, dtype=float) * (each.gates < 0))
        for own, found in self.values:
            own.into_net.add(value, found)
        self.deflator_rows = book.steps * len(book.columns.names) + OWN_DEFLATOR
        deflator = np.exp(self.recording.rows[self.deflator_rows], dtype=float)
        self.net = Net(value.reshape(-1, dates, paths), miss.reshape(-1, dates, paths), np.asarray(deflator))

    def _add_means(self, tile: Tile, means: np.ndarray) -> None:
        on_date = tile.reads.date >= 0
        np.add.at(self.means, (tile.reads.trade[on_date], tile.reads.date[on_date]), means[on_date])

    def _keep(self, tile: ContractTile, valued: regression.Valued, miss: np.ndarray) -> None:
        self.values.append((tile, np.asarray(valued.value)))
        tile.into_net.add(miss, valued.miss)
        if tile.first_gate is not None:
            self.gates[tile.first_gate : tile.first_gate + len(valued.entered)] = valued.entered
        self._add_means(tile, np.asarray(valued.mean))
        for stop in np.flatnonzero(tile.stops.is_last):
            is_over = self.book.steps >= tile.reads.rows[stop, 0] // len(self.book.columns.names)
            self.means[tile.reads.trade[stop]] += is_over * valued.mean[stop]
            self.payments[tile.reads.trade[stop]] += valued.mean[stop]

    def sizes(self) -> np.ndarray:
        """Each trade's largest mean absolute value on any date."""
        dates = len(self.book.steps)
        values = np.zeros((self.book.trade_count * dates, min(self.gates.shape[1], _PATHS_FOR_A_SIZE)), np.float32)
        for tile, own in self.values:
            Spreader(_trade_dates(tile, dates)).add(values, own[:, :_PATHS_FOR_A_SIZE])
        return abs(values).mean(1).reshape(-1, dates).max(1)

    def weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """Of each trade's values, with a weight for each netting set, date and path."""
        flat = weights.reshape(-1, weights.shape[-1]).astype(np.float32)
        sums = np.zeros(self.book.trade_count)
        for tile, own in self.values:
            np.add.at(sums, tile.reads.trade, np.vecdot(own, flat[tile.reads.net]) * (tile.reads.net >= 0))
        return sums

    def in_reverse(self, in_value: np.ndarray, in_log_deflator: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """From a value's derivatives in `net`, to those in the parameters and in each tile's coefficients."""
        book = self.book
        total = _zeros_like(self.recording)
        np.asarray(total.rows)[self.deflator_rows] += in_log_deflator
        in_net = in_value.reshape(-1, in_value.shape[-1]).astype(np.float32)
        in_gates = np.zeros_like(self.gates)
        for each in book.linear:
            self._linear_in_reverse(each, in_net, total, in_gates)
        in_coefficients = []
        for tile, fit in zip(book.contracts, self.fits, strict=True):
            market = tile.market(self.recording)
            in_values = tile.into_net.take(in_net)
            in_entered = 0 * in_values if tile.first_gate is None else in_gates[tile.first_gate :][: len(in_values)]
            in_seen, own = regression.values_in_reverse(
                tile.rules, tile.stops, _seen(tile, market), fit, self.uniforms, (in_values, in_entered)
            )
            tile.add_gradient(total, events.stops_in_reverse(tile.form, tile.trades, tile.stops, market, in_seen))
            in_coefficients.append(np.asarray(own))
        return np.asarray(record_in_reverse(book.simulation, book.columns, self.chunk, total)), in_coefficients

    def _linear_in_reverse(self, tile: LinearTile, in_net: np.ndarray, total: Recording, in_gates: np.ndarray) -> None:
        inputs = tile.bundles, tile.market(self.recording), self.gates[tile.gates]
        in_market, in_own_gates = linear.bundles_in_reverse(*inputs, tile.into_net.take(in_net))
        tile.add_gradient(total, in_market)
        if (tile.gates >= 0).any():
            Spreader(tile.gates).add(in_gates, in_own_gates)
