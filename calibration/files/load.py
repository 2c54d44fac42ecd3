"""`load_quotes`: from a file to quotes, saying how it was read and what was dropped."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from calibration.files.fx_table import is_fx_table, read_fx_table
from calibration.files.layouts import read_layout
from calibration.files.options import QuoteOptions, Unstated, UnstatedFlag, UnstatedNumber, index_names
from calibration.files.products import read_products
from calibration.files.rate_layouts import has_rate_quotes
from calibration.files.rate_quotes import read_rate_quotes
from calibration.files.rows import Rows
from calibration.files.vanillas import read_vanillas
from calibration.quotes import Quotes, VanillaQuotes
from jaxpricer import Model, Rates
from jaxpricer.core import FilePath, InputError
from jaxpricer.files.tables import Reading, Table
from jaxpricer.market import DeltaConventions
from jaxpricer.models.cross_asset import require_one_index
from jaxpricer.verbs.pricer import as_model

_NOT_ADJUSTED = cast(bool, UnstatedFlag(False))
_FOR_EVER = UnstatedNumber(math.inf)


def load_quotes(
    path: FilePath | Table,
    model: Model | Rates,
    *,
    vol_unit: str | None = None,
    quoted: str | None = None,
    axis: str | None = None,
    moneyness: str | None = None,
    spread_weights: bool = False,
    delta: str = Unstated("spot"),
    premium_adjusted: bool = _NOT_ADJUSTED,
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
    spot_delta_until: float = _FOR_EVER,
    columns: Mapping[str, str] | None = None,
    rate_unit: str | None = None,
    price_unit: str | None = None,
    rate_index: str | Sequence[str] | None = None,
    keep_first: bool = False,
    types: str | None = None,
    first_caplet: bool | None = None,
    exercise: str = "european",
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
        delta: FX deltas are "spot" or "forward" ones. Where the pair is known, its market's convention replaces this
            default, and those of `premium_adjusted`, `butterfly` and `spot_delta_until`.
        premium_adjusted: Whether they are net of the premium.
        atm: "delta-neutral" or "forward".
        butterfly: "smile", or "market" for market strangles. Unless it is given, a header such as `25D MS` decides.
        yoy_swap_rates: Fair rates by maturity, as `with_curves` returns them, for a file that has none.
        forwards: "quotes" takes them from a `forward` column, put-call parity or swap rates; "model" keeps the model's.
        expiry_column: The header of the column to use, where several disagree.
        wing_delta: Such as 25, for risk reversals and butterflies whose header states none.
        underlying: The currency, the pair or the price index to read from a market file; a table's pair; or a
            chain's series.
        expiries: Keep only those from `(low, high)` years.
        moneyness_range: Keep only strikes from `(low, high)` times the forward.
        max_spread: Keep only quotes whose ask less bid is at most this, as a decimal volatility.
        side: Whose rates swaptions, rate caps or rate floors are on: "domestic", as by default, or "foreign".
        vol_type: Whether their volatilities are "normal" or "black", where the file leaves it open.
        shift: That of their Black volatilities, such as 0.02, unless a column gives it.
        spot_delta_until: The longest expiry, in years, that is quoted by spot delta. Later ones are by forward delta.
        columns: Headers by what their columns mean, as in `{"vol": "IV %"}`; or one value, as in `{"expiry": "6M"}`.
        rate_unit: "percent", "decimal" or "bp", for strikes that are rates, where the file leaves it open.
        price_unit: Whether premiums are in the strike's "currency", or in units of the "underlying".
        rate_index: The indices to read from a market file that has several in a currency, such as "SOFR".
        keep_first: Whether to keep the first of a market file's entries with the same key.
        types: "zc" or "yoy", to fit only the zero-coupon or the year-on-year options.
        first_caplet: Whether a rate cap's premium includes its first caplet. By default a table's does.
        exercise: "european"; or "american", which turns each price into the European of its constant volatility.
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
    require_one_index(model, "calibration")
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
        columns=columns or {},
        rate_unit=rate_unit,
        price_unit=price_unit,
        rate_index=index_names(rate_index),
        keep_first=keep_first,
        types=types,
        first_caplet=first_caplet,
        exercise=exercise,
    )
    table, options = read_layout(path, model, Reading(**reading), options)
    rows = Rows(table, model, options)
    is_on_rates = not is_fx_table(table) and has_rate_quotes(table, options)
    if exercise == "american" and not np.isin(rows.types, VanillaQuotes.types).all():
        raise table.error("--exercise american is for a chain's prices, with a type for each call and put")
    if types is not None and not np.char.startswith(rows.types, types).any():
        raise table.error(f"--types is {types}, but there are no such inflation caps or floors")
    if is_fx_table(rows.table):
        if side or vol_type:
            raise rows.table.error("this is an FX table, but --side and --vol-type are for swaptions and rate caps")
        found = read_fx_table(rows).sharing(yoy_swap_rates=yoy_swap_rates)
    elif is_on_rates:
        found = read_rate_quotes(rows)
    elif np.isin(rows.types, ["", *VanillaQuotes.types]).all():
        found = read_vanillas(rows).sharing(yoy_swap_rates=yoy_swap_rates)
    else:
        found = read_products(rows, yoy_swap_rates)
    has_conventions = model.conventions is not None and (model.conventions.fx or model.conventions.inflation)
    if has_conventions and not is_on_rates and not found.shared.get("on_dates"):
        rows.note("the expiries are taken as years, without the model's conventions")
    if (column := rows.column("pair")) is not None:
        rows.mark_read(column)
    rows.note_columns()
    return found.filtered().weighted().as_quotes()
