"""Options that commands share. Nothing here imports JAX."""

from pathlib import Path
from typing import Annotated

import typer

READING = "Reading files"

ModelFile = Annotated[Path, typer.Argument(metavar="MODEL", help="A model file, in TOML.", show_default=False)]
TradesFile = Annotated[Path, typer.Argument(metavar="TRADES", help="CSV, TSV, xlsx or Parquet.", show_default=False)]
Method = Annotated[str, typer.Option(help="auto, expansion, h1hw, contour, mc, freeze1 or freeze2.")]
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
