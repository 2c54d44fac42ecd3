"""An FX desk's table: a row for each tenor, with the ATM volatility, risk reversals and butterflies."""

import dataclasses
from typing import NamedTuple

import numpy as np

from calibration.files.candidates import Candidates
from calibration.files.expiries import expiry_column, read_expiries
from calibration.files.forwards import market_of
from calibration.files.options import QuoteOptions, Unstated
from calibration.files.pairs import describe_conventions
from calibration.files.rows import Rows
from calibration.files.values import INDEX_VOLS, vol_unit
from calibration.files.vocabulary import FxLabel, fx_label
from calibration.quotes.curves import forwards
from calibration.quotes.smiles import FxTimes, QuotedSmile
from jaxpricer.core import InputError
from jaxpricer.files import dated_cells
from jaxpricer.files.tables import Table, describe_lines
from jaxpricer.market import USUAL_INTERPOLATION, DeltaConventions, Smile, WingQuote
from jaxpricer.products.dated import DatedTerms

_STATED_BUTTERFLIES = {"market_strangle": "market", "smile_strangle": "smile"}
_IMMATERIAL = 1e-4  # of volatility


def is_fx_table(table: Table) -> bool:
    meanings = {label.meaning for label in map(fx_label, table.header) if label}
    return "atm" in meanings and len(meanings) > 1


class _Quantity(NamedTuple):
    name: str
    """"ATM", "RR" or "BF"."""
    delta: float

    def __str__(self) -> str:
        return f"{100 * self.delta:g}D {self.name}" if self.delta else self.name


_ATM = _Quantity("ATM", 0.0)


def read_fx_table(rows: Rows) -> Candidates:
    table = rows.table
    labels = {column: label for column, label in enumerate(map(fx_label, table.header)) if label}
    columns = _columns(table, labels, rows.options)
    first_column = None if 0 in labels or table.keys[0] == "pair" else 0
    expiry = read_expiries(rows, otherwise=first_column)
    market = market_of(rows, expiry)
    on_dates = None if market.has_own_forwards else _times_on_dates(rows, expiry_column(rows, first_column), expiry)
    times = on_dates or [FxTimes(years, delivery=years) for years in expiry.tolist()]
    expiry = np.array([each.expiry for each in times])
    unit = vol_unit(rows, columns[_ATM].get("mid", columns[_ATM].get("bid", 0)), INDEX_VOLS)
    sides = {name: {side: rows.quotes(column, unit) for side, column in at.items()} for name, at in columns.items()}
    mids = {name: own["mid"] if "mid" in own else (own["bid"] + own["ask"]) / 2 for name, own in sides.items()}
    spread = (
        sides[_ATM]["ask"] - sides[_ATM]["bid"] if {"bid", "ask"} <= sides[_ATM].keys() else sides[_ATM].get("spread")
    )
    for quantity, at in columns.items():
        for column in at.values():
            rows.mark_read(column, str(quantity))
    rows.drop(~(mids[_ATM] > 0), "it has no ATM volatility")
    if spread is not None:
        rows.drop(spread < 0, "the ATM bid is above the ask")
    conventions = _conventions(rows, labels)
    rows.note(describe_conventions(conventions, rows.model))
    is_open = isinstance(conventions.butterfly, Unstated) and any(one.meaning == "strangle" for one in labels.values())

    deltas = sorted({quantity.delta for quantity in columns if quantity.delta}, reverse=True)
    smiles: dict[int, Smile] = {}
    quoted = []
    for row in np.flatnonzero(rows.kept).tolist():
        wings = [
            WingQuote(delta, mids[_Quantity("RR", delta)][row], mids[_Quantity("BF", delta)][row]) for delta in deltas
        ]
        wings = [wing for wing in wings if np.isfinite(wing).all()]
        quoted.append(QuotedSmile(times[row], times[row].on(market.model), mids[_ATM][row], wings, conventions))
        with rows.blaming(row):
            smiles[row] = quoted[-1].smile()
            if is_open:
                as_market = quoted[-1]._replace(conventions=dataclasses.replace(conventions, butterfly="market"))
                _refuse_if_material(smiles[row], as_market.smile())
    for delta in deltas:
        lacking = table.lines[rows.kept & np.isnan(mids[_Quantity("RR", delta)] + mids[_Quantity("BF", delta)])]
        wing_names = np.tile([f"{100 * delta:g}D put", f"{100 * delta:g}D call"], len(lacking))
        rows.account.drop(np.repeat(lacking, 2), wing_names, f"the {100 * delta:g} delta lacks a quote")
    for name in {smile.interpolation for smile in smiles.values()} - {None, USUAL_INTERPOLATION}:
        lines = describe_lines(table.lines[row] for row, smile in smiles.items() if smile.interpolation == name)
        rows.note(f"{lines}: the market strangles are too steep for {USUAL_INTERPOLATION}, and are repriced on {name}")

    source = np.array([row for row, smile in smiles.items() for _ in smile.strikes], int)
    points = [point for smile in smiles.values() for point in sorted(zip(smile.strikes, smile.vols, strict=True))]
    strike, vol = np.reshape(points, (-1, 2)).T
    fields = {"expiry": expiry[source], "strike": strike, "vol": vol, "weight": rows.weights()[source]}
    if market.has_own_forwards:
        fields["forward"] = forwards(market.model, expiry[source])
    found = Candidates(rows, source, fields, None if spread is None else spread[source])
    return found.sharing(_smiles=tuple(quoted), on_dates=on_dates is not None)


