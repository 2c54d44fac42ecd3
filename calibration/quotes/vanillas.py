"""Black volatilities of calls and puts."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import ClassVar

import jax
import numpy as np

from calibration.quotes.curves import forwards
from calibration.quotes.kind import FAST_AIM, QuoteKind, SmileLevels, name_some
from calibration.quotes.quotes import MAX_QUOTES
from calibration.quotes.residuals import FastVols, SurfaceVols
from jaxpricer import Contour, Cosine, European, Model, Product, black_price
from jaxpricer.core import POSITIVE, InputError, as_numbers, knots_of
from jaxpricer.engines import Fourier, Sketch, TileSizes, arrange
from jaxpricer.market.dates import When
from jaxpricer.models.transform import Solver
from jaxpricer.products.dated import DatedTerms, conventions_for, dated_product
from jaxpricer.runtime.effort import full_code_only
from jaxpricer.runtime.padding import padded_size, with_last_repeated
from jaxpricer.verbs import Pricer

_ROW_SIZES = TileSizes(row_cost=100, widths=(8, 16, 32, 64, 256), most_rows=MAX_QUOTES)
_FEW_STRIKES = 16  # for each expiry
_CONTOUR_POINTS = 80
_SKETCH_NODES = 12
_FARTHEST_SKETCHED = 4.5  # standard deviations from the forward
_MOST_EXPIRIES_NAMED = 12
_FEWEST_PRICED = 256
_SHARED_SIZES = _ROW_SIZES._replace(widths=(16,))
_FEWEST_SHARED_ROWS = 8
_SHARES_ONE_SHAPE = contextvars.ContextVar("whether surfaces are padded to one shape", default=False)


@contextlib.contextmanager
def sharing_one_shape() -> Iterator[None]:
    """For many ragged surfaces, which must compile few programs between them."""
    token = _SHARES_ONE_SHAPE.set(True)
    try:
        yield
    finally:
        _SHARES_ONE_SHAPE.reset(token)


def shares_one_shape() -> bool:
    return _SHARES_ONE_SHAPE.get()


def unit_prices(vol: np.ndarray, moneyness: np.ndarray, expiry: np.ndarray, is_call: np.ndarray) -> np.ndarray:
    """Black's, for a forward of 1. The quotes are padded, so that one more or fewer compiles nothing."""
    size = padded_size(len(vol), sizes_in_a_doubling=1, least=_FEWEST_PRICED)
    terms = {"vol": vol, "strike": moneyness, "expiry": expiry, "is_call": is_call}
    padded = {name: with_last_repeated(values, size) for name, values in terms.items()}
    return np.asarray(black_price(forward=1.0, **padded))[: len(vol)]


