"""A grid's state variables, its sizes, and the models that it can hold."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax

from jaxpricer.core.node import is_built_in
from jaxpricer.models import Model
from jaxpricer.models.gaussian import FactorModel
from jaxpricer.models.model import escrowed_dividends
from jaxpricer.models.volatility.base import Diffusive

MOST_STATES = 3
MOST_FACTORS_ALONE = 2


class _Sizes(NamedTuple):
    """At level 1."""

    intervals: tuple[int, ...]
    """Along each axis. A value bends least with a rate that only discounts and carries the index."""
    steps: int
    """To one date. With `fewer_steps`, those of a claim whose value never jumps."""
    fewer_steps: int
    grading: float = 1.0
    """With 1 the steps shrink to nothing before a date. Less suits a variance, whose long steps err the most."""


_SIZES = {  # by whether there is an index and a volatility, and by the number of factors
    (False, False, 1): _Sizes((16,), 4, 4),
    (False, False, 2): _Sizes((10, 10), 4, 4),
    (True, False, 0): _Sizes((21,), 6, 6),
    (True, False, 1): _Sizes((17, 3), 6, 4),
    (True, False, 2): _Sizes((13, 2, 2), 6, 4),
    (True, True, 0): _Sizes((17, 5), 12, 6, grading=0.5),
    (True, True, 1): _Sizes((13, 5, 1), 10, 4, grading=0.5),
}


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The axes are the index's log, the volatility's state and the rate factors, in that order."""

    has_index: bool
    has_volatility: bool
    factors: tuple[str, ...]

    @classmethod
    def of(cls, model: FactorModel, needs_index: bool) -> Self:
        if not needs_index:
            return cls(False, False, tuple(model.factors_of("domestic")))
        return cls(True, isinstance(model.volatility, Diffusive), tuple(model.factors))

    @property
    def motions(self) -> list[str]:
        """The Brownian motion of each axis."""
        return ["index"] * self.has_index + ["vol"] * self.has_volatility + list(self.factors)

    @property
    def sizes(self) -> _Sizes:
        return _SIZES[self.has_index, self.has_volatility, len(self.factors)]

    @property
    def intervals(self) -> tuple[int, ...]:
        return self.sizes.intervals

    def nodes(self, level: int) -> int:
        return math.prod(level * each + 1 for each in self.intervals)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shape:
    """All that decides the size of a program's arrays and loops."""

    layout: Layout
    room: int
    """The highest level that it can hold."""
    most_steps: int | None = None
    """For reverse mode, which needs a loop of fixed length."""


def refusal(model: Model, needs_index: bool) -> str | None:
    """Why a grid cannot hold this model, if it cannot. A subclass may move in a way that its fields do not show."""
    if not is_built_in(model):
        return "the model holds a class of your own, for which it has no equation"
    if not isinstance(model, FactorModel):
        return f"it has no equation for a {type(model).__name__}"
    if needs_index and escrowed_dividends(model) is not None and getattr(model, "jumps", None) is not None:
        return "it has no equation for jumps in an index with escrowed dividends"
    count = len(Layout.of(model, needs_index).motions)
    most = MOST_STATES if needs_index else MOST_FACTORS_ALONE
    if not 1 <= count <= most:
        return f"it takes from 1 to {most} state variables here, and the model has {count}"
    return None
