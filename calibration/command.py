"""`jaxpricer calibrate`. It imports what it needs when it runs, so that `--help` is quick."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import calibration
import jaxpricer as jp
from jaxpricer.cli import cache, example_files, options, terminal
from jaxpricer.core import InputError

if TYPE_CHECKING:
    from calibration.files.start import Start

_RESULTS = ("model.toml", "residuals.csv", "dropped.csv", "risk.csv")
_PARAMETERS = "Parameters"
_QUOTES = "Quotes"
_FILTERS = "Cleaning"
_FX = "FX conventions"


def _option(text: str, panel: str, *names: str) -> object:
    return typer.Option(*names, help=text, rich_help_panel=panel)


def calibrate(
    context: typer.Context,
    model: Annotated[Path | None, typer.Argument(metavar="MODEL", help="The start, in TOML.")] = None,
    quotes: Annotated[Path | None, typer.Argument(metavar="QUOTES", help="CSV, TSV, xlsx, Parquet or ORE.")] = None,
    example: Annotated[str | None, typer.Option(help="Fit a bundled example: piterbarg, equity or inflation.")] = None,
    method: options.Method = "auto",
    fit: Annotated[str, typer.Option(help="constant, per-expiry or term-structure.")] = "constant",
    jumps: Annotated[bool, typer.Option("--jumps", help="Fit jumps too.")] = False,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")] = Path("fit"),
    risk: Annotated[Path | None, typer.Option(help="Trades whose sensitivity to each quote goes to risk.csv.")] = None,
    curves: Annotated[Path | None, typer.Option(help="A table of nominal rates and inflation swap rates.")] = None,
    free: Annotated[list[str] | None, _option("Names to fit, in place of the volatility's.", _PARAMETERS)] = None,
    fix: Annotated[list[str] | None, _option("Names to hold.", _PARAMETERS)] = None,
    bound: Annotated[list[str] | None, _option("As in volatility.kappa=0.5:5.", _PARAMETERS)] = None,
    smoothness: Annotated[float, _option("What steps between pieces cost, in bp.", _PARAMETERS)] = 0.0,
    pull: Annotated[float, _option("What moving from the prior costs, in bp.", _PARAMETERS)] = 0.0,
    prior: Annotated[Path | None, _option("Yesterday's model. Default: the start.", _PARAMETERS)] = None,
    guess: Annotated[bool, _option("Read the start off the quotes.", _PARAMETERS, "--guess")] = False,
    starts: Annotated[int, _option("How many starts to run together.", _PARAMETERS)] = 1,
    max_iterations: Annotated[int, _option("For each round of correction.", _PARAMETERS)] = 300,
    vol_unit: Annotated[str | None, _option("percent or decimal.", _QUOTES)] = None,
    quoted: Annotated[str | None, _option("Whether bid and ask are a vol or a price.", _QUOTES)] = None,
    axis: Annotated[str | None, _option("strike, moneyness or delta.", _QUOTES)] = None,
    moneyness: Annotated[str | None, _option("Over the forward, or spot.", _QUOTES)] = None,
    forwards: Annotated[str, _option("quotes, to take them from the file; or model.", _QUOTES)] = "quotes",
    expiry_column: Annotated[str | None, _option("The column to use, where several disagree.", _QUOTES)] = None,
    underlying: Annotated[str | None, _option("The pair or index to read from a market file.", _QUOTES)] = None,
    expiries: Annotated[str | None, _option("Keep only these, as in 1W:2Y.", _FILTERS)] = None,
    moneyness_range: Annotated[str | None, _option("Keep strike over forward, as in 0.8:1.2.", _FILTERS)] = None,
    max_spread: Annotated[float | None, _option("Keep spreads up to this volatility, as in 0.02.", _FILTERS)] = None,
    spread_weights: Annotated[bool, _option("Weigh by the bid-ask spread.", _FILTERS, "--spread-weights")] = False,
    loss: Annotated[str, _option("squares; or robust, which junk quotes hardly move.", _FILTERS)] = "squares",
    delta: Annotated[str, _option("spot or forward.", _FX)] = "spot",
    premium_adjusted: Annotated[bool, _option("Deltas are net of premium.", _FX, "--premium-adjusted")] = False,
    atm: Annotated[str, _option("delta-neutral or forward.", _FX)] = "delta-neutral",
    butterfly: Annotated[str, _option("smile, or market for market strangles.", _FX)] = "smile",
    wing_delta: Annotated[float | None, _option("Such as 25, where the header states none.", _FX)] = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    no_cache: options.NoCache = False,
) -> None:
    """Fit a model to quotes, and write model.toml, report.txt, residuals.csv, dropped.csv and fit.png."""
    with terminal.exit_codes(), terminal.progress("calibrating") as tell, _stopping_gently():
        if example is not None and model is None:
            model = example_files(example)["model.toml"]
            quotes = example_files(example)["quotes.csv"]
        elif example is not None or model is None or quotes is None:
            raise InputError("give MODEL and QUOTES, or else --example NAME")
        _check_output(output, [model, quotes, risk, curves, prior])
        from calibration.files import report
        from calibration.files.options import Unstated
        from calibration.files.start import load_start
        from jaxpricer.files import load_trades
        from jaxpricer.files.tables import Reading, write_table

        cache.enable(no_cache)
        start = load_start(model)
        swap_rates = None
        if curves is not None:
            on_curves, swap_rates = calibration.with_curves(
                start.model, curves, decimal=decimal, date_order=date_order, encoding=encoding
            )
            start = start._replace(model=on_curves)
        source = context.get_parameter_source("butterfly")
        market = calibration.load_quotes(
            quotes,
            start.model,
            vol_unit=vol_unit,
            quoted=quoted,
            axis=axis,
            moneyness=moneyness,
            spread_weights=spread_weights,
            delta=delta,
            premium_adjusted=premium_adjusted,
            atm=atm,
            butterfly=Unstated(butterfly) if source is None or source.name == "DEFAULT" else butterfly,
            yoy_swap_rates=swap_rates,
            forwards=forwards,
            expiry_column=expiry_column,
            wing_delta=wing_delta,
            underlying=underlying,
            expiries=None if expiries is None else _limits(expiries, "--expiries", "1W:2Y"),
            moneyness_range=None
            if moneyness_range is None
            else _limits(moneyness_range, "--moneyness-range", "0.8:1.2"),
            max_spread=max_spread,
            decimal=decimal,
            date_order=date_order,
            encoding=encoding,
            sheet=sheet,
        )
        first = start.model
        notices = list(market.notices)
        if guess or start.missing:
            first = calibration.guess(first, market, _names_to_guess(start, guess, _names(fix)))
            notices.append("the start was read off the quotes")
        book = None
        if risk is not None:
            book = load_trades(risk, first, Reading(decimal=decimal, date_order=date_order, encoding=encoding))
            book.require_readable(and_valid=True)
            notices += [f"{risk}: {notice}" for notice in book.notices]
        try:
            result = calibration.calibrate(
                first,
                dataclasses.replace(market, notices=tuple(notices)),
                method,
                fit=fit,
                jumps=jumps,
                free=_names(free) or None,
                fixed=_names(fix),
                bounds=dict(map(_bound, bound or ())),
                smoothness=smoothness,
                pull=pull,
                prior=None if prior is None else jp.load_model(prior),
                starts=starts,
                max_iterations=max_iterations,
                progress=tell,
                loss=loss,
            )
        except calibration.FitInterrupted as interruption:
            result = interruption.fit
        report.write_fit(result, output)
        if book is not None:
            (output / "risk.csv").unlink(missing_ok=True)  # an earlier fit's
        if book is not None and result.converged:
            tell("differentiating through the fit")
            found = calibration.quote_risk(result, [product for _, product in book.products])
            write_table(report.risk_table(result, found), output / "risk.csv")
    for line in report.summary(result).splitlines():
        print(terminal.plain(line))
    if book is not None and not result.converged:
        terminal.note("risk.csv is not written, since a fit that has not converged has no derivative in the quotes")
    terminal.say(f"Wrote {output}")
    raise typer.Exit(0 if result.converged else 1)


@contextlib.contextmanager
def _stopping_gently() -> Iterator[None]:
    """A scheduler's SIGTERM is taken as Ctrl-C, so that the best model so far is written."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def _names(given: list[str] | None) -> list[str]:
    return [name.strip() for text in given or () for name in text.split(",")]