class VanillaQuotes(QuoteKind):
    """A call and a put have one volatility, so all are priced as calls."""

    types: ClassVar[tuple[str, ...]] = ("call", "put")
    terms: ClassVar[tuple[str, ...]] = ()
    strike_axis_label: ClassVar[str] = "Strike, % of the forward"

    @property
    def vols(self) -> np.ndarray:
        if self.quotes.vol is None:
            raise InputError("quotes must be all calls and puts, with vol; or all of one other kind, with price or vol")
        return self.quotes.vol

    def _calls(self, model: Model, strike: np.ndarray, expiry: np.ndarray) -> European:
        if not self.quotes.on_dates:
            return European(strike=strike, expiry=expiry)
        if (conventions := conventions_for(model, European)) is None:
            raise InputError("the quotes are on dates, so the model needs conventions.fx")
        when = When.of_years(expiry)
        calls = dated_product(European, DatedTerms(model, when, when, {"strike": strike}), conventions).product
        assert isinstance(calls, European)
        return calls

    def check(self) -> None:
        as_numbers("vol", self.vols, POSITIVE)
        as_numbers("strike", self.quotes.strike, POSITIVE)

    def products(self) -> list[tuple[np.ndarray, Product]]:
        return [(np.arange(len(self.quotes)), European(strike=self.quotes.strike, expiry=self.quotes.expiry))]

    def products_on(self, model: Model) -> list[tuple[np.ndarray, Product]]:
        return [(np.arange(len(self.quotes)), self._calls(model, self.quotes.strike, self.quotes.expiry))]

    def fast_vols(self, model: Model, approximation: str | None) -> FastVols:
        quotes = self.quotes
        expiries, groups = np.unique(quotes.expiry, return_inverse=True)
        settings: Fourier = Cosine(approximation=approximation, aim=FAST_AIM)
        is_shared = shares_one_shape()
        is_flexible = not is_shared and (len(expiries) == 1 or len(knots_of(model)) > 0)
        has_few_strikes = len(quotes) <= _FEW_STRIKES * len(expiries)
        if self._can_be_sketched(model, approximation):
            settings = Sketch(approximation=approximation, nodes=_SKETCH_NODES)
        elif is_flexible and has_few_strikes and model.solver(approximation) is Solver.CLOSED_FORM:
            # A fit with a smile's worth of freedom runs to heavy tails, where a few strikes cost less by contour.
            calls = jax.tree.map(lambda leaf: np.broadcast_to(leaf, len(quotes)), self.products_on(model)[0][1])
            contour = Contour(approximation=approximation, points=_CONTOUR_POINTS)
            return SurfaceVols(settings=contour, calls=calls, places=np.arange(len(quotes)))
        # Rows are padded to a few widths, so that tomorrow's quotes compile nothing.
        layout = arrange(groups, _SHARED_SIZES if is_shared else _ROW_SIZES)
        (rows,) = layout.legs
        if is_shared:
            rows = with_last_repeated(rows, padded_size(len(rows), 1, _FEWEST_SHARED_ROWS))
        calls = self._calls(model, quotes.strike[rows], quotes.expiry[rows[:, :1]])
        return SurfaceVols(settings=settings, calls=calls, places=layout.places)

    def _can_be_sketched(self, model: Model, approximation: str | None) -> bool:
        """The transform must be smooth, and no price so small that the sketch's error would swamp it."""
        if approximation != "proxy" or getattr(model, "jumps", None) is not None:
            return False
        deviations = np.log(self._moneyness(model)) / (self.vols * np.sqrt(self.quotes.expiry))
        return bool(abs(deviations).max() <= _FARTHEST_SKETCHED)

    def warm_up(self, pricer: Pricer) -> None:
        """The first rung's kernel depends on the quotes' shape alone, so it can be made before they are fitted."""
        first_rung = Pricer(pricer.model, pricer.fourier.ladder.first, in_batch=shares_one_shape())
        # Each round of a fit solves every expiry's PDE again, which quick code would do too slowly.
        with full_code_only() if first_rung.fourier.solver is Solver.PDE else contextlib.nullcontext():
            first_rung.evaluate_with_vol(self.products_on(pricer.model)[0][1])

    def strike_axis(self, model: Model) -> np.ndarray:
        return 100 * self._moneyness(model)

    def _moneyness(self, model: Model) -> np.ndarray:
        return self.quotes.strike / forwards(model, self.quotes.expiry)

    def _smiles(self, moneyness: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
        """Each expiry, with its quotes' numbers by rising strike."""
        for expiry in np.unique(self.quotes.expiry).tolist():
            rows = np.flatnonzero(self.quotes.expiry == expiry)
            yield expiry, rows[np.argsort(moneyness[rows], kind="stable")]

    def levels(self, model: Model) -> SmileLevels:
        x = np.log(self._moneyness(model))
        levels = []
        skews = []
        for expiry, rows in self._smiles(x):
            level = float(np.interp(0, x[rows], self.vols[rows]))
            below, above = np.interp(np.array([-1, 1]) * level * np.sqrt(expiry), x[rows], self.vols[rows])
            levels.append(level)
            skews.append((above - below) / 2 / level)
        return SmileLevels(levels[0], levels[-1], float(np.mean(skews)))

    def arbitrage_notices(self, model: Model) -> list[str]:
        """Where calls are not falling and convex in the strike, or the variance falls with the expiry."""
        if shares_one_shape():  # a table of many fits has no notices
            return []
        moneyness = self._moneyness(model)
        variance = self.vols**2 * self.quotes.expiry
        calls = unit_prices(self.vols, moneyness, self.quotes.expiry, is_call=np.ones(len(moneyness), bool))
        found: dict[str, list[int]] = {"call-spread or butterfly": [], "calendar": []}
        levels = moneyness.round(9)
        earlier = None
        for _, rows in self._smiles(moneyness):
            rows = rows[np.concatenate([[True], levels[rows[1:]] > levels[rows[:-1]]])]
            slopes = (calls[rows[1:]] - calls[rows[:-1]]) / (moneyness[rows[1:]] - moneyness[rows[:-1]])
            slopes = np.concatenate([[-1], slopes, [0]])
            found["call-spread or butterfly"] += rows[slopes[1:] < slopes[:-1] - 1e-6].tolist()
            if earlier is not None:
                least = np.interp(moneyness[rows], moneyness[earlier], variance[earlier], left=0, right=0)
                found["calendar"] += rows[variance[rows] < 0.999 * least].tolist()
            earlier = rows
        return [self._arbitrage_notice(kind, np.array(rows)) for kind, rows in found.items() if rows]

    def _arbitrage_notice(self, kind: str, rows: np.ndarray) -> str:
        expiries = ", ".join(f"{expiry:.4g}" for expiry in np.unique(self.quotes.expiry[rows])[:_MOST_EXPIRIES_NAMED])
        return (
            f"the quotes hold a {kind} arbitrage at the expiries {expiries}, which no model can fit. It shows at "
            f"{len(rows)} of them: {name_some(self, rows)}"
        )
