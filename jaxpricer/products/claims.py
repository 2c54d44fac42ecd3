"""What a product tells a grid: its payoff as a sum of claims, whose values depend on the market and not on its past."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpricer.core.node import Node
from jaxpricer.core.types import ArrayLike, Values
from jaxpricer.products.market import NEVER, Market


@dataclasses.dataclass(frozen=True, kw_only=True)
class GridMarket(Market):
    """A `Market` with an entry for each node of a grid. Values are those on the date itself, so `discount` is 1.

    Its comparisons are averaged over each node's cell, so that a price does not depend on where a level falls
    between two nodes.
    """

    change_across_cell: Callable[[Array], Array]

    def is_above(self, level: ArrayLike) -> Array:
        return self.reaches(self.log_index, jnp.log(jnp.maximum(jnp.asarray(level), 1 / NEVER)))

    def reaches(self, amount: Array, level: ArrayLike) -> Array:
        cells = jnp.clip((amount - jnp.asarray(level)) / self.change_across_cell(amount), -1, 1)
        return 0.5 + cells * (1 - abs(cells) / 2)

    def positive_part(self, amount: Array) -> Array:
        """`max(amount, 0)`, averaged in the same way."""
        change = self.change_across_cell(amount)
        overlap = jnp.maximum(1 - abs(amount) / change, 0)
        return jnp.maximum(amount, 0) + change * overlap**3 / 6


class Outline(NamedTuple):
    """Where a claim's value bends or jumps, by which a grid places its nodes. Levels are those of the index."""

    strike: Values | float = 0.0
    """0 for none."""
    lower: Values | float = 0.0
    upper: Values | float = NEVER
    ends_at_barriers: Values | bool = False
    """Whether it ends as soon as the index reaches `lower` or `upper`. Otherwise `before_date` looks at them."""
    rebate: Values | float = 0.0
    """What it then pays at once."""
    grows_with_index: Values | bool = False
    """Whether its value is in proportion to the index far above the strike, as a call's is."""
    is_european: Values | bool = False
    """Whether nothing happens before its one date, so that the grid may move with the forward."""


class Claim(Node):
    """A part of a trade that a grid values backwards from its last date.

    A subclass declares its terms as fields, and writes `dates` and `before_date`. In `dates` and `is_needed` the fields
    have an entry for each trade, and in the other methods each is one number.

    Examples:
        >>> from jaxpricer.products import Claim
        >>> import jaxpricer as jp
        >>> isinstance(jp.American(strike=100.0, expiry=1.0).claims()[0], Claim)
        True
    """

    needs_index: ClassVar[bool] = True
    """False if it depends on the domestic rates alone."""
    may_jump: ClassVar[bool] = True
    """False if its value has at most kinks, for which fewer time steps will do."""

    @abc.abstractmethod
    def dates(self) -> Values:
        """As `Contract.dates`."""

    @abc.abstractmethod
    def before_date(self, market: GridMarket, after: Array) -> Array:
        """Its value just before one of its dates, from its value just after. After the last that is 0."""

    def outline(self) -> Outline:
        """By default it names no level."""
        return Outline()

    def exercise_value(self, market: GridMarket) -> Array | None:
        """What its holder may take in its place at any time. By default there is no such right."""
        return None

    def is_needed(self) -> Values | bool:
        """False for the trades in which it pays nothing, and need not be solved. By default True."""
        return True
