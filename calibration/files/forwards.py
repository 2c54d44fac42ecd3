"""The forwards on which quotes are read: a file's own column, or those that put-call parity implies."""

from typing import NamedTuple

import numpy as np

from calibration.files.rows import Rows
from calibration.quotes.curves import discounts, forwards, with_forwards
from jaxpricer import Model

_NEAREST_PAIRS = 9
_AGREEMENT = 0.005  # of the forward: two pairs further apart than this cannot outvote each other
_SLOPE_NOTICE = 0.02
_STALE_SPOT = 0.002
_LEAST_CARRY = 2e-4
_MOST_EXPIRIES_NAMED = 6


class Market(NamedTuple):
    model: Model
    """With the forwards in force."""
    has_own_forwards: bool


def require_spot(rows: Rows) -> None:
    if rows.model.spot is None:
        raise rows.table.error(
            "these quotes refer to a level of the index, so the model needs a spot; for swaptions or rate caps, give "
            "--vol-type normal or black"
        )


def market_of(rows: Rows, expiry: np.ndarray, has_parity: bool = False) -> Market:
    """The model's, or on the file's `forward` column, or on its underlying's prices unless parity gives them."""
    model = rows.model
    require_spot(rows)
    column = rows.column("forward")
    if column is None and not has_parity:
        column = _underlying_by_expiry(rows, expiry)
    if column is None or rows.options.forwards == "model":
        return Market(model, False)
    given = rows.numbers(column)
    rows.mark_read(column, "forward")
    rows.require(~(given <= 0), column, "above 0")
    is_known = rows.kept & np.isfinite(given)
    if not is_known.any():
        return Market(model, False)
    if _are_far(model, expiry[is_known], given[is_known]).any():
        raise rows.table.error("the forwards are far from spot; give outrights", column=column)
    return Market(with_forwards(model, expiry[is_known], given[is_known]), True)


def _underlying_by_expiry(rows: Rows, expiry: np.ndarray) -> int | None:
    """The column of the underlying's price, if that is each expiry's future and not the spot."""
    column = rows.column("underlying_price")
    if column is None:
        return None
    prices = rows.table.numbers(column).values
    is_known = rows.kept & (prices > 0)
    by_expiry = [prices[is_known & (expiry == time)] for time in np.unique(expiry[is_known])]
    if not by_expiry:
        return None
    levels = np.array([np.median(own) for own in by_expiry])
    ticking = np.median([np.ptp(own) for own in by_expiry])
    if "fut" in rows.header(column) or np.ptp(levels) > max(2 * ticking, _LEAST_CARRY * levels[0]):
        return column
    spot = float(rows.model.spot_or_one)
    if abs(levels[0] / spot - 1) <= _STALE_SPOT or rows.options.forwards == "model":
        return None
    header = rows.table.frame.columns[column]
    if len(levels) > 1:
        rows.note(f"{header!r} is {levels[0]:.6g} at every expiry, but the model's spot, {spot:.6g}, is used")
    elif abs(levels[0] / forwards(rows.model, expiry[is_known][0]) - 1) > _STALE_SPOT:
        raise rows.table.error(
            f"{levels[0]:.6g} is neither the model's spot nor its forward; mend the spot, or give --column "
            f"'forward={header}', or --forwards model",
            column=column,
        )
    return None


def _are_far(model: Model, expiry: np.ndarray, forward: np.ndarray) -> np.ndarray:
    return ~(abs(np.log(np.maximum(forward, 1e-300) / float(model.spot_or_one))) <= 0.5 * (1 + expiry))


class _Pairs(NamedTuple):
    """One expiry's strikes that have both a call and a put."""

    strike: np.ndarray
    call_less_put: np.ndarray
    """Undiscounted, so that parity makes it the forward less the strike."""

    def near_the_money(self) -> "_Pairs":
        """Far pairs are the stale ones, and in an American chain they hold the value of early exercise."""
        rough = np.median(self.strike + self.call_less_put)
        nearest = np.argsort(abs(self.strike - rough), kind="stable")[:_NEAREST_PAIRS]
        return _Pairs(self.strike[nearest], self.call_less_put[nearest])

    def forward(self) -> float | None:
        implied = self.strike + self.call_less_put
        if len(implied) == 2 and np.ptp(implied) > _AGREEMENT * implied.mean():
            return None
        return float(np.median(implied))

    def slope(self) -> float:
        """Parity makes it -1. The median over all pairs of strikes, which a few stale ones cannot move."""
        first, second = np.triu_indices(len(self.strike), 1)
        changes = self.call_less_put[second] - self.call_less_put[first]
        return float(np.median(changes / (self.strike[second] - self.strike[first])))


