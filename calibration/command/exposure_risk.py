"""`jaxpricer exposure-risk`."""

from pathlib import Path
from typing import Annotated

import typer

import calibration
import jaxpricer as jp
from jaxpricer.cli import options, terminal
from jaxpricer.cli.assets import named_paths


def exposure_risk(
    model: options.ModelFile,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="That of `jaxpricer exposure --sensitivities`.")],
    fits: Annotated[
        list[str],
        typer.Argument(metavar="NAME=FOLDER...", help="Each index or currency, and its `calibrate --jacobian`."),
    ],
) -> None:
    """Carry the sensitivities of a CVA and a DVA through the fits to every quote, into DIR/quote_risk.csv."""
    with terminal.exit_codes():
        from calibration.daily.exposure_risk import read_results
        from jaxpricer.files.tables import write_table

        slopes = read_results(folder / "sensitivities.csv", ["parameter"], "run the exposure with --sensitivities")
        risk = calibration.exposure_risk(jp.load_model(model), slopes, named_paths(fits, "NAME=FOLDER, as in US=fit"))
        write_table(risk, folder / "quote_risk.csv")
    terminal.say(f"Wrote {folder / 'quote_risk.csv'}")
