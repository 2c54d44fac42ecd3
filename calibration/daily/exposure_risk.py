"""From a CVA's derivatives in a joined model's parameters, back through the fits that were joined, to their quotes."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import polars as pl

from calibration.fitting import risk_labels
from calibration.fitting.bootstrap import Curves
from calibration.fitting.chain import Chain, found_by
from calibration.fitting.result import Fit
from jaxpricer import CrossAsset, Model, load_model, parameters
from jaxpricer.core import FilePath, InputError, unknown
from jaxpricer.files.tables import write_table
from jaxpricer.models.names import names_in_whole

JACOBIAN = "jacobian.csv"
_HELD = "held"
_LABELS = ("step", "maturity", "label", "type", "expiry", "tenor", "strike", "quote", "unit")
_SIDES = ("cva", "dva")

Steps: TypeAlias = Sequence[Curves | Fit]


class _Fitted(NamedTuple):
    """One index's or currency's fits."""

    model: Model
    found: list[str]
    rows: pl.DataFrame
    """Its quotes; and then, as the step "held", the parameters of the rates that it took as given."""
    back: Callable[[np.ndarray], np.ndarray]
    """From a value's derivatives in those that it found, to those in its rows."""


def _of_steps(steps: Steps) -> _Fitted:
    model = Chain(steps).model
    names = list(parameters(model))
    of_an_index = ("spot", "volatility", "jumps", "leverage", "dividends")
    shared = [
        name for name in names if not name.startswith(of_an_index) and not {"index", "vol"} & set(name.split("."))
    ]
    chain = Chain(steps, given=shared)
    found = [name for name in names if any(name in found_by(step) for step in steps)]
    held = list(chain.earlier[0])

    def in_order(by_row: np.ndarray) -> pl.DataFrame:
        return risk_labels.table(chain, [""], by_row[None], 0 * by_row[None])

    def back(gradient: np.ndarray) -> np.ndarray:
        risk, in_held = chain.back_to_the_start(
            dict.fromkeys(names, 0.0) | dict(zip(found, gradient, strict=True)), False
        )
        return np.append(in_order(risk.by_row)["sensitivity"].to_numpy(), [in_held[name] for name in held])

    of_held = pl.DataFrame({"step": [_HELD] * len(held), "label": held}, {"step": pl.String, "label": pl.String})
    return _Fitted(
        chain.model,
        found,
        pl.concat([in_order(np.zeros(len(chain.rows))).select(_LABELS), of_held], how="diagonal"),
        back,
    )


def write_jacobian(steps: Steps, folder: Path, tell: Callable[[str], None]) -> None:
    """A column for each parameter that was found, with its change for one `unit` of each row."""
    fitted = _of_steps(steps)
    columns: list[pl.Series] = []
    for name, direction in zip(fitted.found, np.eye(len(fitted.found)), strict=True):
        tell(f"the Jacobian: {len(columns) + 1} of {len(fitted.found)} parameters")
        columns.append(pl.Series(name, fitted.back(direction)))
    write_table(fitted.rows.hstack(columns), folder / JACOBIAN)


def _of_folder(folder: Path) -> _Fitted:
    table = read_results(folder / JACOBIAN, _LABELS, "fit it with --jacobian")
    rows, slopes = table.select(_LABELS), table.drop(_LABELS)
    return _Fitted(load_model(folder / "model.toml"), slopes.columns, rows, slopes.to_numpy().astype(float).__matmul__)


def read_results(path: Path, columns: Sequence[str], remedy: str) -> pl.DataFrame:
    """A table that one of our commands wrote."""
    try:
        table = pl.read_csv(path, infer_schema_length=None, glob=False)
        table.select(columns)
    except (OSError, pl.exceptions.PolarsError):
        raise InputError(f"{path}: is missing or damaged; {remedy}") from None
    return table


def _fitted(given: Fit | Steps | FilePath) -> _Fitted:
    if isinstance(given, str | os.PathLike):
        return _of_folder(Path(given))
    return _of_steps([given] if isinstance(given, Fit) else given)


