"""Options that commands share. Nothing here imports JAX."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from jaxpricer.core.errors import InputError

READING = "Reading files"

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file, in TOML.", show_default=False)]
TradesFile = Annotated[Path, typer.Argument(metavar="TRADES", help="CSV, TSV, xlsx or Parquet.", show_default=False)]
Fixings = Annotated[Path | None, typer.Option(help="For seasoned trades: a table of date or time, and fixing.")]
Method = Annotated[str, typer.Option(help="auto, expansion, h1hw, contour, grid, mc, freeze1 or freeze2.")]
Tolerance = Annotated[
    float | None,
    typer.Option(
        help="Relative to the larger of forward and strike. Default: 1e-8, or 2e-6 for Heston with correlated rates."
    ),
]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark: . or ,", rich_help_panel=READING)]
DateOrder = Annotated[str | None, typer.Option(help="dmy or mdy.", rich_help_panel=READING)]
Encoding = Annotated[str | None, typer.Option(help="Such as cp1250 or shift_jis.", rich_help_panel=READING)]
Sheet = Annotated[str | None, typer.Option(help="The workbook's sheet.", rich_help_panel=READING)]
NoCache = Annotated[
    bool, typer.Option("--no-cache", envvar="JAXPRICER_NO_CACHE", help="Neither read nor write the compilation cache.")
]
Paths = Annotated[int, typer.Option(rich_help_panel="Simulation", help="How many paths.")]
Steps = Annotated[int, typer.Option(rich_help_panel="Simulation", help="The least number of steps in a year.")]
Seed = Annotated[int, typer.Option(rich_help_panel="Simulation", help="The same seed gives the same paths.")]


def check_folder(folder: Path, written: Iterable[str], inputs: Iterable[Path | None]) -> None:
    """Before any work: that the files of these names can go there, and replace no input."""
    if any(parent.exists() and not parent.is_dir() for parent in (folder, *folder.parents)):
        raise InputError(f"{folder}: is not a folder")
    targets = {(folder / name).resolve() for name in written}
    for path in inputs:
        if path is not None and path.resolve() in targets:
            raise InputError(f"{path}: would be overwritten by the result; choose another folder with -o")
