"""`jaxpricer calibrate` and `jaxpricer curves`. They import what they need when they run, so that `--help` is quick."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import calibration
import jaxpricer as jp
from jaxpricer.cli import cache, example_files, options, terminal
from jaxpricer.core import InputError

if TYPE_CHECKING:
    from calibration.files.start import Start

_RESULTS = ("model.toml", "residuals.csv", "dropped.csv", "risk.csv", "chain_risk.csv")
_RATES = "Interest rates"
_PARAMETERS = "Parameters"
_LEVERAGE = "Leverage"
_QUOTES = "Quotes"
_FILTERS = "Cleaning"
_FX = "FX conventions"


def _option(text: str, panel: str, *names: str) -> object:
    return typer.Option(*names, help=text, rich_help_panel=panel)


Pip = Annotated[float | None, _option("The size of a forward point, as in 0.0001.", _FX)]
Underlying = Annotated[str | None, _option("The currency, pair or index to read from a market file.", _QUOTES)]


def curves(
    model: options.ModelFile,
    quotes: Annotated[Path, typer.Argument(metavar="QUOTES", help="Par rates, FX forwards or inflation swap rates.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    pip: Pip = None,
    underlying: Underlying = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
) -> None:
    """Build the curves on which quoted instruments reprice, and write the model on them."""
    with terminal.exit_codes():
        if output.resolve() in (model.resolve(), quotes.resolve()):
            raise InputError(f"{output}: is an input; choose another file with -o")
        reading = {"decimal": decimal, "date_order": date_order, "encoding": encoding, "sheet": sheet}
        built = calibration.build_curves(jp.load_model(model), quotes, pip=pip, underlying=underlying, **reading)
        if built.yoy_swap_rates:
            raise InputError(f"{quotes}: year-on-year swaps give a curve only with a fit; use calibrate --curves")
        jp.save_model(built.model, output)
    for notice in built.notices:
        terminal.note(notice)
    terminal.say(f"Wrote {output}")


def calibrate(
    context: typer.Context,
    model: Annotated[Path | None, typer.Argument(metavar="MODEL", help="The start, in TOML.")] = None,
    quotes: Annotated[Path | None, typer.Argument(metavar="QUOTES", help="CSV, TSV, xlsx, Parquet or ORE.")] = None,
    example: Annotated[
        str | None, typer.Option(help="Fit a bundled example: piterbarg, equity, inflation or desk.")
    ] = None,
    method: options.Method = "auto",
    fit: Annotated[str, typer.Option(help="constant, per-expiry, term-structure or leverage.")] = "constant",
    jumps: Annotated[bool, typer.Option("--jumps", help="Fit jumps too.")] = False,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")] = Path("fit"),
    risk: Annotated[Path | None, typer.Option(help="Trades whose sensitivity to each quote goes to risk.csv.")] = None,
    curves: Annotated[Path | None, typer.Option(help="A table from which to build the curves first.")] = None,
    pip: Pip = None,
    side: Annotated[str | None, _option("Whose rates QUOTES are on: domestic or foreign.", _RATES)] = None,
    vol_type: Annotated[str | None, _option("normal or black.", _RATES)] = None,
    shift: Annotated[float | None, _option("Of Black volatilities, as in 0.02.", _RATES)] = None,
    domestic_rates: Annotated[Path | None, _option("Swaptions or caps to fit before QUOTES.", _RATES)] = None,
    foreign_rates: Annotated[Path | None, _option("The same, for the foreign factors.", _RATES)] = None,
    rates_fit: Annotated[str, _option("For those two: constant or term-structure.", _RATES)] = "constant",
    free: Annotated[list[str] | None, _option("Names to fit, in place of the volatility's.", _PARAMETERS)] = None,
    fix: Annotated[list[str] | None, _option("Names to hold.", _PARAMETERS)] = None,
    bound: Annotated[list[str] | None, _option("As in volatility.kappa=0.5:5.", _PARAMETERS)] = None,
    smoothness: Annotated[
        float, _option("What steps between pieces, or a rough leverage, cost in bp.", _PARAMETERS)
    ] = 0.0,
    pull: Annotated[float, _option("What moving from the prior costs, in bp.", _PARAMETERS)] = 0.0,
    prior: Annotated[Path | None, _option("Yesterday's model. Default: the start.", _PARAMETERS)] = None,
    guess: Annotated[bool, _option("Read the start off the quotes.", _PARAMETERS, "--guess")] = False,
    starts: Annotated[int, _option("How many starts to run together.", _PARAMETERS)] = 1,
    max_iterations: Annotated[int, _option("For each round of correction.", _PARAMETERS)] = 300,
    mixing: Annotated[
        float, _option("The factor on the volatility of variance, before the leverage.", _LEVERAGE)
    ] = 1.0,
    paths: Annotated[
        int | None,
        _option("Fit the leverage on so many paths. Default: on a grid, or 1048576 with rate factors.", _LEVERAGE),
    ] = None,
    vol_unit: Annotated[str | None, _option("percent, decimal or bp.", _QUOTES)] = None,
    quoted: Annotated[str | None, _option("Whether bid and ask are a vol or a price.", _QUOTES)] = None,
    axis: Annotated[str | None, _option("strike, moneyness or delta.", _QUOTES)] = None,
    moneyness: Annotated[str | None, _option("Over the forward, or spot.", _QUOTES)] = None,
    forwards: Annotated[str, _option("quotes, to take them from the file; or model.", _QUOTES)] = "quotes",
    expiry_column: Annotated[str | None, _option("The column to use, where several disagree.", _QUOTES)] = None,
    underlying: Underlying = None,
    expiries: Annotated[str | None, _option("Keep only these, as in 1W:2Y.", _FILTERS)] = None,
    moneyness_range: Annotated[str | None, _option("Keep strike over forward, as in 0.8:1.2.", _FILTERS)] = None,
    max_spread: Annotated[float | None, _option("Keep spreads up to this volatility, as in 0.02.", _FILTERS)] = None,
    spread_weights: Annotated[bool, _option("Weigh by the bid-ask spread.", _FILTERS, "--spread-weights")] = False,
    loss: Annotated[str, _option("squares; or robust, which junk quotes hardly move.", _FILTERS)] = "squares",
    delta: Annotated[str, _option("spot or forward.", _FX)] = "spot",
    spot_delta_until: Annotated[str | None, _option("Such as 1Y; later deltas are forward ones.", _FX)] = None,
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
            files = example_files(example)
            model = files["model.toml"]
            quotes = files["quotes.csv"]
            if "domestic_rates.csv" in files:
                curves = curves or files["curves.csv"]
                domestic_rates = domestic_rates or files["domestic_rates.csv"]
                foreign_rates = foreign_rates or files["foreign_rates.csv"]
        elif example is not None or model is None or quotes is None:
            raise InputError("give MODEL and QUOTES, or else --example NAME")
        _check_output(output, [model, quotes, risk, curves, prior, domestic_rates, foreign_rates])
        from calibration.files import report
        from calibration.files.options import Unstated
        from calibration.files.start import load_start
        from calibration.fitting.chain import trace_back
        from jaxpricer.files import load_trades
        from jaxpricer.files.tables import Reading, write_table

        cache.enable(no_cache)
        start = load_start(model)
        reading = {"decimal": decimal, "date_order": date_order, "encoding": encoding}
        built = None
        notices = []
        if curves is not None:
            built = calibration.build_curves(start.model, curves, pip=pip, underlying=underlying, **reading)
            start = start._replace(model=built.model)
            notices += [f"{curves.name}: {notice}" for notice in built.notices]
        earlier: dict[str, calibration.Fit] = {}
        for name, path in (("domestic", domestic_rates), ("foreign", foreign_rates)):
            if path is not None:
                on_rates = calibration.load_quotes(
                    path,
                    start.model,
                    side=name,
                    vol_type=vol_type,
                    shift=shift,
                    underlying=underlying,
                    **reading,  # type: ignore[arg-type]
                )
                earlier[name] = _fit_rates(start.model, on_rates, rates_fit, tell, output / f"{name}_rates")
                start = start._replace(model=earlier[name]._any_model)
        has_rates_first = bool(earlier)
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
            yoy_swap_rates=None if built is None else built.yoy_swap_rates,
            forwards=forwards,
            expiry_column=expiry_column,
            wing_delta=wing_delta,
            side=side,
            vol_type=None if has_rates_first else vol_type,
            shift=shift,
            spot_delta_until=_limits(f":{spot_delta_until or ''}", "--spot-delta-until", "1Y")[1],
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
        notices += market.notices
        if market.kind.fits_rates and start.missing:
            notices.append(f"these are placeholders, to be fitted: {', '.join(start.missing)}")
        if guess or (start.missing and not market.kind.fits_rates):
            first = calibration.guess(first, market, _names_to_guess(start, guess, _names(fix)))
            notices.append("the start was read off the quotes")
        book = None
        if risk is not None:
            book = load_trades(risk, first, Reading(**reading))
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
                mixing=mixing,
                paths=paths,
            )
        except calibration.FitInterrupted as interruption:
            result = interruption.fit
        report.write_fit(result, output)
        if book is not None:
            for name in ("risk.csv", "chain_risk.csv"):
                (output / name).unlink(missing_ok=True)  # an earlier fit's
        has_converged = result.converged and all(each.converged for each in earlier.values())
        if book is not None and has_converged:
            tell("differentiating through the fit")
            steps: list[calibration.Curves | calibration.Fit] = [*earlier.values(), result]
            if built is not None and not _replaces_a_curve(market, built):
                steps.insert(0, built)
            found = trace_back(steps, [product for _, product in book.products])
            write_table(report.risk_table(result, found.last), output / "risk.csv")
            write_table(found.table, output / "chain_risk.csv")
    for line in "\n".join(map(report.summary, [*earlier.values(), result])).splitlines():
        print(terminal.plain(line))
    if book is not None and not has_converged:
        terminal.note("risk.csv is not written, since a fit that has not converged has no derivative in the quotes")
    terminal.say(f"Wrote {output}")
    raise typer.Exit(0 if has_converged else 1)


def _replaces_a_curve(quotes: "calibration.Quotes", built: "calibration.Curves") -> bool:
    has_own_swaps = quotes.zc_swap_rates or quotes.yoy_swap_rates != built.yoy_swap_rates
    return quotes.forward is not None or bool(has_own_swaps)


def _fit_rates(
    model: "jp.Model", quotes: "calibration.Quotes", fit: str, tell: Callable[[str], None], folder: Path
) -> "calibration.Fit":
    from calibration.files import report

    if fit not in ("constant", "term-structure"):
        raise InputError(f"--rates-fit is {fit!r}, but must be constant or term-structure")
    try:
        result = calibration.calibrate(model, quotes, fit=fit, progress=lambda text: tell(f"{quotes.side}: {text}"))
    except calibration.FitInterrupted as interruption:
        report.write_fit(interruption.fit, folder)
        raise
    report.write_fit(result, folder)
    return result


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
