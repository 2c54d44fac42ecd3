"""A fit as files and as text."""

import math
from pathlib import Path

import numpy as np
import polars as pl

from calibration.fitting.leverage.on_grid import GridSmiles
from calibration.fitting.leverage.solution import LeverageSolution
from calibration.fitting.result import Fit, headline
from calibration.fitting.risk import QuoteRisk
from calibration.quotes import DroppedQuote
from calibration.quotes.kind import root_mean_square
from jaxpricer.files import model_text
from jaxpricer.files.tables import write_table
from jaxpricer.runtime import atomic_path, write_text

_INTERRUPTED = "# INTERRUPTED: the best model so far of a fit that was stopped before it had converged.\n"


def write_fit(fit: Fit, folder: Path) -> None:
    """The models come first, since they cost the most to make again."""
    from calibration.files.plot import plot_fit

    digits = 6 if len({f"{expiry:.6g}" for expiry in fit.slices}) == len(fit.slices) else 17
    parts = {f"model-{expiry:.{digits}g}.toml": part for expiry, part in fit.slices.items()} | {"model.toml": fit}
    for name, part in parts.items():
        if part.model is not None:
            write_text(folder / name, (_INTERRUPTED if part.interrupted else "") + model_text(part.model))
    write_text(folder / "report.txt", summary(fit))
    write_table(fit.to_frame(), folder / "residuals.csv")
    schema = dict(zip(DroppedQuote._fields, (pl.Int64, pl.String, pl.String), strict=True))
    write_table(pl.DataFrame(list(fit.quotes.dropped), schema=schema, orient="row"), folder / "dropped.csv")
    with atomic_path(folder / "fit.png") as partial:
        plot_fit(fit).savefig(partial, format="png", dpi=100)


def risk_table(fit: Fit, risk: QuoteRisk) -> pl.DataFrame:
    """A row for each quote, and for each swap rate, whose strike is that rate."""
    quotes = fit.quotes
    swap_rates = quotes.yoy_swap_rates or {}
    columns = {
        "type": np.append(quotes.type, np.full(len(swap_rates), "yoy_swap")),
        "expiry": np.append(quotes.expiry, list(risk.yoy_swap_rates)),
        "strike": np.append(quotes.kind.strikes(fit._any_model), [swap_rates[time] for time in risk.yoy_swap_rates]),
        "market_vol": np.append(fit.market_vol, np.full(len(swap_rates), np.nan)),
        "sensitivity": np.append(risk.vols, list(risk.yoy_swap_rates.values())),
    }
    if quotes.tenor is not None:
        columns["tenor"] = quotes.tenor
    return pl.DataFrame(columns, nan_to_null=True)


def summary(fit: Fit) -> str:
    lines = [headline(fit)]
    if fit.quotes.kind.fits_rates:
        kind = "normal" if fit.quotes.vol is None else fit.quotes.vol_type.replace("black", "Black")
        lines.append(f"They are on the {fit.quotes.side} rates, and the errors are in {kind} volatility.")
    if fit.outliers:
        rest = root_mean_square(np.delete(fit.errors, fit.outliers))
        lines.append(f"Outliers: {len(fit.outliers)}. Without them the rms error is {1e4 * rest:.2f} bp.")
    if fit.quotes.dropped:
        lines.append(f"Dropped before the fit: {len(fit.quotes.dropped)}. dropped.csv lists each with its reason.")
    for expiry, part in fit.slices.items():
        lines += ["", f"expiry {expiry:.6g}: rms error {1e4 * part.rmse:.2f} bp", *_parameter_lines(part)]
    if isinstance(fit._solution, LeverageSolution):
        lines += _leverage_lines(fit, fit._solution)
    elif fit.parameters:
        lines += ["", *_parameter_lines(fit)]
    if fit.notices:
        lines += ["", *(f"note: {notice}" for notice in fit.notices)]
    return "\n".join(lines) + "\n"


def _leverage_lines(fit: Fit, solution: LeverageSolution) -> list[str]:
    assert fit.model_vol_error is not None
    noise = 1e4 * root_mean_square(fit.model_vol_error[np.isfinite(fit.model_vol_error)])
    steps = "the fit's steps" if fit.interrupted else "steps half as long as the fit's"
    lines = [f"These are from fresh paths and {steps}. Their standard error is {noise:.2f} bp rms."]
    if isinstance(solution.smiles, GridSmiles):
        lines = [f"These are from the forward equation, and have no noise. The grid's error is {noise:.2f} bp rms."]
    if (first := fit.unlevered) is not None:
        lines += ["", f"Before the leverage: rms error {1e4 * first.rmse:.2f} bp", *_parameter_lines(first)]
    descent = solution.descent
    lines += [
        "",
        f"The leverage, at a mixing of {solution.mixing:g} and a smoothness of {1e4 * descent.smoothness:.3g} bp",
        f"{'expiry':>8}  {'least':>8}  {'most':>8}",
    ]
    slices = descent.knots.leverage(descent.point).values
    for end, values in zip(descent.knots.ends, slices, strict=True):
        lines.append(f"{end:>8.4g}  {values.min():>8.3f}  {values.max():>8.3f}")
    return lines


def _parameter_lines(fit: Fit) -> list[str]:
    width = max(map(len, fit.parameters))
    lines = [f"{'parameter':<{width}}  {'value':>12}  {'std. error':>10}"]
    remarks = dict.fromkeys(fit.unidentified, "not identified") | dict.fromkeys(fit.on_bounds, "on a bound")
    for name, value in fit.parameters.items():
        error = f"{fit.standard_errors[name]:.2g}" if math.isfinite(fit.standard_errors[name]) else ""
        lines.append(f"{name:<{width}}  {value:>12.6g}  {error:>10}  {remarks.get(name, '')}".rstrip())
    if fit.feller is not None and not fit.quotes.kind.fits_rates:
        holds = "holds" if fit.feller >= 1 else "does not hold"
        lines.append(f"The Feller condition {holds}: 2 kappa theta / sigma^2 is {fit.feller:.3g}.")
    return lines