def _part(name: str, model: Model) -> Model:
    if not isinstance(model, CrossAsset):
        return model
    if name not in (*model.indices, *model.rates):
        raise unknown("index or currency", name, [*model.indices, *model.rates])
    return model.hybrid(name) if name in model.indices else model.rates_alone(name)


def exposure_risk(
    model: Model, sensitivities: pl.DataFrame, fits: Mapping[str, Fit | Steps | FilePath]
) -> pl.DataFrame:
    """The derivatives of a CVA and a DVA in every quote, as all the fits that were joined are taken again.

    A currency's quotes move every index that was fitted on its rates, whichever fit found those.

    Args:
        model: That of the exposure.
        sensitivities: Those of the `Exposure`.
        fits: By the name of an index, or of a currency: its fit, its steps as for `chain_risk`, or the folder of
            `jaxpricer calibrate --jacobian`.

    Returns:
        A row for each `fit` and quote, labelled as by `trade_risk`, with the change in the `cva` and any `dva` for a
        rise of one `unit`.

    Examples:
        >>> import polars as pl
        >>> import calibration
        >>> import jaxpricer as jp
        >>> start = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.3), domestic=jp.Rates(rate=0.03))
        >>> fit = calibration.calibrate(start, calibration.Quotes(expiry=[1.0, 2.0], strike=100.0, vol=[0.21, 0.19]))
        >>> slopes = pl.DataFrame({"parameter": ["indices.US.volatility.sigma"], "cva": [50.0]})
        >>> calibration.exposure_risk(jp.join({"US:USD": fit.model}), slopes, {"US": fit})["cva"].round(4).to_list()
        [0.25, 0.25]
    """
    if not isinstance(sensitivities, pl.DataFrame) or "parameter" not in sensitivities.columns or not fits:
        raise InputError("exposure_risk takes a model, the sensitivities of its exposure, and its fits by name")
    sides = [side for side in _SIDES if side in sensitivities.columns]
    values = parameters(model)
    left = {name: np.zeros(len(sides)) for name in values}
    for name, *slopes in sensitivities.select("parameter", *sides).iter_rows():
        if name not in left:
            raise InputError(f"the sensitivities have {name}, which the model does not; give the model of the exposure")
        left[name] = np.array(slopes, float)
    parts = {}
    for name, given in fits.items():
        fitted = _fitted(given)
        whole = names_in_whole(model, functools.partial(_part, name))
        for own, value in parameters(fitted.model).items():
            is_kept = (
                np.isclose(values[whole[own]], value, rtol=1e-9, atol=1e-12)
                if own in whole
                else own not in fitted.found
            )
            if not is_kept:
                raise InputError(
                    f"the fit of {name} has another {own} than the model; join the fits that you give here"
                )
        parts[name] = fitted, whole
    totals = {name: np.zeros((len(fitted.rows), len(sides))) for name, (fitted, _) in parts.items()}
    # What one fit held another may have found, so each has as many turns as that can take.
    for name, (fitted, whole) in [*parts.items()][::-1] * len(parts):
        gradients = np.array([left[whole[own]] for own in fitted.found]).reshape(-1, len(sides))
        if gradients.any():
            left |= {whole[own]: np.zeros(len(sides)) for own in fitted.found}
            by_row = np.stack([fitted.back(gradient) for gradient in gradients.T], 1)
            totals[name] += by_row
            for step, label, slopes in zip(fitted.rows["step"], fitted.rows["label"], by_row, strict=True):
                if step == _HELD and label in whole:
                    left[whole[label]] = left[whole[label]] + slopes
    tables = [
        fitted.rows.hstack(pl.DataFrame(totals[name], sides, orient="row")).insert_column(
            0, pl.Series("fit", [name] * len(fitted.rows))
        )
        for name, (fitted, _) in parts.items()
    ]
    return pl.concat(tables, how="vertical_relaxed").filter(pl.col("step") != _HELD)
