"""What one day's risk to the quotes predicted of the next day's values."""

from pathlib import Path

import numpy as np
import polars as pl

from calibration.fitting.risk_labels import UNITS
from jaxpricer import Model
from jaxpricer.core import InputError
from jaxpricer.market.dates import DAYS_IN_A_YEAR

RISK_FILES = ("trade_risk.csv", "deltas.csv")
_SAME_QUOTE = ("step", "type", "tenor")
_SLACK = 5 / DAYS_IN_A_YEAR  # by which a tenor's years change from day to day
_TEXTS = ("group", "step", "type", "unit", "maturity", "label")


def with_prediction(
    explained: pl.DataFrame, groups: list[str], folders: tuple[Path, Path], models: tuple[Model, Model]
) -> tuple[pl.DataFrame, list[str]]:
    """With `predicted`, which is the time, the delta's part and the quotes', and `unexplained`; and notices."""
    old, new = models
    risk, deltas = (_read(folders[0] / name) for name in RISK_FILES)
    if deltas["group"].to_list() != groups or not np.allclose(
        deltas["value"], explained["before"], 0.02, _room(explained)
    ):
        return explained, [f"{folders[0]} has no risk for each of these trades, so nothing is predicted"]
    quotes = risk.head(len(risk) // len(groups))
    today = _read(folders[1] / RISK_FILES[0])
    elapsed = 0.0
    if old.valuation_date is not None and new.valuation_date is not None:
        elapsed = (new.valuation_date - old.valuation_date).days / DAYS_IN_A_YEAR
    moves = _moves(quotes, today.filter(pl.col("group") == today["group"][0]), elapsed)
    notices = []
    if np.isnan(moves).any():
        notices.append(f"{np.isnan(moves).sum()} of the earlier day's quotes are gone, and predict nothing")
    units = np.array([UNITS[unit] for unit in quotes["unit"]])
    by_quotes = risk["sensitivity"].to_numpy().reshape(len(groups), -1) @ np.nan_to_num(moves / units)
    has_strikes = quotes.filter(pl.col("step") == "volatility")["strike"].is_not_null().any()
    name = "sticky_strike_delta" if has_strikes else "sticky_delta_delta"
    delta = deltas[name if name in deltas.columns else "model_delta"].to_numpy()
    predicted = pl.col("time") + pl.Series(by_quotes + delta * float(new.spot_or_one - old.spot_or_one))
    left = pl.col("after") + pl.col("paid") - pl.col("before") - predicted
    return explained.with_columns(predicted=predicted, unexplained=left), notices


def _room(explained: pl.DataFrame) -> np.ndarray:
    return 4 * explained["error"].fill_null(np.inf).to_numpy() + 1e-12


def _read(path: Path) -> pl.DataFrame:
    try:
        frame = pl.read_csv(path, infer_schema=False, glob=False)
        return frame.with_columns(pl.exclude(_TEXTS).cast(pl.Float64))
    except (OSError, pl.exceptions.PolarsError):
        raise InputError(f"{path}: cannot be read as the risk that calibrate --risk writes") from None


def _moves(earlier: pl.DataFrame, later: pl.DataFrame, elapsed: float) -> np.ndarray:
    """Of each quote, to the later one with its tenor or its date. Between strikes they are interpolated."""
    by_kind = later.partition_by(_SAME_QUOTE, as_dict=True)
    moves = np.full(len(earlier), np.nan)
    for number, row in enumerate(earlier.iter_rows(named=True)):
        if (own := by_kind.get(tuple(row[name] for name in _SAME_QUOTE))) is None:
            continue
        expiries = own["expiry"].to_numpy()
        on_its_date = abs(expiries - row["expiry"] + elapsed)
        distance = on_its_date if on_its_date.min() < 1e-6 else abs(expiries - row["expiry"])
        if distance.min() > _SLACK:
            continue
        smile = own.filter(pl.Series(distance == distance.min())).sort("strike")
        if row["strike"] is None:
            moves[number] = smile["quote"][0] - row["quote"]
        else:
            moves[number] = np.interp(row["strike"], smile["strike"], smile["quote"]) - row["quote"]
    return moves
