"""The options that the commands share, and the reading of those that hold more than one value."""

from typing import Annotated

import typer
from typer.models import OptionInfo

from jaxpricer.core import InputError

RATES = "Interest rates"
PARAMETERS = "Parameters"
LEVERAGE = "Leverage"
QUOTES = "Quotes"
FILTERS = "Cleaning"
DAILY = "Other days and many surfaces"
FX = "FX conventions"
_OTHER_FILES = ("curves", "domestic", "foreign")


def option(text: str, panel: str, *names: str) -> OptionInfo:
    return typer.Option(*names, help=text, rich_help_panel=panel)


Pip = Annotated[float | None, option("The size of a forward point, as in 0.0001.", FX)]
Collateral = Annotated[str | None, option("domestic, foreign or a currency. Default: domestic.", FX)]
Underlying = Annotated[str | None, option("The currency, pair, index or series to read.", QUOTES)]
Columns = Annotated[
    list[str] | None,
    option("What a column holds, as in vol=IV or ois_rate=Bid,Ask; or expiry=6M for all rows.", QUOTES),
]
RateUnit = Annotated[str | None, option("Of rates and their strikes: percent, decimal or bp.", QUOTES)]
RateIndex = Annotated[list[str] | None, option("Which of a market file's indices, as in SOFR.", QUOTES)]
KeepFirst = Annotated[bool, option("Keep the first of two quotes of the same thing.", QUOTES, "--keep-first")]


def is_given(context: typer.Context, name: str) -> bool:
    source = context.get_parameter_source(name)
    return source is not None and source.name != "DEFAULT"


def columns_for(given: list[str] | None, *files: str) -> dict[str, str]:
    """Those of `--column` that have one of these prefixes, as in `curves:ois_rate=Mid`. An empty one is for none."""
    found = {}
    for text in given or ():
        name, sign, header = text.partition("=")
        file, _, meaning = name.rpartition(":")
        if not sign or file not in ("", *_OTHER_FILES):
            raise InputError(f"--column is {text!r}, but must be as in vol=IV, or for another file curves:ois_rate=Mid")
        if file in files:
            found[meaning.strip()] = header
    return found


def names(given: list[str] | None) -> list[str]:
    return [name.strip() for text in given or () for name in text.split(",")]


def bound(text: str) -> tuple[str, tuple[float, float]]:
    name, _, limits = text.partition("=")
    try:
        return name.strip(), limits_of(limits, "", "")
    except InputError:
        raise InputError(f"--bound is {text!r}, but must be as in volatility.kappa=0.5:5") from None


def limits_of(text: str, option: str, example: str) -> tuple[float, float]:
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


def any_limits(text: str | None, option: str, example: str) -> tuple[float, float] | None:
    return None if text is None else limits_of(text, option, example)
