"""What `jaxpricer calibrate --by` takes, and how it ends."""

from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import typer

from calibration.command import flags
from jaxpricer.cli import terminal
from jaxpricer.core import InputError

if TYPE_CHECKING:
    import polars as pl

_OF_ONE_SURFACE = (
    "risk",
    "jacobian",
    "prior",
    "curves",
    "domestic_rates",
    "foreign_rates",
    "smoothness",
    "mixing",
    "paths",
)


def check_options(context: typer.Context, by: str | None) -> None:
    if by is None:
        for name in ("chain", "scheduler"):
            if flags.is_given(context, name):
                raise InputError(f"--{name} is for many surfaces; give --by COLUMN")
        return
    if context.params["fit"] != "constant":
        raise InputError("--by writes the same parameters for every surface, so the fit must be constant")
    for name in _OF_ONE_SURFACE:
        if flags.is_given(context, name):
            raise InputError(f"--{name.replace('_', '-')} is for one surface, and cannot go with --by")


def finish(fits: "pl.DataFrame", folder: Path) -> NoReturn:
    failed = fits.filter(fits["status"] != "ok")
    terminal.say(f"{len(fits) - len(failed):,} of {len(fits):,} surfaces converged. Wrote {folder}")
    if len(failed):
        terminal.say(f"the first that did not is {failed[0, 0]}: {failed['reason'][0]}")
    raise typer.Exit(1 if len(failed) else 0)
