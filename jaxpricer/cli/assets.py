"""The commands for several assets: `join`, `simulate` and `exposure`."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpricer as jp
from jaxpricer.cli import cache, options, terminal
from jaxpricer.core.errors import InputError

if TYPE_CHECKING:
    import datetime

    import numpy as np

_CREDIT = "Credit and collateral, for every netting set"
_MOST_TIMES = 100_000
_TIMES = "Years, tenors or dates, as in 6M,1,2; or FROM:TO:STEP, as in 0:10:1M."

Folder = Annotated[Path, typer.Option("--output", "-o", help="The folder for the results.")]


def named_paths(arguments: Iterable[str], form: str) -> dict[str, Path]:
    """From arguments such as `US=fit`."""
    found = {}
    for argument in arguments:
        name, equals, path = argument.partition("=")
        if not (name and equals and path) or name in found:
            raise InputError(f"{argument!r} must be {form}, with a name of its own")
        found[name] = Path(path)
    return found


def _years(option: str, text: str, today: "datetime.date | None") -> "np.ndarray":
    import numpy as np
    import polars as pl

    from jaxpricer.files.tables import cells
    from jaxpricer.market.dates import LONGEST, parse_date

    found = [np.zeros(0)]
    for entry in text.replace(",", " ").split():
        try:
            years = cells.times(pl.Series(entry.split(":")), ".", None, today).values
        except cells.AmbiguousCell:
            years = np.array([np.nan])
        if today is None and np.isnan(years).any() and parse_date(entry, "dmy"):
            raise InputError(f"{option} has the date {entry}, which needs the model's valuation_date")
        if np.isnan(years).any() or len(years) not in (1, 3):
            raise InputError(f"{option} has {entry!r}, but takes times up to {LONGEST:g} years, such as 2 or 6M")
        if len(years) == 3:
            first, last, step = years
            if not (step > 0 and 0 <= last - first <= _MOST_TIMES * step):
                raise InputError(f"{option} has {entry!r}, which must rise by at most {_MOST_TIMES:,} steps")
            years = (first + step * np.arange(int((last - first) / step + 1e-6) + 1)).round(12)
        found.append(years)
    return np.concatenate(found)


def join(
    models: Annotated[
        list[str],
        typer.Argument(
            metavar="INDEX:DOMESTIC:FOREIGN=FILE...",
            help="Each fitted file or folder, as in USDEUR:EUR:USD=fx.toml; or for rates alone, GBP=gbp.toml.",
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The joined model file.")],
    correlations: Annotated[Path | None, typer.Option(help="A table of pairs, or a matrix.")] = None,
    currency: Annotated[str | None, typer.Option(help="Of every value. Default: the first domestic one.")] = None,
    complete: Annotated[bool, typer.Option("--complete", help="Fill the pairs that were not given.")] = False,
    decimal: options.Decimal = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
) -> None:
    """Join fitted model files and a table of correlations into one model of several assets."""
    with terminal.exit_codes():
        from jaxpricer.files.correlations import read_correlations
        from jaxpricer.files.tables import Reading

        given = named_paths(models, "INDEX:DOMESTIC:FOREIGN=FILE, as in USDEUR:EUR:USD=fx.toml")
        paths = {name: path / "model.toml" if path.is_dir() else path for name, path in given.items()}
        options.check_folder(output.parent, [output.name], [*paths.values(), correlations])
        pairs = None
        if correlations is not None:
            pairs = read_correlations(correlations, Reading(decimal=decimal, encoding=encoding, sheet=sheet))
        fitted = {name: jp.load_model(path) for name, path in paths.items()}
        jp.save_model(jp.join(fitted, pairs, currency=currency, complete=complete), output)
    terminal.say(f"Wrote {output}")


def simulate(
    model: options.ModelFile,
    times: Annotated[str, typer.Option(help=_TIMES)] = "0:30:1",
    tenors: Annotated[str, typer.Option(help="Of the yield curves, given in the same way.")] = "1,5,10,30",
    output: Folder = Path("scenarios"),
    file_format: Annotated[str, typer.Option("--format", help="parquet or csv.")] = "parquet",
    paths: options.Paths = 10_000,
    steps: options.Steps = 32,
    seed: options.Seed = 0,
    part_rows: Annotated[
        int, typer.Option(help="About how many rows are held at once. The file is the same.")
    ] = 250_000,
    no_cache: options.NoCache = False,
) -> None:
    """Write risk-neutral scenarios, with a report of martingale tests and repriced options."""
    with terminal.exit_codes(), terminal.progress("simulating") as tell:
        from jaxpricer.scenarios.writing import FILES, write_scenarios

        cache.enable(no_cache)
        options.check_folder(output, FILES, [model])
        loaded = jp.load_model(model)
        years = _years("--times", times, loaded.valuation_date)
        if not len(years):
            raise InputError("--times is empty, but must give at least one time")
        settings = jp.MonteCarlo(key=seed, paths=paths, steps=steps)
        report = write_scenarios(
            loaded, years, _years("--tenors", tenors, None), settings, output, file_format, part_rows, tell
        )
    failed = report.filter(report["status"] != "ok")
    terminal.say(f"Wrote {output}; {len(report) - len(failed)} of {len(report)} tests pass")
    if len(failed):
        test, name, time = failed.select("test", "name", "time").row(0)
        terminal.say(f"The first that fails is the {test} of {name} at {time:g} years; try more --steps or --paths")
        raise typer.Exit(1)


def exposure(
    model: options.ModelFile,
    trades: options.TradesFile,
    times: Annotated[str | None, typer.Option(help=f"{_TIMES} Default: 60, to the last payment.")] = None,
    output: Folder = Path("exposure"),
    quantile: Annotated[float, typer.Option(help="That of the PFE.")] = 0.95,
    netting: Annotated[Path | None, typer.Option(help="A table of each netting set's credit and collateral.")] = None,
    hazard: Annotated[
        float | None, typer.Option(help="The counterparty's, as in 0.02.", rich_help_panel=_CREDIT)
    ] = None,
    recovery: Annotated[float | None, typer.Option(help="Default: 0.4.", rich_help_panel=_CREDIT)] = None,
    own_hazard: Annotated[float | None, typer.Option(help="Yours, for the DVA.", rich_help_panel=_CREDIT)] = None,
    own_recovery: Annotated[float | None, typer.Option(help="Default: 0.4.", rich_help_panel=_CREDIT)] = None,
    threshold: Annotated[
        float | None, typer.Option(help="Beyond which collateral is posted.", rich_help_panel=_CREDIT)
    ] = None,
    margin_period: Annotated[str | None, typer.Option(help="Such as 2W.", rich_help_panel=_CREDIT)] = None,
    sensitivities: Annotated[bool, typer.Option("--sensitivities", help="Of CVA and DVA, to every parameter.")] = False,
    fixings: options.Fixings = None,
    scheduler: Annotated[str | None, typer.Option(help="A dask.distributed scheduler's address.")] = None,
    paths: options.Paths = 16384,
    steps: options.Steps = 12,
    seed: options.Seed = 0,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    no_cache: options.NoCache = False,
) -> None:
    """Find each netting set's EPE, ENE and PFE through time, and its CVA and DVA. The same command resumes a run."""
    with terminal.exit_codes(), terminal.progress("exposure") as tell:
        from jaxpricer.counterparty.netting_file import load_netting_sets
        from jaxpricer.counterparty.result import FILES
        from jaxpricer.files.tables import Reading

        cache.enable(no_cache)
        options.check_folder(output, FILES, [model, trades, netting, fixings])
        loaded = jp.load_model(model)
        reading = {"decimal": decimal, "date_order": date_order, "encoding": encoding, "sheet": sheet}
        lag = None if margin_period is None else _years("--margin-period", margin_period, None).squeeze()
        flags = {"hazard": hazard, "recovery": recovery, "own_hazard": own_hazard, "own_recovery": own_recovery}
        given = {
            name: value
            for name, value in (flags | {"threshold": threshold, "margin_period": lag}).items()
            if value is not None
        }
        found = jp.exposure(
            loaded,
            trades,
            None if times is None else _years("--times", times, loaded.valuation_date),
            jp.NettingSet(**given)
            if netting is None
            else load_netting_sets(netting, loaded, Reading(**reading), given),  # type: ignore[arg-type]
            method=jp.MonteCarlo(key=seed, paths=paths, steps=steps),
            quantile=quantile,
            sensitivities=sensitivities,
            folder=output,
            scheduler=scheduler,
            fixings=fixings,
            progress=tell,
            **reading,
        )
    adjustments = found.adjustments.select("netting_set", "cva", "cva_error", "dva", "dva_error")
    has_credit = adjustments.null_count().select("cva", "dva").row(0) != (len(adjustments),) * 2
    terminal.show(adjustments if has_credit else found.profile)
    terminal.say(f"Wrote {output}")
    if len(failed := found.trades.filter(found.trades["status"] != "ok")):
        name, stray, time = failed.select("trade", "stray", "stray_time").row(0)
        terminal.say(
            f"{len(failed)} of {len(found.trades)} trades stray too far from their prices; the first is {name}, by "
            f"{stray or float('nan'):.3g} at {time:.3g} years. Try more --steps or --paths"
        )
        raise typer.Exit(1)
