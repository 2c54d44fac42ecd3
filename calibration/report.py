"""A fit as files and as text."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import jaxpricer as jp
from calibration.result import Fit
from calibration.risk import QuoteRisk
from jaxpricer import extension as ext

_MOST_SMILES = 20


def residuals(fit: Fit) -> pl.DataFrame:
    quotes = fit.quotes
    columns = {
        "expiry": quotes.expiry,
        "strike": quotes.strike,
        "market_vol": fit.market_vol,
        "model_vol": fit.model_vol,
    }
    columns["error_bp"] = 1e4 * fit.errors
    if quotes.price is not None:
        columns |= {"market_price": quotes.price, "model_price": fit.model_price}
    if quotes._are_caps:
        columns |= {"type": quotes.type, "start": quotes.start, "period": quotes.period}
    return pl.DataFrame(columns, nan_to_null=True)


def risk(fit: Fit, found: QuoteRisk) -> pl.DataFrame:
    """A row for each quote, and for each swap rate, whose quote is that rate."""
    quotes, swaps = fit.quotes, fit.quotes.yoy_swap_rates or {}
    return pl.DataFrame(
        {
            "type": [*quotes.type.tolist(), *["yoy_swap"] * len(swaps)],
            "expiry": np.append(quotes.expiry, list(found.yoy_swap_rates)),
            "strike": np.append(quotes.strike, [swaps[time] for time in found.yoy_swap_rates]),
            "market_vol": np.append(fit.market_vol, [np.nan] * len(swaps)),
            "sensitivity": np.append(found.vols, list(found.yoy_swap_rates.values())),
        },
        nan_to_null=True,
    )


def summary(fit: Fit) -> str:
    worst = np.nanmax(abs(fit.errors), initial=0)
    state = "converged" if fit.converged else "NOT converged"
    lines = [f"{len(fit.quotes)} quotes: rms error {1e4 * fit.rmse:.2f} bp, worst {1e4 * worst:.2f} bp; {state}"]
    for expiry, part in fit.slices.items() or [(None, fit)]:
        lines += ["", *[f"expiry {expiry or 0:.6g}: rms error {1e4 * part.rmse:.2f} bp"] * (expiry is not None)]
        width = max(map(len, part.parameters))
        lines.append(f"{'parameter':<{width}}  {'value':>12}  {'std. error':>10}")
        for name, value in part.parameters.items():
            error = part.standard_errors[name]
            remark = "on a bound" if name in part.on_bounds else "not identified" if name in part.unidentified else ""
            lines.append(
                f"{name:<{width}}  {value:>12.6g}  {f'{error:.2g}' * math.isfinite(error):>10}  {remark}".rstrip()
            )
        if part.feller is not None:
            verdict = "holds" if part.feller >= 1 else "does not hold"
            lines.append(f"The Feller condition {verdict}: 2 kappa theta / sigma^2 is {part.feller:.3g}.")
    return "\n".join([*lines, *[""] * bool(fit.notices), *(f"note: {notice}" for notice in fit.notices), ""])


def write(fit: Fit, folder: Path) -> None:
    digits = next(n for n in (6, 17) if len({f"{expiry:.{n}g}" for expiry in fit.slices}) == len(fit.slices))
    for expiry, part in fit.slices.items():
        jp.save_model(part.model, folder / f"model-{expiry:.{digits}g}.toml")
    if fit.model is not None:
        jp.save_model(fit.model, folder / "model.toml")
    ext.write_table(residuals(fit), folder / "residuals.csv")
    ext.write_text(folder / "report.txt", summary(fit))
    with ext.atomic_path(folder / "fit.png") as partial:
        plot(fit).savefig(partial, format="png", dpi=110)


def plot(fit: Fit) -> Any:
    """The smiles beside their residuals, in a colour for each expiry."""
    from matplotlib import colormaps, ticker
    from matplotlib.figure import Figure

    quotes, figure = fit.quotes, Figure(figsize=(11.5, 4.8))
    smiles, errors = figure.subplots(1, 2)
    figure.subplots_adjust(left=0.06, right=0.89, bottom=0.12, top=0.86, wspace=0.2)
    expiries = np.unique(quotes.expiry)
    shown = expiries[np.unique(np.linspace(0, len(expiries) - 1, _MOST_SMILES).round().astype(int))]
    for expiry, colour in zip(shown, colormaps["viridis"](np.linspace(0, 0.9, len(shown))), strict=True):
        rows = np.flatnonzero(quotes.expiry == expiry)
        rows = rows[np.argsort(quotes.strike[rows])]
        x = 100 * quotes.strike[rows]
        if not quotes._are_caps:
            x = x / ext.forwards(fit.model or next(iter(fit.slices.values())).model, expiry)[0]
        smiles.plot(x, 100 * fit.market_vol[rows], "o", color=colour, markersize=4.5, markerfacecolor="none")
        smiles.plot(x, 100 * fit.model_vol[rows], "-", color=colour, linewidth=1.2)
        errors.plot(x, 1e4 * fit.errors[rows], ".-", color=colour, linewidth=0.9, label=f"{expiry:.3g}")
    errors.axhline(0, color="black", linewidth=0.6)
    smiles.set(title="Market (circles) and model (lines)", ylabel="Implied volatility, %")
    errors.set(title="Model less market", ylabel="Error, bp of volatility")
    for axes in (smiles, errors):
        axes.set_xlabel("Strike, %" if quotes._are_caps else "Strike, % of the forward")
        axes.grid(alpha=0.25)
        if not quotes._are_caps and axes.dataLim.x1 > 4 * axes.dataLim.x0:
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_locator(ticker.FixedLocator([100 * 2.0**n for n in range(-8, 9)]))
            axes.xaxis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    errors.legend(title="Expiry, years", loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize=8)
    figure.suptitle(f"{len(quotes)} quotes, {1e4 * fit.rmse:.1f} bp rms")
    return figure
