"""The quotes of a chain of fits, named and ordered as a trader has them."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from calibration.fitting.chain import Chain, Row
from calibration.fitting.result import Fit
from calibration.quotes.curves import forwards
from jaxpricer import Model
from jaxpricer.market.dates import DAYS_IN_A_YEAR

UNITS = {"bp": 1e-4, "vol point": 1e-2}
_ROLLED_DAYS = 6  # by which a tenor's date may miss its share of a year


def table(chain: Chain, groups: Sequence[str], sensitivities: np.ndarray, errors: np.ndarray) -> pl.DataFrame:
    """From a row for each group and a column for each of the chain's quotes, for a rise of 1."""
    rows = chain.rows
    steps = list(dict.fromkeys(row.step for row in rows))

    def place(number: int) -> tuple[int, str, float, float, float]:
        row = rows[number]
        instrument = row.type if row.step == "curves" or row.type == "yoy_swap" else ""
        return steps.index(row.step), instrument, row.expiry, row.tenor or 0.0, row.strike or 0.0

    order = sorted(range(len(rows)), key=place)
    units = [_unit(chain, row) for row in rows]
    named = chain.table(np.zeros(len(rows))).select(
        "step",
        pl.Series("maturity", [tenor_name(row.expiry) for row in rows], pl.String),
        pl.Series("label", [_label(chain.model, row) for row in rows], pl.String),
        *Row._fields[1:],
        pl.Series("unit", units, pl.String),
    )
    sizes = np.array([UNITS[unit] for unit in units])[None]
    return (
        named[np.tile(order, len(groups))]
        .insert_column(0, pl.Series("group", np.repeat(groups, len(rows)), pl.String))
        .with_columns(
            pl.Series("sensitivity", (sizes * sensitivities)[:, order].ravel(), nan_to_null=True),
            pl.Series("standard_error", (sizes * errors)[:, order].ravel(), nan_to_null=True),
        )
    )


def tenor_name(years: float) -> str:
    """The tenor that an expiry stands for, or else its days."""
    days = years * DAYS_IN_A_YEAR
    months = round(12 * years)
    if months and abs(days - months * DAYS_IN_A_YEAR / 12) <= min(_ROLLED_DAYS, 3 * months) + years / 4:
        return f"{months}M" if months % 12 else f"{months // 12}Y"
    weeks = round(days / 7)
    return f"{weeks}W" if 0 < weeks < 4 and abs(days - 7 * weeks) < 0.5 else f"{round(days)}D"


def _unit(chain: Chain, row: Row) -> str:
    if row.step == "curves" or row.type == "yoy_swap":
        return "bp"
    for step in chain.steps:
        if isinstance(step, Fit) and row.step == f"{step.quotes.side} rates" and step.quotes.kind.fits_rates:
            return "bp" if step.quotes.vol is None or step.quotes.vol_type == "normal" else "vol point"
    return "vol point"


def _label(model: Model, row: Row) -> str:
    """A call or a put has its strike, and the forward delta of whichever is out of the money."""
    if row.strike is None:
        return row.type
    if row.type not in ("call", "put"):
        swap = "" if row.tenor is None else f" into {tenor_name(row.tenor)}"
        return f"{row.type}{swap} at {100 * row.strike:.4g}%"
    deviation = row.quote * math.sqrt(row.expiry)
    distance = math.log(float(forwards(model, np.array(row.expiry))) / row.strike) / deviation + deviation / 2
    delta = 50 * math.erfc(abs(distance) / math.sqrt(2))
    return f"{row.strike:.6g} ({delta:.0f}D {'put' if distance > 0 else 'call'})"
