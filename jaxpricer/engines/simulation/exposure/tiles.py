"""Bundles and stops in tiles of a few shapes, and the rows of a recording that each one reads."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxpricer.core.types import Values
from jaxpricer.engines.simulation.exposure.events import Form, Stops, Trades
from jaxpricer.engines.simulation.exposure.linear import Bundles
from jaxpricer.engines.simulation.exposure.recording import Recording
from jaxpricer.engines.simulation.exposure.regression import Rules
from jaxpricer.runtime.padding import padded_size, with_last_repeated

_LENGTH = 256
_MOST_TRADES = 32


class Spreader:
    """Adds rows into others by their numbers, which may repeat. Those numbered -1 are dropped."""

    def __init__(self, numbers: np.ndarray) -> None:
        self.numbers = numbers
        given = np.flatnonzero(numbers >= 0)
        self.targets, places = np.unique(numbers.ravel()[given], return_inverse=True)
        self.matrix = sparse.csr_array(
            (np.ones(len(given), np.float32), (places, given)), (len(self.targets), numbers.size)
        )

    def add(self, totals: np.ndarray, rows: Values) -> None:
        sums = self.matrix @ np.asarray(rows).reshape(self.numbers.size, -1)
        totals[self.targets] += sums.reshape(-1, *totals.shape[1:])

    def take(self, totals: np.ndarray) -> np.ndarray:
        """The reverse, in single precision."""
        rows = totals[self.numbers].astype(np.float32, copy=False)
        rows[self.numbers < 0] = 0
        return rows


class Reads(NamedTuple):
    """For each bundle or stop."""

    rows: np.ndarray
    covariances: np.ndarray
    trade: np.ndarray
    date: np.ndarray
    """That of the exposure on which it is, or -1."""
    net: np.ndarray
    """The same, among the dates of all netting sets."""


@dataclasses.dataclass(frozen=True)
class Tile:
    reads: Reads

    def market(self, recording: Recording) -> Recording:
        rows, covariances = np.asarray(recording.rows), np.asarray(recording.covariances)
        return Recording(rows.take(self.reads.rows, 0), covariances[self.reads.covariances], recording.curves)

    def add_gradient(self, totals: Recording, gradient: Recording) -> None:
        """The reverse of `market`."""
        self._into_rows.add(np.asarray(totals.rows), gradient.rows)
        np.add.at(np.asarray(totals.covariances), self.reads.covariances, np.asarray(gradient.covariances))
        for total, own in zip(totals.curves, gradient.curves, strict=True):
            total += np.asarray(own)

    @functools.cached_property
    def _into_rows(self) -> Spreader:
        return Spreader(self.reads.rows)

    @functools.cached_property
    def into_net(self) -> Spreader:
        return Spreader(self.reads.net)


@dataclasses.dataclass(frozen=True)
class LinearTile(Tile):
    bundles: Bundles
    gates: np.ndarray
    """For each bundle, the stop whose exercise enters it, among those of tiles that have such stops; or -1."""


@dataclasses.dataclass(frozen=True)
class ContractTile(Tile):
    form: Form
    rules: Rules
    trades: Trades
    stops: Stops
    hedges: np.ndarray
    """The rows of each stop's Brownian motions."""
    first_gate: int | None
    """The number of its first stop among the gates, if any of its exercises enters a swap."""


class Course(NamedTuple):
    """One contract's stops."""

    form: Form
    rules: Rules
    trade: Trades
    stops: Stops
    reads: Reads
    hedges: np.ndarray
    has_gates: bool

    @property
    def shape(self) -> tuple[object, ...]:
        """What it must share with the others of its tile."""
        leaves, structure = jax.tree.flatten(self.trade)
        return self.form, self.rules, self.has_gates, structure, *map(np.shape, leaves)


def _joined(parts: list[np.ndarray], length: int, unused: int | None = None) -> np.ndarray:
    rows = np.concatenate(parts)
    padded = with_last_repeated(rows, length)
    if unused is not None:
        padded[len(rows) :] = unused
    return padded


def _joined_reads(parts: list[Reads], length: int) -> Reads:
    columns = zip(*parts, strict=True)
    return Reads._make(_joined([*own], length, unused) for own, unused in zip(columns, (0, 0, 0, -1, -1), strict=True))


def contract_tiles(courses: list[Course]) -> tuple[list[ContractTile], dict[int, int]]:
    """With the number among the gates of the first stop of each course that has any, by its place."""
    by_shape: dict[tuple[object, ...], list[int]] = {}
    for place, course in enumerate(courses):
        by_shape.setdefault(course.shape, []).append(place)
    tiles = []
    first_gates: dict[int, int] = {}
    gate_count = 0
    for places in by_shape.values():
        for members in _packed({place: len(courses[place].stops.time) for place in places}):
            own = [courses[place] for place in members]
            firsts = np.cumsum([0, *(len(course.stops.time) for course in own)])
            length = padded_size(int(firsts[-1]), 1, _LENGTH)
            placed = [
                course.stops._replace(trade=course.stops.trade + slot, last_stop=course.stops.last_stop + firsts[slot])
                for slot, course in enumerate(own)
            ]
            stops = Stops._make(_joined([*field], length, 0) for field in zip(*placed, strict=True))
            trades = jax.tree.map(
                lambda *each: with_last_repeated(np.stack(each), _MOST_TRADES), *(course.trade for course in own)
            )
            reads = _joined_reads([course.reads for course in own], length)
            hedges = _joined([course.hedges for course in own], length, 0)
            first_gate = gate_count if own[0].has_gates else None
            tiles.append(ContractTile(reads, own[0].form, own[0].rules, trades, stops, hedges, first_gate))
            if first_gate is not None:
                first_gates |= dict(zip(members, (first_gate + firsts).tolist(), strict=False))
                gate_count += length
    return tiles, first_gates


def _packed(lengths: dict[int, int]) -> list[list[int]]:
    """Each goes into the first tile that has room, the longest first."""
    tiles: list[list[int]] = []
    rooms: list[int] = []
    for place in sorted(lengths, key=lambda place: -lengths[place]):
        fits = (n for n, room in enumerate(rooms) if room >= lengths[place] and len(tiles[n]) < _MOST_TRADES)
        if (number := next(fits, len(tiles))) == len(tiles):
            tiles.append([])
            rooms.append(padded_size(lengths[place], 1, _LENGTH))
        tiles[number].append(place)
        rooms[number] -= lengths[place]
    return tiles


def linear_tiles(parts: list[tuple[Bundles, Reads, np.ndarray]]) -> Iterator[LinearTile]:
    """From each trade's bundles, what they read and their gates."""
    if not parts:
        return
    count = sum(len(gates) for *_, gates in parts)
    length = count + -count % _LENGTH
    bundles = Bundles._make(_joined([*field], length) for field in zip(*(own for own, *_ in parts), strict=True))
    reads = _joined_reads([own for _, own, _ in parts], length)
    gates = _joined([own for *_, own in parts], length, -1)
    np.asarray(bundles.amount)[count:] = 0
    for first in range(0, length, _LENGTH):
        own = slice(first, first + _LENGTH)
        yield LinearTile(
            Reads._make(each[own] for each in reads), Bundles._make(each[own] for each in bundles), gates[own]
        )
