"""`jaxpricer calibrate`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import calibration
import jaxpricer as jp
from jaxpricer.cli import cache, example_files, options, terminal
from jaxpricer.errors import InputError


def _option(help: str, panel: str, *names: str) -> Any:
    return typer.Option(*names, help=help, rich_help_panel=panel)


def _names(given: list[str] | None) -> list[str]:
    return [name.strip() for text in given or () for name in text.split(",")]


def _bounds(given: list[str] | None) -> dict[str, tuple[float, float]]:
    bounds = {}
    for text in given or ():
        try:
            name, limits = text.split("=")
            low, high = limits.split(":")
            bounds[name.strip()] = float(low or "-inf"), float(high or "inf")
        except ValueError:
            raise InputError(f"--bound is {text!r}, but must be as in volatility.kappa=0.5:5") from None
    return bounds


def calibrate(
    model: Annotated[Path | None, typer.Argument(metavar="MODEL", help="The start, in TOML.")] = None,
    quotes: Annotated[Path | None, typer.Argument(metavar="QUOTES", help="CSV, TSV, xlsx or Parquet.")] = None,
    example: Annotated[str | None, typer.Option(help="Fit a bundled example: piterbarg, equity or inflation.")] = None,
    method: options.Method = "auto",
    fit: Annotated[str, typer.Option(help="constant, per-expiry or term-structure.")] = "constant",
    jumps: Annotated[bool, typer.Option("--jumps", help="Fit jumps too.")] = False,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")] = Path("fit"),
    risk: Annotated[Path | None, typer.Option(help="Trades whose sensitivity to each quote goes to risk.csv.")] = None,
    curves: Annotated[Path | None, typer.Option(help="A table of nominal rates and inflation swap rates.")] = None,
    free: Annotated[list[str] | None, _option("Names to fit, in place of the volatility's.", "Parameters")] = None,
    fix: Annotated[list[str] | None, _option("Names to hold.", "Parameters")] = None,
    bound: Annotated[list[str] | None, _option("As in volatility.kappa=0.5:5.", "Parameters")] = None,
    smoothness: Annotated[float, _option("What steps between pieces cost, in bp.", "Parameters")] = 0.0,
    pull: Annotated[float, _option("What moving from the prior costs, in bp.", "Parameters")] = 0.0,
    prior: Annotated[Path | None, _option("Yesterday's model. Default: the start.", "Parameters")] = None,
    guess: Annotated[bool, _option("Read the start off the quotes.", "Parameters", "--guess")] = False,
    starts: Annotated[int, _option("How many starts to run together.", "Parameters")] = 1,
    max_iterations: Annotated[int, _option("For each round of correction.", "Parameters")] = 300,
    vol_unit: Annotated[str | None, _option("percent or decimal.", "Quotes")] = None,
    quoted: Annotated[str | None, _option("Whether bid and ask are a vol or a price.", "Quotes")] = None,
    axis: Annotated[str | None, _option("strike, moneyness or delta.", "Quotes")] = None,
    moneyness: Annotated[str | None, _option("Over the forward, or spot.", "Quotes")] = None,
    spread_weights: Annotated[bool, _option("Weigh by the bid-ask spread.", "Quotes", "--spread-weights")] = False,
    delta: Annotated[str, _option("spot or forward.", "FX conventions")] = "spot",
    premium_adjusted: Annotated[
        bool, _option("Deltas are net of premium.", "FX conventions", "--premium-adjusted")
    ] = False,
    atm: Annotated[str, _option("delta-neutral or forward.", "FX conventions")] = "delta-neutral",
    butterfly: Annotated[str, _option("smile, or market for market strangles.", "FX conventions")] = "smile",
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    no_cache: options.NoCache = False,
) -> None:
    """Fit a model to quotes, and write model.toml, residuals.csv, report.txt and fit.png."""
    with terminal.exit_codes(), terminal.progress("calibrating") as tell:
        if example is not None and model is None:
            model, quotes = (example_files(example)[name] for name in ("model.toml", "quotes.csv"))
        elif example is not None or model is None or quotes is None:
            raise InputError("give MODEL and QUOTES, or else --example NAME")
        _check_output(output, [model, quotes, risk, curves, prior])
        from calibration import report, space, start
        from jaxpricer import extension as ext

        cache.enable(no_cache)
        reading: dict[str, Any] = {"decimal": decimal, "date_order": date_order, "encoding": encoding}
        loaded, missing = start.load_start(model)
        loaded, swap_rates = calibration.with_curves(loaded, curves, **reading) if curves else (loaded, None)
        market = calibration.load_quotes(
            quotes,
            loaded,
            vol_unit=vol_unit,
            quoted=quoted,
            axis=axis,
            moneyness=moneyness,
            spread_weights=spread_weights,
            delta=delta,
            premium_adjusted=premium_adjusted,
            atm=atm,
            butterfly=butterfly,
            yoy_swap_rates=swap_rates,
            sheet=sheet,
            **reading,
        )
        if guess or missing:
            held = space.matching(loaded, _names(fix))[1]
            chosen = [
                name for name in (jp.parameters(loaded) if guess else missing) if name in missing or name not in held
            ]
            loaded = calibration.guess(loaded, market, chosen)
            market = dataclasses.replace(market, notices=(*market.notices, "the start was read off the quotes"))
        book = None if risk is None else ext.load_trades(risk, loaded, ext.Reading(**reading))
        if book is not None:
            book.require_readable(and_valid=True)
        result = calibration.calibrate(
            loaded,
            market,
            method,
            fit=fit,
            jumps=jumps,
            free=_names(free) or None,
            fixed=_names(fix),
            bounds=_bounds(bound),
            smoothness=smoothness,
            pull=pull,
            prior=None if prior is None else jp.load_model(prior),
            starts=starts,
            max_iterations=max_iterations,
            progress=tell,
        )
        report.write(result, output)
        if book is not None:
            tell("differentiating through the fit")
            found = calibration.quote_risk(result, [product for _, product in book.products])
            ext.write_table(report.risk(result, found), output / "risk.csv")
    print(*map(terminal.plain, report.summary(result).split("\n")), sep="\n", end="")
    terminal.say(f"Wrote {output}")
    raise typer.Exit(0 if result.converged else 1)


def _check_output(folder: Path, inputs: list[Path | None]) -> None:
    if any(parent.exists() and not parent.is_dir() for parent in (folder, *folder.parents)):
        raise InputError(f"{folder}: is not a folder")
    written = {(folder / name).resolve() for name in ("model.toml", "residuals.csv", "risk.csv")}
    for path in inputs:
        if path is not None and path.resolve() in written:
            raise InputError(f"{path}: would be overwritten by the result; choose another folder with -o")