def market_from_parity(rows: Rows, expiry: np.ndarray, strike: np.ndarray, price: np.ndarray, column: int) -> Market:
    """An expiry without pairs lies as far from the model's forward as its neighbours do."""
    model = rows.model
    expiries = np.unique(expiry[rows.kept])
    implied: dict[float, float] = {}
    slopes = []
    for time in expiries.tolist():
        pairs = _pairs(
            rows, rows.kept & (expiry == time) & np.isfinite(price), strike, price / discounts(model, np.asarray(time))
        )
        if not len(pairs.strike):
            continue
        pairs = pairs.near_the_money()
        if len(pairs.strike) >= 3:
            slopes.append(pairs.slope())
        if (forward := pairs.forward()) is None:
            rows.note(f"the two pairs of a call and a put at {time:.4g} years disagree on the forward, and give none")
        else:
            implied[time] = forward
    if slopes:
        _check_slope(rows, float(np.median(slopes)), column)
    if not implied or rows.options.forwards == "model":
        _report(rows, implied, is_used=False)
        return Market(model, False)
    times = np.array(list(implied))
    found = np.array(list(implied.values()))
    if _are_far(model, times, found).any():
        cause = f"calls less puts put the forward at {found[_are_far(model, times, found)][0]:.6g}, far from the spot"
        raise rows.table.error(f"{cause}; check the spot and the prices' unit, or give --forwards model", column=column)
    _report(rows, implied, is_used=True)
    ratios = np.exp(np.interp(expiries, times, np.log(found / forwards(model, times))))
    return Market(with_forwards(model, expiries, ratios * forwards(model, expiries)), True)


def near_the_money(rows: Rows, expiry: np.ndarray, strike: np.ndarray, price: np.ndarray) -> np.ndarray:
    """Whether each quote is of a pair that parity would use."""
    found = np.zeros(len(price), bool)
    for time in np.unique(expiry[rows.kept]):
        is_member = rows.kept & (expiry == time)
        pairs = _pairs(rows, is_member, strike, price / discounts(rows.model, time))
        if len(pairs.strike):
            found |= is_member & np.isin(strike, pairs.near_the_money().strike)
    return found


def _pairs(rows: Rows, is_member: np.ndarray, strike: np.ndarray, price: np.ndarray) -> _Pairs:
    calls = np.flatnonzero(is_member & (rows.types == "call"))
    puts = np.flatnonzero(is_member & (rows.types == "put"))
    shared, in_calls, in_puts = np.intersect1d(strike[calls], strike[puts], return_indices=True)
    return _Pairs(shared, price[calls[in_calls]] - price[puts[in_puts]])


def _check_slope(rows: Rows, slope: float, column: int) -> None:
    if slope > 0.5:
        raise rows.table.error("the calls rise with the strike against the puts; are the two exchanged?", column=column)
    if not -2 < slope < -0.5 and rows.options.forwards != "model":
        raise rows.table.error(
            f"calls less puts change by {slope:.2g} for a unit of strike, where parity needs about -1, so these are "
            "not prices in the strike's unit; for premiums in units of the underlying give --price-unit underlying, "
            "or for volatilities --quoted vol",
            column=column,
        )
    if abs(slope + 1) > _SLOPE_NOTICE:
        rows.note(
            f"calls less puts imply discount factors {-slope:.3f} times the model's; check its domestic curve, and "
            "whether the options are American, which --exercise says"
        )


def _report(rows: Rows, implied: dict[float, float], is_used: bool) -> None:
    if not implied:
        return
    times = np.array(list(implied))
    own = forwards(rows.model, times)
    gaps = np.array(list(implied.values())) / own - 1
    shown = np.sort(np.argsort(-abs(gaps), kind="stable")[:_MOST_EXPIRIES_NAMED])
    listed = "; ".join(
        f"{implied[times[n]]:.6g} at {times[n]:.4g} years, {gaps[n]:+.2%} from the model's {own[n]:.6g}" for n in shown
    )
    if len(shown) < len(times):
        listed += f"; and {len(times) - len(shown)} more that lie nearer"
    if not is_used:
        rows.note(f"the model's forwards are kept, though put-call parity gives {listed}")
        return
    rows.note(f"forwards are taken from put-call parity (--forwards model keeps the model's): {listed}")
    if abs(gaps[0]) > _STALE_SPOT + 0.02 * times[0]:
        spot = float(rows.model.spot_or_one) * (1 + gaps[0])
        rows.note(
            f"the first forward suggests a spot of about {spot:.6g}, unless a dividend falls before it; if the spot is "
            "stale, mend it, since the saved foreign curve takes up the difference and extends its last rate"
        )
