"""What a user may say of a quote file."""

import dataclasses

from jaxpricer.core import POSITIVE, InputError, Range, as_numbers, unknown
from jaxpricer.market import DeltaConventions

_CHOICES = {
    "vol_unit": ("percent", "decimal", "bp"),
    "vol_type": ("normal", "black"),
    "side": ("domestic", "foreign"),
    "quoted": ("vol", "price"),
    "axis": ("strike", "moneyness", "delta"),
    "moneyness": ("forward", "spot"),
    "forwards": ("quotes", "model"),
}


class Unstated(str):
    """A default that can be told from the same word given on purpose."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuoteOptions:
    """`load_quotes` describes them."""

    vol_unit: str | None
    quoted: str | None
    axis: str | None
    moneyness: str | None
    spread_weights: bool
    conventions: DeltaConventions
    forwards: str
    expiry_column: str | None
    wing_delta: float | None
    underlying: str | None
    expiries: tuple[float, float] | None
    moneyness_range: tuple[float, float] | None
    max_spread: float | None
    side: str | None
    vol_type: str | None
    shift: float | None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown(name, getattr(self, name), choices)
        for name in ("expiries", "moneyness_range"):
            limits = getattr(self, name)
            is_pair = isinstance(limits, tuple | list) and len(limits) == 2
            if limits is not None and not (is_pair and all(map(_is_number, limits)) and limits[0] <= limits[1]):
                raise InputError(f"{name} is {limits!r}, but must be a low and a high number, in order")
        if self.max_spread is not None:
            as_numbers("max_spread", self.max_spread, POSITIVE)
        if self.shift is not None:
            as_numbers("shift", self.shift, Range(0.0, 0.1))
        if self.wing_delta is not None and not (_is_number(self.wing_delta) and 0 < self.wing_delta < 50):
            raise InputError(f"wing_delta is {self.wing_delta!r}, but must be a delta such as 25 or 10")


def _is_number(value: object) -> bool:
    return hasattr(value, "__float__")
