"""`explain`: each trade's change in value from one model to the next, by its causes."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import polars as pl

from calibration.daily.ageing import Ageing, due_from_the_past, rebates_to_come
from jaxpricer import Model, roll
from jaxpricer.core import FilePath, InputError, fields_of
from jaxpricer.core.notices import notify
from jaxpricer.engines import Extras, Method
from jaxpricer.files import results
from jaxpricer.files.tables import Reading
from jaxpricer.files.trade_book import Trades
from jaxpricer.files.trades import load_fixings, load_trades, trades_from
from jaxpricer.market.dates import DAYS_IN_A_YEAR
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.products import Contract
from jaxpricer.products.dated.fixings import Fixings, History
from jaxpricer.verbs import Pricer
from jaxpricer.verbs.pricer import as_model

CAUSES = ("time", "spot", "curves", "volatility", "other")
_OF_THE_VOLATILITY = ("volatility", "leverage", "jumps")


class _Worth(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    paid: np.ndarray
    reasons: list[str | None]


def explain(
    old: Model,
    new: Model,
    trades: FilePath,
    method: Method = "auto",
    *,
    fixings: FilePath | None = None,
    progress: Callable[[str], None] = lambda _: None,
    **reading: str | None,
) -> pl.DataFrame:
    """Split each trade's change in value into time, spot, curves, volatility and the rest.

    The old model becomes the new one in those five steps, in that order, and every simulation takes the same random
    numbers. So `after + paid - before` is their sum. `other` holds the rate factors, correlations and dividends.

    Args:
        old: The earlier day's model.
        new: The later day's. Time passes only if both have a `valuation_date`.
        trades: A trades file. Its years and tenors count from the earlier day.
        method: As for `price`.
        fixings: A table of the index's past. The two spots serve for their own days, if it lacks those.
        progress: Is told which step is being valued.
        **reading: `decimal` ("." or ","), `date_order` ("dmy" or "mdy"), `encoding` and `sheet`.

    Returns:
        The file's columns, with `before`, `after`, what was `paid` between, `time`, `spot`, `curves`, `volatility`,
        `other`, the larger `error` of the two prices, and the `reason` if a trade could not be explained.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> old = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> moves = calibration.explain(old, jp.roll(old, spot=101.0), example_files("equity")["trades.csv"])
        >>> bool((moves["spot"] == moves["after"] - moves["before"]).all())
        True
    """
    old, new = as_model(old), as_model(new)
    for model in (old, new):
        require_one_index(model, "explain")
    elapsed = _elapsed(old, new)
    how = Reading(**reading)
    pricer = Pricer(old, method)
    booked = load_trades(trades, old, how, pricer.simulates, fixings if not elapsed else None)
    past = load_fixings(fixings, new, how)
    if elapsed:
        earlier = Fixings(_as_of(past.levels, elapsed), _as_of(past.rates, elapsed))
        booked = trades_from(booked.table, old, pricer.simulates, earlier)
        past = past._replace(levels=_with_fixing(past.levels, -elapsed, old))
    booked.require_readable()
    for notice in booked.notices:
        notify(notice)
    progress("valuing the earlier day")
    first = results.compute(pricer, booked, Extras.NOTHING)
    steps = [_Worth(*_price_and_error(first), np.zeros(len(first)), first["reason"].to_list())]
    ageing = Ageing(old, booked, elapsed)
    # Until the spot has moved, the later day's fixing is the old spot.
    is_earlier = past.levels.times < (0 if elapsed else np.inf)
    known_before = past._replace(levels=History(*(field[is_earlier] for field in past.levels)))
    latest = old, known_before
    for cause, model in zip(CAUSES, _models_between(old, new), strict=True):
        known = known_before if cause == "time" else past
        if model == latest[0] and len(known.levels.times) == len(latest[1].levels.times):
            steps.append(steps[-1])
            continue
        progress(f"valuing the change by {cause}")
        steps.append(_worth(ageing, model, method, known))
        latest = model, known

    reasons = [
        next(
            filter(
                None, [steps[0].reasons[row], ageing.refusals.get(row), *(step.reasons[row] for step in steps[::-1])]
            ),
            None,
        )
        for row in range(len(first))
    ]
    changes = np.diff([step.value + step.paid for step in steps], axis=0)
    last = steps[-1]
    later = {"after": last.value, "paid": last.paid, **dict(zip(CAUSES, changes, strict=True))}
    later["error"] = np.maximum(steps[0].error, last.error)
    is_explained = np.array([reason is None for reason in reasons], bool)
    columns = {"before": steps[0].value} | {name: np.where(is_explained, own, np.nan) for name, own in later.items()}
    found = pl.DataFrame({name: own + 0.0 for name, own in columns.items()}, nan_to_null=True)
    return results.beside(booked.inputs([]), found.with_columns(reason=pl.Series(reasons, dtype=pl.String)))


def _elapsed(old: Model, new: Model) -> float:
    if type(old) is not type(new):
        raise InputError(f"the models must be of one kind, but are a {type(old).__name__} and a {type(new).__name__}")
    if old.valuation_date is None and new.valuation_date is None:
        return 0.0
    if old.valuation_date is None or new.valuation_date is None:
        raise InputError("both models must have a valuation_date, or neither")
    if new.valuation_date < old.valuation_date:
        raise InputError(f"the new model's day, {new.valuation_date}, is before the old one's, {old.valuation_date}")
    return (new.valuation_date - old.valuation_date).days / DAYS_IN_A_YEAR


def _as_of(history: History, elapsed: float) -> History:
    """As it was known so long ago."""
    is_known = history.times + elapsed < 1e-9
    return History(np.minimum(history.times[is_known] + elapsed, 0), history.values[is_known])


def _with_fixing(levels: History, time: float, model: Model) -> History:
    """The model's spot, unless that day has a fixing."""
    if not model.has_index or levels.places(np.array(time)) >= 0:
        return levels
    return History.of(dict(zip(levels.times, levels.values, strict=True)) | {time: float(model.spot_or_one)})


