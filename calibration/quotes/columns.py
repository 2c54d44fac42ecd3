"""The columns of a table of quotes, apart from what they mean."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar, cast, dataclass_transform

import numpy as np

from calibration.quotes.smiles import QuotedSmile
from jaxpricer.core import ArrayLike

if TYPE_CHECKING:
    from jaxpricer.core.types import Converted

    Column = Converted[ArrayLike, np.ndarray]
    OptionalColumn = Converted[ArrayLike | None, np.ndarray | None]
    TextColumn = Converted[str | Sequence[str] | np.ndarray, np.ndarray]
else:
    Column = ArrayLike
    OptionalColumn = ArrayLike | None
    TextColumn = str | Sequence[str] | np.ndarray

Record = TypeVar("Record")


class DroppedQuote(NamedTuple):
    line: int
    type: str
    """Which of the line's quotes it is, where a line holds several."""
    reason: str


@dataclass_transform(kw_only_default=True)
def converting_dataclass(cls: type[Record]) -> type[Record]:
    """mypy heeds a field's conversion only under a decorator of one's own."""
    return dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)


@converting_dataclass
class QuoteColumns:
    """The fields of `Quotes`, which a `QuoteKind` reads."""

    expiry: Column
    strike: Column
    vol: OptionalColumn = cast(OptionalColumn, None)
    price: OptionalColumn = cast(OptionalColumn, None)
    type: TextColumn = cast(TextColumn, "call")
    start: Column = cast(Column, 0.0)
    period: Column = cast(Column, 1.0)
    weight: Column = cast(Column, 1.0)
    forward: OptionalColumn = cast(OptionalColumn, None)
    yoy_swap_rates: Mapping[float, float] | None = None
    zc_swap_rates: Mapping[float, float] | None = None
    notices: tuple[str, ...] = ()
    dropped: tuple[DroppedQuote, ...] = ()
    tenor: OptionalColumn = cast(OptionalColumn, None)
    vol_type: str = "black"
    shift: Column = cast(Column, 0.0)
    side: str = "domestic"
    on_dates: bool = False
    _smiles: tuple[QuotedSmile, ...] = dataclasses.field(default=(), repr=False)

    def __len__(self) -> int:
        return len(self.expiry)
