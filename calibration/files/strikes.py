"""Strikes: as levels of the index, from moneyness, or from deltas."""

import re

import numpy as np

from calibration.files.pairs import describe_conventions
from calibration.files.rows import Rows
from calibration.files.vocabulary import delta_of
from calibration.quotes.smiles import FxTimes
from jaxpricer import Model

UNNAMED_AXIS = "strike (unnamed)"
"""The header that a grid's numbers get when its corner does not say what they are."""
_FARTHEST_RATIO = 5
_LEAST_PERCENTAGE = 20  # a median moneyness above this is in percent
_SAME_AS_SPOT = 0.005


def read_strikes(rows: Rows, forward: np.ndarray, are_prices: bool) -> np.ndarray | None:
    """None if they are deltas, which need the volatilities first."""
    axis = rows.options.axis
    if rows.has("strike") and axis in (None, "strike"):
        return _levels(rows, forward, are_prices)
    if rows.has("moneyness") or axis == "moneyness":
        return _from_moneyness(rows, forward)
    if are_prices:
        raise rows.table.error("prices need strikes or moneyness; a delta does not place them")
    return None


def _levels(rows: Rows, forward: np.ndarray, are_prices: bool) -> np.ndarray:
    column = rows.required_column("strike")
    if rows.table.numbers(column).percent.any() or rows.header_unit(column):
        return _from_moneyness(rows, forward)
    strike = rows.numbers(column)
    rows.require(strike > 0, column, "above 0")
    if rows.options.axis is not None or not rows.kept.any():
        return strike
    remedy = "give --axis strike, moneyness or delta"
    if not 1 / _FARTHEST_RATIO < np.median((strike / forward)[rows.kept]) < _FARTHEST_RATIO:
        raise rows.table.error(f"the strikes are far from the forwards; check the spot, or {remedy}", column=column)
    # Prices are checked against their bounds and parity. Volatilities would go with any strikes.
    is_named = rows.table.header[column] != UNNAMED_AXIS
    if not are_prices and (other := _other_reading(rows.model, strike[rows.kept], forward[rows.kept], is_named)):
        spot = float(rows.model.spot_or_one)
        raise rows.table.error(f"with the spot at {spot:g}, these could be strikes or {other}; {remedy}", column=column)
    return strike


def _other_reading(model: Model, strike: np.ndarray, forward: np.ndarray, is_named: bool) -> str | None:
    """What else such round numbers usually are, unless their header and the spot both speak for strikes."""
    spot = float(model.spot_or_one)
    values = np.unique(strike)
    spans_the_money = values[0] <= max(spot, forward.max()) and values[-1] >= min(spot, forward.min())
    if len(values) < 3 or (is_named and spans_the_money):
        return None
    for one, name in ((100.0, "percentages of it"), (1.0, "ratios to it")):
        steps = values / one / 0.025
        is_round = np.allclose(steps, steps.round(), atol=1e-6)
        is_centred = values[0] < one < values[-1] and abs(np.median(values) / one - 1) <= 0.1
        if is_round and is_centred and abs(spot / one - 1) > _SAME_AS_SPOT:
            return name
        percent = (100 * values / one).round(6)
        if percent[-1] < 100 and {25, 75} <= set(percent.tolist()) and not (percent % 5).any():
            return "deltas"
    return None


def _from_moneyness(rows: Rows, forward: np.ndarray) -> np.ndarray:
    column = rows.required_column("moneyness" if rows.has("moneyness") else "strike")
    header = rows.header(column)
    ratios = rows.numbers(column, rows.header_unit(column) or 1.0)
    if re.search("log|ln", header):
        ratios = np.exp(ratios)
    elif rows.kept.any() and np.median(ratios[rows.kept]) > _LEAST_PERCENTAGE:
        ratios = ratios / 100
    rows.require(ratios > 0, column, "a ratio above 0; for a logarithm, call the column log_moneyness")
    over = rows.options.moneyness
    if over is None and re.search(r"spot|k/?s\b", header):
        over = "spot"
    elif over is None and not re.search(r"forward|fwd|k/?f\b", header):
        rows.note("moneyness is read as the strike over the forward; --moneyness spot says otherwise")
    return ratios * (float(rows.model.spot_or_one) if over == "spot" else forward)


def strikes_from_deltas(rows: Rows, market: Model, expiry: np.ndarray, vol: np.ndarray) -> np.ndarray:
    conventions = rows.options.conventions
    deltas = _deltas(rows)
    rows.note(describe_conventions(conventions, rows.model))
    strike = np.zeros(len(vol))
    for row in np.flatnonzero(rows.kept).tolist():
        at = FxTimes(expiry[row], delivery=expiry[row]).on(market)
        with rows.blaming(row):
            if deltas[row]:
                strike[row] = conventions.strike(deltas[row], vol[row], at)
            else:
                strike[row] = conventions.atm_strike(vol[row], at)
    return strike


def _deltas(rows: Rows) -> np.ndarray:
    """Negative for puts, and 0 for the money."""
    column = rows.required_column("delta" if rows.has("delta") else "strike")
    labelled = np.array([delta_of(cell) for cell in rows.table.text(column)], float)
    numbers = rows.table.numbers(column).values
    rows.mark_read(column, "delta")
    if np.nanmax(abs(numbers), initial=0) > 1:
        numbers = numbers / 100
    if (numbers > 0).any() and not (numbers < 0).any() and not rows.has("type"):
        rows.note("deltas with no sign are read as those of calls")
    deltas = np.where(np.isnan(labelled), np.where(rows.types == "put", -abs(numbers), numbers), labelled)
    rows.require((abs(deltas) < 1) & (numbers != 0), column, "a delta such as 0.25, -25, 25P or ATM")
    return deltas