def _names_to_guess(start: "Start", all_free: bool, fixed: list[str]) -> list[str]:
    from calibration.fitting.space import matching

    if not all_free:
        return start.missing
    held = matching(start.model, fixed).names
    return [name for name in jp.parameters(start.model) if name in start.missing or name not in held]


def _bound(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.partition("=")
    try:
        return name.strip(), _limits(limits, "", "")
    except InputError:
        raise InputError(f"--bound is {text!r}, but must be as in volatility.kappa=0.5:5") from None


def _limits(text: str, option: str, example: str) -> tuple[float, float]:
    """`LOW:HIGH`, of which either may be left out. A tenor is its years."""
    from jaxpricer.market import dates

    def limit(part: str, default: str) -> float:
        tenor = dates.parse_tenor(part)
        return float(part or default) if tenor is None else tenor

    try:
        low, high = text.split(":")
        return limit(low, "-inf"), limit(high, "inf")
    except ValueError:
        raise InputError(f"{option} is {text!r}, but must be as in {example}") from None


def _check_output(folder: Path, inputs: list[Path | None]) -> None:
    if any(parent.exists() and not parent.is_dir() for parent in (folder, *folder.parents)):
        raise InputError(f"{folder}: is not a folder")
    written = {(folder / name).resolve() for name in _RESULTS}
    for path in inputs:
        if path is not None and path.resolve() in written:
            raise InputError(f"{path}: would be overwritten by the result; choose another folder with -o")
