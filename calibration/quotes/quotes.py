"""`Quotes`: the numbers, whatever their kind."""

from __future__ import annotations

import dataclasses
import functools
from typing import Self

import numpy as np
import polars as pl

from calibration.quotes.columns import QuoteColumns, converting_dataclass
from calibration.quotes.kind import QuoteKind
from jaxpricer.core import NON_NEGATIVE, POSITIVE, InputError, Range, as_numbers, unknown
from jaxpricer.core.types import is_traced
from jaxpricer.runtime.display import as_html

MAX_QUOTES = 100_000
_CHOICES = {"vol_type": ("black", "normal"), "side": ("domestic", "foreign")}
_RANGES = {
    "expiry": POSITIVE,
    "strike": Range(-1.0, excludes_low=True),
    "vol": POSITIVE,
    "price": POSITIVE,
    "start": NON_NEGATIVE,
    "period": POSITIVE,
    "weight": NON_NEGATIVE,
    "forward": POSITIVE,
    "tenor": POSITIVE,
    "shift": NON_NEGATIVE,
}


@converting_dataclass
class Quotes(QuoteColumns):
    """Volatilities or prices of options of one kind. Fields broadcast, and are flattened.

    Args:
        expiry: Years from today.
        strike: A level of the index; for a cap, a floor or a swaption, a rate. On interest rates, NaN is at the money.
        vol: As a decimal for a year; for a cap or a floor, one flat volatility.
        price: In place of `vol`, for all but calls and puts: for a unit of notional.
        type: "call" or "put"; "zc_cap", "zc_floor", "yoy_cap" or "yoy_floor"; "payer_swaption" or "receiver_swaption";
            "rate_cap" or "rate_floor"; or those of your own `QuoteKind`.
        start: Of a cap or a floor, in years from today.
        period: Of a cap, a floor or a swaption's swap, in years.
        weight: Of each squared error.
        forward: The forward index for each expiry. If given, the fit's foreign curve is set to match.
        yoy_swap_rates: The fair rates of annual swaps, by maturity. If given, the real curve is stripped from them.
        zc_swap_rates: Zero-coupon inflation swap rates, by maturity. If given, they are the fit's real curve.
        notices: How a file was read.
        dropped: Each `(line, type, reason)` of the file that was left out.
        tenor: The length of a swaption's swap, in years.
        vol_type: "black"; or on interest rates, "normal".
        shift: What is added to interest rates for their Black volatilities.
        side: Whose interest rates are quoted: "domestic" or "foreign".
        on_dates: Whether the times are those of dates, to which the model's conventions apply.

    Examples:
        >>> import calibration
        >>> len(calibration.Quotes(expiry=[[1.0], [2.0]], strike=[90.0, 100.0, 110.0], vol=0.2))
        6
    """

    def __post_init__(self) -> None:
        given = {name: _checked(name, value) for name, value in self._numbers().items()}
        try:
            types, *columns = np.broadcast_arrays(np.asarray(self.type, str), *given.values())
        except ValueError:
            shapes = {name: np.shape(getattr(self, name)) for name in (*given, "type")}
            listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items() if shape)
            raise InputError(f"the quotes' shapes do not broadcast: {listed}") from None
        vars(self).update(zip(given, map(np.ravel, columns), strict=True), type=types.ravel())
        if not 0 < len(self) <= MAX_QUOTES or not self.weight.any():
            weighted = np.count_nonzero(self.weight)
            raise InputError(f"there are {weighted} quotes with a weight, but must be 1 to {MAX_QUOTES}")
        names = set(self.type.tolist())
        for name in names - QuoteKind.by_type.keys():
            raise unknown("type of quote", name, QuoteKind.by_type)
        if (self.vol is None) == (self.price is None) or len({QuoteKind.by_type[name] for name in names}) > 1:
            raise InputError("quotes must be all calls and puts, with vol; or all of one other kind, with price or vol")
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise unknown(name, getattr(self, name), choices)
        if not self.kind.fits_rates:
            as_numbers("strike", self.strike)
            if self.vol_type != "black" or self.side != "domestic" or self.shift.any() or self.tenor is not None:
                raise InputError(
                    "tenor, vol_type, shift and side are for quotes of swaptions, rate caps and rate floors"
                )
        if (self.start >= self.expiry).any():
            raise InputError("a quote's start must be before its expiry")
        self.kind.check()

    @functools.cached_property
    def kind(self) -> QuoteKind:
        """What these quotes mean."""
        return QuoteKind.by_type[self.type[0]](self)

    def to_frame(self) -> pl.DataFrame:
        """As a table.

        Returns:
            A row for each quote.
        """
        unused = {"start", "period", "shift"} - set(self.kind.terms) - ({"shift"} if self.shift.any() else set())
        numbers = {name: column for name, column in self._numbers().items() if name not in unused}
        return pl.DataFrame({"type": self.type, **numbers}, nan_to_null=True)

    def __repr__(self) -> str:
        types = ", ".join(np.unique(self.type))
        expiries = f"{len(np.unique(self.expiry))} expiries from {self.expiry.min():.3g} to {self.expiry.max():.3g}"
        return f"<Quotes: {len(self)} ({types}) on {expiries} years; {len(self.dropped)} dropped>"

    def _repr_html_(self) -> str:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 3), layout="constrained")
        axes = figure.subplots()
        quoted = np.asarray(self.price if self.vol is None else self.vol)
        dots = axes.scatter(self.strike, quoted, c=self.expiry, s=12)
        axes.set(xlabel="Strike", ylabel="Price" if self.vol is None else "Volatility")
        figure.colorbar(dots, label="Expiry, years")
        return as_html("\n".join([repr(self), *self.notices]), self.to_frame(), figure=figure)

    def _numbers(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in _RANGES if getattr(self, name) is not None}

    def _subset(self, rows: np.ndarray) -> Self:
        columns = {name: column[rows] for name, column in self._numbers().items()}
        return dataclasses.replace(self, type=self.type[rows], **columns)  # type: ignore[arg-type]


def _checked(name: str, value: object) -> np.ndarray:
    """A strike may be NaN."""
    if is_traced(value):
        raise InputError(f"{name} is traced, but Quotes are concrete; calibration.calibrator fits traced volatilities")
    if name == "strike" and (strike := np.asarray(value)).dtype.kind == "f":
        as_numbers(name, strike[~np.isnan(strike)], _RANGES[name])
        return strike.astype(float)
    return np.asarray(as_numbers(name, value, _RANGES[name]))