def _times_on_dates(rows: Rows, column: int, years: np.ndarray) -> list[FxTimes] | None:
    """None unless the model has FX conventions, and every expiry is a date or a tenor."""
    conventions = None if rows.model.conventions is None else rows.model.conventions.fx
    is_dated, when = dated_cells(rows.table, column, years)
    if conventions is None or not is_dated[rows.kept].all():
        return None
    terms = DatedTerms(rows.model, when, when, {})
    spot_date = float(terms.years(conventions.settled(terms.today)))
    expiries, deliveries = (terms.years(dates).tolist() for dates in conventions.option_dates(terms.today, when))
    return [FxTimes(expiry, delivery, spot_date) for expiry, delivery in zip(expiries, deliveries, strict=True)]


def _columns(table: Table, labels: dict[int, FxLabel], options: QuoteOptions) -> dict[_Quantity, dict[str, int]]:
    """For each quantity, by side."""
    found: dict[_Quantity, dict[str, int]] = {}
    for column, label in labels.items():
        delta = label.delta
        if delta is None:
            if options.wing_delta is None:
                cause = "the risk reversals and butterflies do not state their delta; give --wing-delta 25 or 10"
                raise table.error(cause, column=column)
            delta = options.wing_delta / 100 if options.wing_delta >= 1 else options.wing_delta
        name = {"atm": "ATM", "risk_reversal": "RR"}.get(label.meaning, "BF")
        sides = found.setdefault(_Quantity(name, delta), {})
        if (label.side or "mid") in sides:
            raise table.error(f"{_Quantity(name, delta)} is there twice; remove one of the columns", column=column)
        sides[label.side or "mid"] = column
    wings = [_Quantity(name, quantity.delta) for quantity in found if quantity.delta for name in ("RR", "BF")]
    for quantity in [_ATM, *wings]:
        sides = found.get(quantity, {})
        if "mid" not in sides and not {"bid", "ask"} <= sides.keys():
            raise table.error(f"no mid, or bid and ask, for {quantity}")
    return found


def _conventions(rows: Rows, labels: dict[int, FxLabel]) -> DeltaConventions:
    """A header that names its kind of butterfly decides, unless the option says otherwise."""
    conventions = rows.options.conventions
    stated = {_STATED_BUTTERFLIES.get(label.meaning): column for column, label in labels.items()}
    stated.pop(None, None)
    if not stated or not isinstance(conventions.butterfly, Unstated):
        return conventions
    if len(stated) > 1:
        raise rows.table.error("there are both market and smile strangles; keep one kind, or give --butterfly")
    ((butterfly, column),) = stated.items()
    rows.note(f"{rows.table.header[column]!r} is read as a {butterfly} strangle; --butterfly says otherwise")
    return dataclasses.replace(conventions, butterfly=str(butterfly))


def _refuse_if_material(as_smile: Smile, as_market: Smile) -> None:
    difference = abs(as_smile.vols - as_market.vols).max()
    if difference > _IMMATERIAL:
        raise InputError(
            f"a strangle may be the market's or the smile's, which differ by {1e4 * difference:.0f} bp here; give "
            "--butterfly market or smile"
        )
