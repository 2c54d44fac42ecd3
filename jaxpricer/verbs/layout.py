"""Legs arranged in tiles, whose rows share their dates and so their transform."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpricer.node import Values, is_traced, namespace
from jaxpricer.products.product import Legs


class Sizes(NamedTuple):
    """The tiles that may be used. Each is compiled once. Where a list is None, any size up to a limit will do."""

    row_cost: int
    """What a row's transform costs, in options."""
    rows: Sequence[int] | None = None
    widths: Sequence[int] | None = None
    most_rows: int = 64


class Layout(NamedTuple):
    take: np.ndarray
    """The leg in each place of each tile."""
    put: np.ndarray
    """The place of each leg."""

    def tiles(self, legs: Legs) -> Legs:
        """From flat legs, with tiles along a new first axis."""
        dates = [None if field is None else field[self.take[..., 0]] for field in legs[:2]]
        return Legs(*dates, *(None if field is None else _select(field, self.take) for field in legs[2:]))

    def gather(self, tiles: Sequence[Values]) -> Values:
        """Back to flat legs, along the last axis, from arrays that end in a tile's rows and places."""
        xp = jnp if isinstance(tiles[0], jax.core.Tracer) else np
        rows = xp.asarray(tiles[0]) if len(tiles) == 1 else xp.concatenate(tiles, -2)
        return _select(rows.reshape(*rows.shape[:-2], -1), self.put)


def _select(values: Values, index: np.ndarray) -> Values:
    if not isinstance(values, jax.core.Tracer):
        return np.asarray(values).take(index, -1, mode="clip")
    in_order = index.size == values.shape[-1] and (index.ravel() == np.arange(index.size)).all()
    return values.reshape(*values.shape[:-1], *index.shape) if in_order else values[..., index]


def flatten(legs: Legs, shape: tuple[int, ...]) -> tuple[Legs, np.ndarray]:
    """Legs as flat arrays, and a number for each that is shared by those with the same dates."""
    if legs.start is not None and not is_traced(legs.start) and (np.asarray(legs.start) <= 0).all():
        legs = legs._replace(start=None)
    dates = [field for field in legs[:2] if field is not None]
    if is_traced(dates):
        own = np.broadcast_shapes(*(field.shape for field in dates))
        groups = np.arange(math.prod(own)).reshape(own)
    else:
        keys = dates[0] if len(dates) == 1 else dates[1] + 1j * np.maximum(dates[0], 0)
        groups = np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
    flat = (None if field is None else namespace(field).broadcast_to(field, shape).reshape(-1) for field in legs)
    return Legs(*flat), np.broadcast_to(groups, shape).reshape(-1)


def arrange(groups: np.ndarray, sizes: Sizes) -> Layout:
    """The cheapest layout of legs with these group numbers. Spare places repeat a leg."""
    order = np.argsort(groups.astype(np.uint16) if groups.max() < 2**16 else groups, kind="stable")
    counts = np.bincount(groups)
    counts = counts[counts > 0]
    widths = sizes.widths or [width for width in (int(counts.max()), 1, 8, 32, 128, 512, 2048) if width <= 2048]
    width = min(widths, key=lambda width: -(-counts // width).sum() * (sizes.row_cost + width))
    spans = -(-counts // width)
    total = int(spans.sum())
    if sizes.rows is None:
        rows = math.ceil(total / math.ceil(total / sizes.most_rows))
    else:
        rows = min(sizes.rows, key=lambda rows: math.ceil(total / rows) * (rows + 4))
    first_leg, first_row = np.cumsum(counts) - counts, np.cumsum(spans) - spans
    put = np.empty(len(groups), int)
    put[order] = np.arange(len(groups)) + np.repeat(first_row * width - first_leg, counts)
    leaders = np.repeat(order[first_leg], spans)
    take = np.repeat(np.append(leaders, np.full(-total % rows, leaders[-1])), width)
    take[put] = np.arange(len(groups))
    return Layout(take.reshape(-1, rows, width), put)
