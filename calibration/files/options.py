"""What a user may say of a quote file."""

import dataclasses
from collections.abc import Mapping, Sequence

from jaxpricer.core import POSITIVE, InputError, Range, as_numbers, unknown
from jaxpricer.market import DeltaConventions

UNITS = {"percent": 0.01, "decimal": 1.0, "bp": 1e-4}
_CHOICES = {
    "vol_unit": tuple(UNITS),
    "rate_unit": tuple(UNITS),
    "price_unit": ("currency", "underlying"),
    "vol_type": ("normal", "black"),
    "side": ("domestic", "foreign"),
    "quoted": ("vol", "price"),
    "axis": ("strike", "moneyness", "delta"),
    "moneyness": ("forward", "spot"),
    "forwards": ("quotes", "model"),
    "types": ("zc", "yoy"),
    "exercise": ("european", "american"),
}


class Default:
    """A default that can be told from the same value given on purpose."""


class Unstated(Default, str):
    pass


class UnstatedNumber(Default, float):
    pass


class UnstatedFlag(Default, int):
    def __repr__(self) -> str:
        return repr(bool(self))


@dataclasses.dataclass(frozen=True, kw_only=True)
class QuoteOptions:
    """`load_quotes` describes them."""

    vol_unit: str | None = None
    rate_unit: str | None = None
    price_unit: str | None = None
    quoted: str | None = None
    axis: str | None = None
    moneyness: str | None = None
    spread_weights: bool = False
    conventions: DeltaConventions = dataclasses.field(default_factory=DeltaConventions)
    forwards: str = "quotes"
    expiry_column: str | None = None
    columns: Mapping[str, str] = dataclasses.field(default_factory=dict)
    wing_delta: float | None = None
    underlying: str | None = None
    rate_index: Sequence[str] = ()
    keep_first: bool = False
    types: str | None = None
    exercise: str = "european"
    first_caplet: bool | None = None
    expiries: tuple[float, float] | None = None
    moneyness_range: tuple[float, float] | None = None
    max_spread: float | None = None
    side: str | None = None
    vol_type: str | None = None
    shift: float | None = None

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in (None, *choices):
                raise unknown(name, getattr(self, name), choices)
        for name in ("expiries", "moneyness_range"):
            limits = getattr(self, name)
            is_pair = isinstance(limits, tuple | list) and len(limits) == 2
            if limits is not None and not (is_pair and all(map(_is_number, limits)) and limits[0] <= limits[1]):
                raise InputError(f"{name} is {limits!r}, but must be a low and a high number, in order")
        is_mapping = isinstance(self.columns, Mapping)
        if not is_mapping or not all(isinstance(text, str) for pair in self.columns.items() for text in pair):
            raise InputError(f"columns is {self.columns!r}, but must give headers by meaning, as in {{'vol': 'IV'}}")
        if self.max_spread is not None:
            as_numbers("max_spread", self.max_spread, POSITIVE)
        if self.shift is not None:
            as_numbers("shift", self.shift, Range(0.0, 0.1))
        if self.wing_delta is not None and not (_is_number(self.wing_delta) and 0 < self.wing_delta < 50):
            raise InputError(f"wing_delta is {self.wing_delta!r}, but must be a delta such as 25 or 10")


def _is_number(value: object) -> bool:
    return hasattr(value, "__float__")


def index_names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """From one name, several joined by commas, or a list."""
    texts = [given] if isinstance(given, str) else given or ()
    return tuple(name.strip() for text in texts for name in str(text).split(",") if name.strip())
