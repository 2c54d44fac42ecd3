"""Market quotes, and the products that they stand for."""

import dataclasses
from typing import Any

import numpy as np

import jaxpricer as jp
from jaxpricer import extension as ext

MAX_QUOTES = 100_000
CAPS = ("zc_cap", "zc_floor", "yoy_cap", "yoy_floor")
_COLUMNS = ("expiry", "strike", "vol", "price", "type", "start", "period", "weight", "forward")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Quotes:
    """Black volatilities of calls or puts, or prices of inflation caps and floors. Fields broadcast, and are flattened.

    >>> len(Quotes(expiry=[[1.0], [2.0]], strike=[90.0, 100.0, 110.0], vol=0.2))
    6
    """

    expiry: Any
    strike: Any
    vol: Any = None
    price: Any = None
    """Per unit of notional, for caps and floors."""
    type: Any = "call"
    """Or one of "zc_cap", "zc_floor", "yoy_cap" and "yoy_floor"."""
    start: Any = 0.0
    period: Any = 1.0
    weight: Any = 1.0
    """Of each squared error."""
    forward: Any = None
    """If given, the fit's foreign curve is set to match."""
    yoy_swap_rates: Any = None
    """A mapping from maturity to the fair rate of an annual swap. If given, the real curve is stripped from it."""
    notices: tuple[str, ...] = ()
    """How a file was read, and what was dropped."""

    def __post_init__(self) -> None:
        ranges = dict.fromkeys(("expiry", "vol", "price", "period", "forward"), ext.POSITIVE)
        ranges |= {"start": ext.NON_NEGATIVE, "weight": ext.NON_NEGATIVE, "strike": ext.Range(-1.0, excludes_low=True)}
        given = {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}
        given = {
            name: np.asarray(v, str) if name == "type" else ext.as_numbers(name, v, ranges[name])
            for name, v in given.items()
        }
        try:
            arrays = np.broadcast_arrays(*given.values())
        except ValueError:
            shapes = ", ".join(f"{name} {value.shape}" for name, value in given.items() if value.shape)
            raise jp.InputError(f"the quotes' shapes do not broadcast: {shapes}") from None
        self.__dict__.update({name: array.ravel() for name, array in zip(given, arrays, strict=True)})
        if not 0 < len(self) <= MAX_QUOTES or not self.weight.any():
            raise jp.InputError(
                f"there are {np.count_nonzero(self.weight)} quotes with a weight, but must be 1 to {MAX_QUOTES}"
            )
        for name in set(self.type.tolist()) - {"call", "put", *CAPS}:
            raise ext.unknown("type of quote", name, ("call", "put", *CAPS))
        is_cap = np.isin(self.type, CAPS)
        if (
            (self.vol is None) == (self.price is None)
            or is_cap.any() != is_cap.all()
            or (self.price is not None and not is_cap.all())
        ):
            raise jp.InputError(
                "quotes must be all calls and puts, with vol; or all caps and floors, with price or vol"
            )
        if not is_cap.any():
            ext.as_numbers("strike", self.strike, ext.POSITIVE)
        if (self.start >= self.expiry).any():
            raise jp.InputError("a quote's start must be before its expiry")

    def __len__(self) -> int:
        return len(self.expiry)

    @property
    def _are_caps(self) -> bool:
        return self.type[0] in CAPS

    def _subset(self, rows: np.ndarray) -> "Quotes":
        chosen = {name: getattr(self, name)[rows] for name in _COLUMNS if getattr(self, name) is not None}
        return dataclasses.replace(self, **chosen)

    def _products(self) -> list[tuple[np.ndarray, ext.Product]]:
        """Each with the rows that it holds."""
        if not self._are_caps:
            return [(np.arange(len(self)), jp.European(strike=self.strike, expiry=self.expiry))]
        products: list[tuple[np.ndarray, ext.Product]] = []
        for family, cls in (("zc", jp.ZeroCouponCap), ("yoy", jp.YearOnYearCap)):
            if len(rows := np.flatnonzero(np.char.startswith(self.type, family))):
                names = ["strike", "expiry", "start", *["period"] * (family == "yoy")]
                terms = {name: getattr(self, name)[rows] for name in names}
                products.append((rows, cls(is_cap=np.char.endswith(self.type[rows], "cap"), **terms)))
        return products


def arbitrage_notices(quotes: Quotes, model: ext.Model) -> list[str]:
    """Where calls are not falling and convex in the strike, or the variance falls with the expiry."""
    if quotes._are_caps:
        return []
    moneyness = quotes.strike / ext.forwards(model, quotes.expiry)[0]
    calls = np.asarray(jp.black_price(vol=quotes.vol, forward=1.0, strike=moneyness, expiry=quotes.expiry))
    butterflies, calendars, earlier = [], [], None
    for expiry in np.unique(quotes.expiry):
        rows = np.flatnonzero(quotes.expiry == expiry)
        rows = rows[np.unique(moneyness[rows].round(9), return_index=True)[1]]
        slopes = np.concatenate([[-1], np.diff(calls[rows]) / np.diff(moneyness[rows]), [0]])
        butterflies += [f"{expiry:.4g}"] * bool((np.diff(slopes) < -1e-6).any())
        variance = quotes.vol[rows] ** 2 * expiry
        if earlier is not None and (variance < np.interp(moneyness[rows], *earlier, left=0, right=0) * 0.999).any():
            calendars.append(f"{expiry:.4g}")
        earlier = moneyness[rows], variance
    return [
        f"the quotes hold a {kind} arbitrage at the expiries {', '.join(found[:12])}, which no model can fit"
        for kind, found in (("call-spread or butterfly", butterflies), ("calendar", calendars))
        if found
    ]
