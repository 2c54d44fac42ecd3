"""Legs arranged in tiles, whose rows share their dates and so their transform."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.types import Values
from jaxpricer.products import Legs

_ANY_WIDTHS = (1, 8, 32, 128, 512, 2048)
_CALL_COST = 4  # in rows


class TileSizes(NamedTuple):
    """The tiles that may be used. Each is compiled once. Where a list is None, any size up to a limit will do."""

    row_cost: int
    """What a row's transform costs, in options."""
    rows: tuple[int, ...] | None = None
    widths: tuple[int, ...] | None = None
    most_rows: int = 64


class Layout(NamedTuple):
    legs: np.ndarray
    """The leg in each place of each row of each tile."""
    places: np.ndarray
    """The place of each leg, counted through all the tiles."""

    def tiles(self, legs: Legs) -> Legs:
        """From flat legs, with tiles along a new first axis. The dates have one entry for each row."""
        leaders = self.legs[..., 0]
        return Legs(
            start=None if legs.start is None else legs.start[leaders],
            expiry=legs.expiry[leaders],
            strike=_select(legs.strike, self.legs),
            sign=_select(legs.sign, self.legs),
            weight=_select(legs.weight, self.legs),
            base=None if legs.base is None else _select(legs.base, self.legs),
            payment=None if legs.payment is None else legs.payment[leaders],
            spot_date=None if legs.spot_date is None else legs.spot_date[leaders],
        )

    def gather(self, tiles: Sequence[Array]) -> Array:
        """Back to flat legs, along the last axis, from arrays that end in a tile's rows and places."""
        xp = jnp if isinstance(tiles[0], jax.core.Tracer) else np
        rows = xp.asarray(tiles[0]) if len(tiles) == 1 else xp.concatenate(tiles, -2)
        return _select(rows.reshape(*rows.shape[:-2], -1), self.places)


def _select(values: Values, index: np.ndarray) -> Array:
    if not isinstance(values, jax.core.Tracer):
        return np.asarray(values).take(index, -1, mode="clip")  # type: ignore[return-value]
    is_in_order = index.size == values.shape[-1] and (index.ravel() == np.arange(index.size)).all()
    return values.reshape(*values.shape[:-1], *index.shape) if is_in_order else values[..., index]


def arrange(groups: np.ndarray, sizes: TileSizes) -> Layout:
    """The cheapest layout of legs with these group numbers. Spare places repeat a leg."""
    # NumPy sorts 16-bit keys in linear time.
    order = np.argsort(groups.astype(np.uint16) if groups.max() < 2**16 else groups, kind="stable")
    counts = np.bincount(groups)
    counts = counts[counts > 0]
    width = _cheapest_width(counts, sizes)
    rows_of_group = _divide_up(counts, width)
    total_rows = int(rows_of_group.sum())
    height = _cheapest_height(total_rows, sizes)

    first_leg = np.cumsum(counts) - counts
    first_row = np.cumsum(rows_of_group) - rows_of_group
    places = np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) + np.repeat(first_row * width - first_leg, counts)
    leaders = np.repeat(order[first_leg], rows_of_group)
    leaders = np.append(leaders, np.full(-total_rows % height, leaders[-1]))
    legs = np.repeat(leaders, width)
    legs[places] = np.arange(len(groups))
    return Layout(legs.reshape(-1, height, width), places)


def _divide_up(counts: np.ndarray, width: int) -> np.ndarray:
    return -(-counts // width)


def _cheapest_width(counts: np.ndarray, sizes: TileSizes) -> int:
    widths = sizes.widths or (min(int(counts.max()), _ANY_WIDTHS[-1]), *_ANY_WIDTHS)
    return min(widths, key=lambda width: _divide_up(counts, width).sum() * (sizes.row_cost + width))


def _cheapest_height(total_rows: int, sizes: TileSizes) -> int:
    if sizes.rows is None:
        return math.ceil(total_rows / math.ceil(total_rows / sizes.most_rows))
    return min(sizes.rows, key=lambda rows: math.ceil(total_rows / rows) * (rows + _CALL_COST))


SURFACE_ROWS = TileSizes(row_cost=8, widths=(8, 16, 64, 256), most_rows=2**30)
"""One tile with every option of a surface, for an engine that values them all in one pass."""
