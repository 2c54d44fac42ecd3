"""`load_quotes`: from a file to quotes, saying how it was read and what was dropped."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from calibration.files.fx_table import is_fx_table, read_fx_table
from calibration.files.layouts import read_layout
from calibration.files.options import QuoteOptions, Unstated
from calibration.files.products import read_products
from calibration.files.rate_quotes import has_rate_quotes, read_rate_quotes
from calibration.files.rows import Rows
from calibration.files.vanillas import read_vanillas
from calibration.quotes import Quotes, VanillaQuotes
from jaxpricer import Model, Rates
from jaxpricer.core import FilePath, InputError
from jaxpricer.files.tables import Reading
from jaxpricer.market import DeltaConventions
from jaxpricer.verbs.pricer import as_model


def load_quotes(
    path: FilePath,
    model: Model | Rates,
    *,
    vol_unit: str | None = None,
    quoted: str | None = None,
    axis: str | None = None,
    moneyness: str | None = None,
    spread_weights: bool = False,
    delta: str = "spot",
    premium_adjusted: bool = False,
    atm: str = "delta-neutral",
    butterfly: str = Unstated("smile"),
    yoy_swap_rates: Mapping[float, float] | None = None,
    forwards: str = "quotes",
    expiry_column: str | None = None,
    wing_delta: float | None = None,
    underlying: str | None = None,
    expiries: tuple[float, float] | None = None,
    moneyness_range: tuple[float, float] | None = None,
    max_spread: float | None = None,
    side: str | None = None,
    vol_type: str | None = None,
    shift: float | None = None,
    spot_delta_until: float = math.inf,
    **reading: str | None,
) -> Quotes:
    """Read and clean the quotes of a CSV, TSV, xlsx, Parquet or ORE market file, in any layout of the manual.

    Args:
        path: The file.
        model: It gives the spot, the valuation date and the curves.
        vol_unit: "percent", "decimal" or "bp", where the file leaves it open.
        quoted: Whether plain bid, ask and mid columns hold a "vol" or a "price".
        axis: Whether the numbers along the smile are each a "strike", "moneyness" or "delta".
        moneyness: Whether that is the strike over the "forward" or over "spot".
        spread_weights: Whether to weigh each error by one over the square of its bid-ask spread in volatility.
        delta: FX deltas are "spot" or "forward" ones.
        premium_adjusted: Whether they are net of the premium.
        atm: "delta-neutral" or "forward".
        butterfly: "smile", or "market" for market strangles. Unless it is given, a header such as `25D MS` decides.
        yoy_swap_rates: Fair rates by maturity, as `with_curves` returns them, for a file that has none.
        forwards: "quotes" takes them from a `forward` column, put-call parity or swap rates; "model" keeps the model's.
        expiry_column: The header of the column to use, where several disagree.
        wing_delta: Such as 25, for risk reversals and butterflies whose header states none.
        underlying: The currency, the pair or the price index to read from a market file.
        expiries: Keep only those from `(low, high)` years.
        moneyness_range: Keep only strikes from `(low, high)` times the forward.
        max_spread: Keep only quotes whose ask less bid is at most this, as a decimal volatility.
        side: Whose rates swaptions, rate caps or rate floors are on: "domestic", as by default, or "foreign".
        vol_type: Whether their volatilities are "normal" or "black", where the file leaves it open.
        shift: That of their Black volatilities, such as 0.02, unless a column gives it.
        spot_delta_until: The longest expiry, in years, that is quoted by spot delta. Later ones are by forward delta.
        **reading: `decimal` ("." or ","), `date_order` ("dmy" or "mdy"), `encoding` and `sheet`.

    Returns:
        The quotes. Their `notices` say how the file was read, and `dropped` lists each line left out, with the reason.

    Raises:
        InputError: For what the file leaves open, naming the option that settles it.

    Examples:
        >>> import calibration
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> files = example_files("piterbarg")
        >>> len(calibration.load_quotes(files["quotes.csv"], jp.load_model(files["model.toml"]), expiries=(0, 10)))
        42
    """
    if not isinstance(model, Model | Rates):
        raise InputError("load_quotes takes a path and then a model, such as that from jaxpricer.load_model")
    model = as_model(model)
    options = QuoteOptions(
        vol_unit=vol_unit,
        quoted=quoted,
        axis=axis,
        moneyness=moneyness,
        spread_weights=spread_weights,
        conventions=DeltaConventions(
            delta=delta,
            premium_adjusted=premium_adjusted,
            atm=atm,
            butterfly=butterfly,
            spot_delta_until=spot_delta_until,
        ),
        forwards=forwards,
        expiry_column=expiry_column,
        wing_delta=wing_delta,
        underlying=underlying,
        expiries=expiries,
        moneyness_range=moneyness_range,
        max_spread=max_spread,
        side=side,
        vol_type=vol_type,
        shift=shift,
    )
    rows = Rows(read_layout(path, model, Reading(**reading), options), model, options)
    if is_fx_table(rows.table):
        if side or vol_type:
            raise rows.table.error("this is an FX table, but --side and --vol-type are for swaptions and rate caps")
        found = read_fx_table(rows).sharing(yoy_swap_rates=yoy_swap_rates)
    elif has_rate_quotes(rows.table, options):
        return read_rate_quotes(rows).filtered().weighted().as_quotes()
    elif np.isin(rows.types, ["", *VanillaQuotes.types]).all():
        found = read_vanillas(rows).sharing(yoy_swap_rates=yoy_swap_rates)
    else:
        found = read_products(rows, yoy_swap_rates)
    has_conventions = model.conventions is not None and (model.conventions.fx or model.conventions.inflation)
    if has_conventions and not found.shared.get("on_dates"):
        rows.note("the expiries are taken as years, without the model's conventions")
    return found.filtered().weighted().as_quotes()
