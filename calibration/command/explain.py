"""`jaxpricer explain`."""

from pathlib import Path
from typing import Annotated

import typer

import calibration
import jaxpricer as jp
from jaxpricer.cli import cache, options, terminal


def explain(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="The earlier day's model file, or its fit's folder.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="The later day's.")],
    trades: options.TradesFile,
    method: options.Method = "auto",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write a .csv, .tsv, .xlsx or .parquet file.")
    ] = None,
    fixings: options.Fixings = None,
    decimal: options.Decimal = None,
    date_order: options.DateOrder = None,
    encoding: options.Encoding = None,
    sheet: options.Sheet = None,
    no_cache: options.NoCache = False,
) -> None:
    """Split each trade's change between two models into time, spot, curves, volatility and the rest."""
    with terminal.exit_codes(), terminal.progress("explaining") as tell:
        from calibration.daily.prediction import RISK_FILES, with_prediction
        from jaxpricer.files.tables import Reading, read_table, writer
        from jaxpricer.files.trade_columns import header_score, names_of_trades
        from jaxpricer.files.trades import only_trades

        cache.enable(no_cache)
        paths = [path / "model.toml" if path.is_dir() else path for path in (old, new)]
        if output is not None:
            writer.check_destination(output, inputs=[*paths, trades, *filter(None, [fixings])])
        before, after = map(jp.load_model, paths)
        reading = {"decimal": decimal, "date_order": date_order, "encoding": encoding, "sheet": sheet}
        frame = calibration.explain(before, after, trades, method, fixings=fixings, progress=tell, **reading)
        reasons = frame["reason"]
        table = only_trades(read_table(trades, header_score, Reading(**reading)))
        notices: list[str] = []
        if all((folder / RISK_FILES[0]).exists() for folder in (old, new) if folder.is_dir()):
            if old.is_dir() and new.is_dir():
                frame, notices = with_prediction(frame, names_of_trades(table), (old, new), (before, after))
        else:
            notices.append("to see what the risk to the quotes predicted, fit both days with --risk TRADES")
        if before.valuation_date is None:
            notices.append("the models have no valuation_date, so no time passes between them")
        if output is not None:
            writer.write_table(frame, output)
    if output is None:
        terminal.show(frame)
    for notice in notices:
        terminal.note(notice)
    if len(failed := reasons.is_not_null().arg_true()):
        first = f"line {table.lines[failed[0]]}: {reasons[failed[0]]}"
        terminal.say(f"{len(failed)} of {len(frame)} rows failed; the first is {first}")
        raise typer.Exit(1)
