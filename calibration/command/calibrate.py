"""`jaxpricer calibrate`."""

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
from calibration.command import flags, many
from calibration.command.flags import DAILY, FILTERS, FX, LEVERAGE, PARAMETERS, QUOTES, RATES, option
from jaxpricer.cli import cache, example_files, options, terminal
from jaxpricer.core import InputError

if TYPE_CHECKING:
    from calibration.files.start import Start

_RISKS = ("risk.csv", "chain_risk.csv", "trade_risk.csv", "deltas.csv")
_RESULTS = ("model.toml", "residuals.csv", "dropped.csv", *_RISKS)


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
    risk_by: Annotated[str | None, typer.Option(help="The column that groups them in trade_risk.csv.")] = None,
    jacobian: Annotated[
        bool, typer.Option("--jacobian", help="Write each parameter's derivative in each quote.")
    ] = False,
    fixings: options.Fixings = None,
    date: Annotated[str | None, option("Roll the start to this day, as in 2026-03-17.", DAILY)] = None,
    spot: Annotated[float | None, option("The spot, in place of the start's.", DAILY)] = None,
    by: Annotated[str | None, option("Fit each value of this column, and write fits.csv.", DAILY)] = None,
    chain: Annotated[
        bool, option("With --by, start each from the last; --pull draws it there.", DAILY, "--chain")
    ] = False,
    scheduler: Annotated[str | None, option("With --by, a dask.distributed scheduler's address.", DAILY)] = None,
    curves: Annotated[Path | None, typer.Option(help="A table from which to build the curves first.")] = None,
    pip: flags.Pip = None,
    collateral: flags.Collateral = None,
    side: Annotated[str | None, option("Whose rates QUOTES are on: domestic or foreign.", RATES)] = None,
    vol_type: Annotated[str | None, option("normal or black.", RATES)] = None,
    shift: Annotated[float | None, option("Of Black volatilities, as in 0.02.", RATES)] = None,
    first_caplet: Annotated[bool | None, option("Whether cap premiums include it.", RATES)] = None,
    domestic_rates: Annotated[Path | None, option("Swaptions or caps to fit before QUOTES.", RATES)] = None,
    foreign_rates: Annotated[Path | None, option("The same, for the foreign factors.", RATES)] = None,
    rates_fit: Annotated[str, option("For those two: constant or term-structure.", RATES)] = "constant",
    free: Annotated[list[str] | None, option("Names to fit, in place of the volatility's.", PARAMETERS)] = None,
    fix: Annotated[list[str] | None, option("Names to hold.", PARAMETERS)] = None,
    bound: Annotated[list[str] | None, option("As in volatility.kappa=0.5:5.", PARAMETERS)] = None,
    smoothness: Annotated[
        float, option("What steps between pieces, or a rough leverage, cost in bp.", PARAMETERS)
    ] = 0.0,
    pull: Annotated[float, option("What moving from the prior costs, in bp.", PARAMETERS)] = 0.0,
    prior: Annotated[Path | None, option("Yesterday's model. Default: the start.", PARAMETERS)] = None,
    guess: Annotated[bool, option("Read the start off the quotes.", PARAMETERS, "--guess")] = False,
    starts: Annotated[int, option("How many starts to run together.", PARAMETERS)] = 1,
    max_iterations: Annotated[int, option("For each round of correction.", PARAMETERS)] = 300,
    mixing: Annotated[float, option("The factor on the volatility of variance, before the leverage.", LEVERAGE)] = 1.0,
    paths: Annotated[
        int | None,
        option("Fit the leverage on so many paths. Default: on a grid, unless there are rate factors.", LEVERAGE),
    ] = None,
    vol_unit: Annotated[str | None, option("percent, decimal or bp.", QUOTES)] = None,
    quoted: Annotated[str | None, option("Whether bid and ask are a vol or a price.", QUOTES)] = None,
    axis: Annotated[str | None, option("strike, moneyness or delta.", QUOTES)] = None,
    moneyness: Annotated[str | None, option("Over the forward, or spot.", QUOTES)] = None,
    forwards: Annotated[str, option("quotes, to take them from the file; or model.", QUOTES)] = "quotes",
    expiry_column: Annotated[str | None, option("The column to use, where several disagree.", QUOTES)] = None,
    underlying: flags.Underlying = None,
    column: flags.Columns = None,
    rate_unit: flags.RateUnit = None,
    price_unit: Annotated[str | None, option("Of premiums: currency, or underlying.", QUOTES)] = None,
    exercise: Annotated[str, option("european; or american, as for listed stocks and ETFs.", QUOTES)] = "european",
    rate_index: flags.RateIndex = None,
    keep_first: flags.KeepFirst = False,
    types: Annotated[str | None, option("zc or yoy, to fit one kind of inflation option.", FILTERS)] = None,
    expiries: Annotated[str | None, option("Keep only these, as in 1W:2Y.", FILTERS)] = None,
    moneyness_range: Annotated[str | None, option("Keep strike over forward, as in 0.8:1.2.", FILTERS)] = None,
    max_spread: Annotated[float | None, option("Keep spreads up to this volatility, as in 0.02.", FILTERS)] = None,
    spread_weights: Annotated[bool, option("Weigh by the bid-ask spread.", FILTERS, "--spread-weights")] = False,
    loss: Annotated[str, option("squares; or robust, which junk quotes hardly move.", FILTERS)] = "squares",
    delta: Annotated[str, option("spot or forward.", FX)] = "spot",
    spot_delta_until: Annotated[str | None, option("Such as 1Y; later deltas are forward ones.", FX)] = None,
    premium_adjusted: Annotated[bool, option("Deltas are net of premium.", FX)] = False,
    atm: Annotated[str, option("delta-neutral or forward.", FX)] = "delta-neutral",
    butterfly: Annotated[str, option("smile, or market for market strangles.", FX)] = "smile",
    wing_delta: Annotated[float | None, option("Such as 25, where the header states none.", FX)] = None,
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
            if "quotes.csv" not in files:
                raise InputError(f"the example {example} has no quotes to fit; `jaxpricer example` writes its files")
            model = files["model.toml"]
            quotes = files["quotes.csv"]
            if "domestic_rates.csv" in files:
                curves = curves or files["curves.csv"]
                domestic_rates = domestic_rates or files["domestic_rates.csv"]
                foreign_rates = foreign_rates or files["foreign_rates.csv"]
        elif example is not None or model is None or quotes is None:
            raise InputError("give MODEL and QUOTES, or else --example NAME")
        options.check_folder(output, _RESULTS, [model, quotes, risk, curves, prior, domestic_rates, foreign_rates])
        many.check_options(context, by)
        from calibration.command.risk import groups_of, write_risk
        from calibration.daily.exposure_risk import JACOBIAN, write_jacobian
        from calibration.files import report
        from calibration.files.start import load_start
        from jaxpricer.files import load_trades
        from jaxpricer.files.tables import Reading

        cache.enable(no_cache)
        start = load_start(model)
        if date is not None or spot is not None:
            start = start._replace(model=jp.roll(start.model, date, spot=spot))
        reading = {"decimal": decimal, "date_order": date_order, "encoding": encoding}
        shared = {"underlying": underlying, "rate_unit": rate_unit, "rate_index": rate_index, "keep_first": keep_first}
        built = None
        notices = []
        if curves is not None:
            own = {"pip": pip, "collateral": collateral, "columns": flags.columns_for(column, "curves")}
            built = calibration.build_curves(start.model, curves, **(own | shared | reading))  # type: ignore[arg-type]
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
                    first_caplet=first_caplet,
                    columns=flags.columns_for(column, name),
                    **(shared | reading),  # type: ignore[arg-type]
                )
                earlier[name] = _fit_rates(start.model, on_rates, rates_fit, tell, output / f"{name}_rates")
                start = start._replace(model=earlier[name]._any_model)
        has_rates_first = bool(earlier)
        conventions = {
            "delta": delta,
            "premium_adjusted": premium_adjusted,
            "atm": atm,
            "butterfly": butterfly,
            "spot_delta_until": flags.limits_of(f":{spot_delta_until or ''}", "--spot-delta-until", "1Y")[1],
        }
        stated = {name: value for name, value in conventions.items() if flags.is_given(context, name)}
        loading = {
            "vol_unit": vol_unit,
            "quoted": quoted,
            "axis": axis,
            "moneyness": moneyness,
            "spread_weights": spread_weights,
            "forwards": forwards,
            "expiry_column": expiry_column,
            "wing_delta": wing_delta,
            "side": side,
            "shift": shift,
            "price_unit": price_unit,
            "exercise": exercise,
            "types": types,
            "first_caplet": first_caplet,
            "max_spread": max_spread,
            "yoy_swap_rates": None if built is None else built.yoy_swap_rates,
            "vol_type": None if has_rates_first else vol_type,
            "columns": flags.columns_for(column, ""),
            "expiries": flags.any_limits(expiries, "--expiries", "1W:2Y"),
            "moneyness_range": flags.any_limits(moneyness_range, "--moneyness-range", "0.8:1.2"),
            "sheet": sheet,
            **(stated | shared | reading),
        }
        fitting = {
            "method": method,
            "jumps": jumps,
            "free": flags.names(free) or None,
            "fixed": flags.names(fix),
            "bounds": dict(map(flags.bound, bound or ())),
            "pull": pull,
            "starts": starts,
            "max_iterations": max_iterations,
            "loss": loss,
        }
        if by is not None:
            guessed = _names_to_guess(start, guess, flags.names(fix))
            how = {"chain": chain, "guessed": guessed, "scheduler": scheduler, "progress": tell}
            fits = calibration.calibrate_many(start.model, quotes, by, output, **(how | loading | fitting))  # type: ignore[arg-type]
            many.finish(fits, output)
        market = calibration.load_quotes(quotes, start.model, **loading)  # type: ignore[arg-type]
        first = start.model
        notices += market.notices
        if market.kind.fits_rates and start.missing:
            notices.append(f"these are placeholders, to be fitted: {', '.join(start.missing)}")
        if guess or (start.missing and not market.kind.fits_rates):
            first = calibration.guess(first, market, _names_to_guess(start, guess, flags.names(fix)))
            notices.append("the start was read off the quotes")
        book = None
        risk_notices = []
        if risk is not None:
            book = load_trades(risk, first, Reading(**reading), fixings=fixings)
            book.require_readable(and_valid=True)
            groups = groups_of(book.table, risk_by)
            notices += [f"{risk}: {notice}" for notice in book.notices]
        try:
            result = calibration.calibrate(
                first,
                dataclasses.replace(market, notices=tuple(notices)),
                fit=fit,
                smoothness=smoothness,
                prior=None if prior is None else _on_the_day_of(first, jp.load_model(prior), date),
                progress=tell,
                mixing=mixing,
                paths=paths,
                **fitting,  # type: ignore[arg-type]
            )
        except calibration.FitInterrupted as interruption:
            result = interruption.fit
        report.write_fit(result, output)
        if book is not None:
            for name in _RISKS:
                (output / name).unlink(missing_ok=True)  # an earlier fit's
        has_converged = result.converged and all(each.converged for each in earlier.values())
        steps: list[calibration.Curves | calibration.Fit] = [*earlier.values(), result]
        if built is not None and not _replaces_a_curve(market, built):
            steps.insert(0, built)
        (output / JACOBIAN).unlink(missing_ok=True)
        if book is not None and has_converged:
            risk_notices = write_risk(steps, book, groups, output, tell)
        if jacobian and has_converged:
            write_jacobian(steps, output, tell)
    for line in "\n".join(map(report.summary, [*earlier.values(), result])).splitlines():
        print(terminal.plain(line))
    for notice in risk_notices:
        terminal.note(notice)
    for name, is_wanted in (("risk.csv", book is not None), (JACOBIAN, jacobian)):
        if is_wanted and not has_converged:
            terminal.note(f"{name} is not written, since a fit that has not converged has no derivative in the quotes")
    terminal.say(f"Wrote {output}")
    raise typer.Exit(0 if has_converged else 1)


def _on_the_day_of(start: "jp.Model", prior: "jp.Model", date: str | None) -> "jp.Model":
    return prior if date is None or prior.valuation_date is None else jp.roll(prior, start.valuation_date)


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


def _names_to_guess(start: "Start", all_free: bool, fixed: list[str]) -> list[str]:
    from calibration.fitting.space import matching

    if not all_free:
        return start.missing
    held = matching(start.model, fixed).names
    return [name for name in jp.parameters(start.model) if name in start.missing or name not in held]
