"""The `jaxpricer` command. Commands import what they need when they run, so that `--help` is quick."""

import atexit
import gc
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxpricer
from jaxpricer.cli import assets, cache, options, terminal
from jaxpricer.cli.examples import EXAMPLES, example_files
from jaxpricer.core.errors import InputError

if TYPE_CHECKING:
    from jaxpricer.engines import Method

Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write a .csv, .tsv, .xlsx or .parquet file.")]

_PATHS = 65536
_STEPS = 32

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    """Price FX, equity and inflation options under stochastic volatility and stochastic interest rates.

    Exit 0: every row is ok. Exit 1: some rows failed and say why. Exit 2: the input is unusable.
    """
    if version:
        print(f"jaxpricer {jaxpricer.__version__}")
        raise typer.Exit


def _method(name: str, paths: int, steps: int, seed: int) -> "Method":
    settings = jaxpricer.MonteCarlo(key=seed, paths=paths, steps=steps) if name == "mc" else None
    if settings is None and (paths, steps, seed) != (_PATHS, _STEPS, 0):
        terminal.note("--paths, --steps and --seed apply only with --method mc")
    return settings or name


def _tabulate(with_greeks: bool) -> Callable[..., None]:
    """The `price` and `greeks` commands, which take the same options."""

    def command(
        model: options.ModelFile,
        trades: options.TradesFile,
        method: options.Method = "auto",
        output: Output = None,
        fixings: options.Fixings = None,
        tolerance: options.Tolerance = None,
        paths: options.Paths = _PATHS,
        steps: options.Steps = _STEPS,
        seed: options.Seed = 0,
        decimal: options.Decimal = None,
        date_order: options.DateOrder = None,
        encoding: options.Encoding = None,
        sheet: options.Sheet = None,
        no_cache: options.NoCache = False,
    ) -> None:
        with terminal.exit_codes(), terminal.progress("pricing") as tell:
            from jaxpricer.files import load_trades, results
            from jaxpricer.files.tables import Reading, writer
            from jaxpricer.verbs import Pricer

            cache.enable(no_cache)
            suffix = (
                None
                if output is None
                else writer.check_destination(output, inputs=[model, trades, *filter(None, [fixings])])
            )
            pricer = Pricer(jaxpricer.load_model(model), _method(method, paths, steps, seed), tolerance, progress=tell)
            if with_greeks:
                pricer.require_derivatives()
            reading = Reading(decimal=decimal, date_order=date_order, encoding=encoding, sheet=sheet)
            book = load_trades(trades, pricer.model, reading, pricer.simulates, fixings)
            book.require_readable()
            found = results.compute(pricer, book, results.Extras.GREEKS if with_greeks else results.Extras.IMPLIED_VOL)
            tells_numbers_from_text = suffix in (".xlsx", ".parquet")
            frame = results.beside(book.inputs(book.numeric_columns() if tells_numbers_from_text else []), found)
            if output is not None:
                writer.write_table(frame, output)
        if output is None:
            terminal.show(frame)
        for notice in book.notices:
            terminal.note(notice)
        if len(failed := found["reason"].is_not_null().arg_true()):
            first = f"line {book.table.lines[failed[0]]}: {found['reason'][failed[0]]}"
            terminal.say(f"{len(failed)} of {len(found)} rows failed; the first is {first}")
            raise typer.Exit(1)

    return command


app.command("price", help="Add price, implied_vol, error and status to each trade.")(_tabulate(with_greeks=False))
app.command("greeks", help="Add price, status and every Greek to each trade.")(_tabulate(with_greeks=True))


@app.command()
def batch(
    model: options.ModelFile,
    trades: options.TradesFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder. The same command resumes it.")],
    scenarios: Annotated[Path | None, typer.Option(help="A table with a row for each scenario.")] = None,
    fixings: options.Fixings = None,
    greeks: Annotated[bool, typer.Option("--greeks", help="Add every Greek.")] = False,
    totals_only: Annotated[bool, typer.Option("--totals-only", help="Write no rows.")] = False,
    scheduler: Annotated[str | None, typer.Option(help="A dask.distributed scheduler's address.")] = None,
    method: options.Method = "auto",
    tolerance: options.Tolerance = None,
    part_rows: Annotated[int, typer.Option(help="About how many trades go into one part.")] = 500_000,
    paths: options.Paths = _PATHS,
    steps: options.Steps = _STEPS,
    seed: options.Seed = 0,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    no_cache: options.NoCache = False,
) -> None:
    """Value a large book under many scenarios, into a folder of Parquet parts."""
    with terminal.exit_codes(), terminal.progress("batch") as tell:
        cache.enable(no_cache)
        result = jaxpricer.run_batch(
            jaxpricer.load_model(model),
            trades,
            output,
            scenarios=scenarios,
            fixings=fixings,
            method=_method(method, paths, steps, seed),
            tolerance=tolerance,
            greeks=greeks,
            totals_only=totals_only,
            scheduler=scheduler,
            part_rows=part_rows,
            progress=tell,
            notify=terminal.note,
            decimal=decimal,
            date_order=date_order,
            encoding=encoding,
            sheet=sheet,
        )
    terminal.show(result.totals)
    if result.failed:
        terminal.say(f"{result.failed} of {result.rows} rows failed, and are left out of the totals")
        raise typer.Exit(1)


for command in (assets.join, assets.simulate, assets.exposure):
    app.command()(command)


@app.command()
def example(
    name: Annotated[str, typer.Argument(help=f"One of {', '.join(EXAMPLES)}.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
) -> None:
    """Write a bundled example's files, to edit."""
    from jaxpricer.runtime import write_text

    with terminal.exit_codes():
        texts = {folder / file: source.read_text("utf-8") for file, source in sorted(example_files(name).items())}
        for path, text in texts.items():
            if path.is_dir() or (path.exists() and path.read_text("utf-8", "replace") != text):
                raise InputError(f"{path}: is there already, and differs; choose another folder")
        for path, text in texts.items():
            write_text(path, text)
            print(terminal.plain(path))


def build() -> typer.Typer:
    """With the commands that other packages add through the `jaxpricer.commands` entry points."""
    for entry in metadata.entry_points(group="jaxpricer.commands"):
        if entry.name not in {command.name for command in app.registered_commands}:
            app.command(entry.name)(entry.load())
    return app


def main() -> None:
    # Importing and tracing make many objects and little garbage, so fewer collections save seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    os.environ.setdefault("JAXPRICER_COMPILE", "quick")  # a command seldom runs a kernel often enough to repay more
    terminal.announce_waits()
    build()(prog_name="jaxpricer")