def _models_between(old: Model, new: Model) -> list[Model]:
    """After each cause. A part that the two models write alike has moved with time alone."""
    names = [field.name for field in fields_of(old)]
    rolled = roll(old, new.valuation_date)
    alike = {name: getattr(new, name) for name in names if np.all(getattr(old, name) == getattr(new, name))}
    models = [dataclasses.replace(rolled, **alike)]
    curves = {
        side: dataclasses.replace(getattr(new, side), factors=getattr(models[0], side).factors)
        for side in ("domestic", "foreign")
    }
    volatility = {name: getattr(new, name) for name in names if name in _OF_THE_VOLATILITY}
    for changes in ({"spot": new.spot}, curves, volatility):
        following = new
        with contextlib.suppress(InputError):  # as for a new rho that the old correlations cannot hold
            following = new if models[-1] is new else dataclasses.replace(models[-1], **changes)
        models.append(following)
    return [*models, new]


def _price_and_error(found: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    return found["price"].to_numpy().copy(), found["error"].to_numpy().copy()


def _worth(ageing: Ageing, model: Model, method: Method, past: Fixings) -> _Worth:
    """On the later day, with what has been paid since the earlier one."""
    pricer = Pricer(model, method)
    table = ageing.table
    past = past._replace(levels=_with_fixing(past.levels, 0.0, model))
    # On one day the trades stay as they were booked, with any base that defaulted to the old spot.
    trades = trades_from(table, model, pricer.simulates, past) if ageing.elapsed else ageing.trades
    found = results.compute(pricer, trades, Extras.NOTHING)
    value, error = _price_and_error(found)
    reasons = found["reason"].to_list()
    paid = ageing.leg_payments(past.levels)
    has_ended = ageing.has_ended.copy()
    is_contract = np.array([issubclass(kind, Contract) for kind in ageing.kinds], bool)
    if ageing.elapsed and is_contract.any():
        unpaid = trades_from(table, model, pricer.simulates, past._replace(paid_until=-ageing.elapsed))
        since, still = due_from_the_past(unpaid), due_from_the_past(trades)
        rebates = rebates_to_come(ageing.trades) - rebates_to_come(unpaid)
        paid = np.where(is_contract, since - np.nan_to_num(still) + rebates, paid)
        has_ended |= is_contract & np.isnan(still) & ~np.isnan(since)
        _note_faults(unpaid, reasons, is_contract)
    for row in np.flatnonzero(has_ended):
        value[row] = error[row] = 0.0
        reasons[row] = None
    for row in np.flatnonzero(np.isnan(paid)):
        reasons[row] = (
            reasons[row] or "it pays between the two days on a fixing that is missing; give it with --fixings"
        )
    return _Worth(value, error, paid, reasons)


def _note_faults(trades: Trades, reasons: list[str | None], is_wanted: np.ndarray) -> None:
    for rows, texts in trades.reasons():
        for row, text in zip(rows, texts, strict=True):
            if is_wanted[row]:
                reasons[row] = text
