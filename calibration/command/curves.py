"""`jaxpricer curves`."""

from pathlib import Path
from typing import Annotated

import typer

import calibration
import jaxpricer as jp
from calibration.command import flags
from jaxpricer.cli import options, terminal
from jaxpricer.core import InputError


def curves(
    model: options.ModelFile,
    quotes: Annotated[Path, typer.Argument(metavar="QUOTES", help="Par rates, FX forwards or inflation swap rates.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The model file to write.")],
    pip: flags.Pip = None,
    underlying: flags.Underlying = None,
    collateral: flags.Collateral = None,
    column: flags.Columns = None,
    rate_unit: flags.RateUnit = None,
    rate_index: flags.RateIndex = None,
    keep_first: flags.KeepFirst = False,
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
        built = calibration.build_curves(
            jp.load_model(model),
            quotes,
            pip=pip,
            underlying=underlying,
            collateral=collateral,
            columns=flags.columns_for(column, "", "curves"),
            rate_unit=rate_unit,
            rate_index=rate_index,
            keep_first=keep_first,
            **reading,
        )
        if built.yoy_swap_rates:
            raise InputError(f"{quotes}: year-on-year swaps give a curve only with a fit; use calibrate --curves")
        jp.save_model(built.model, output)
    for notice in built.notices:
        terminal.note(notice)
    terminal.say(f"Wrote {output}")
