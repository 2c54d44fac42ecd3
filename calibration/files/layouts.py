"""The layouts in which quotes come. Each is brought to an FX table, or to a long table with a row for each quote."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from calibration.files import headers, ore, pairs, rate_layouts, reshaping, symbols
from calibration.files.fx_table import is_fx_table
from calibration.files.options import QuoteOptions
from calibration.files.vocabulary import COLUMNS, QUOTE_COLUMNS, delta_of, fx_label, header_score, is_grid_header
from jaxpricer import Model
from jaxpricer.core import FilePath, InputError
from jaxpricer.files.tables import Reading, Table, header_key, read_file

_RATE_VOLS = ("normal_vol", "shifted_vol")
_PARTS_OF_A_QUOTE = {
    "expiry": ("expiry",),
    "strike, moneyness or delta": ("strike", "moneyness", "delta"),
    "volatility, price, or bid and ask": QUOTE_COLUMNS,
}
_REMEDIES = (
    "--column expiry=HEADER, or one for every row, as in --column expiry=6M",
    "--column strike=HEADER",
    "--column vol=HEADER",
)
_VOCABULARY = headers.Vocabulary(
    COLUMNS,
    header_score,
    is_label=lambda name: fx_label(name) is not None or delta_of(name) is not None,
    rivals=(*QUOTE_COLUMNS, *_RATE_VOLS),
    upright=rate_layouts.with_labels_split,
)


class Layout(NamedTuple):
    description: str
    fits: Callable[[Table, QuoteOptions], bool]
    reshape: Callable[[Table, QuoteOptions], Table] = lambda table, _: table


def _missing_parts(table: Table, options: QuoteOptions) -> list[str]:
    keys = {*table.keys, *map(header_key, options.columns)}
    if options.expiry_column is not None:
        keys.add("expiry")
    if reshaping.sides_of(table):
        keys.add("price")
    return [part for part, meanings in _PARTS_OF_A_QUOTE.items() if all(keys.isdisjoint(COLUMNS[m]) for m in meanings)]


LAYOUTS = (
    Layout("an FX table (tenor, ATM, and such as 25D RR and 25D BF)", lambda table, _: is_fx_table(table)),
    Layout("a cube of swaptions (expiry, tenor and strike offsets)", rate_layouts.is_cube, rate_layouts.from_cube),
    Layout("a grid of caps (maturities against strikes)", rate_layouts.is_cap_grid, rate_layouts.from_cap_grid),
    Layout("a grid of swaptions (expiries against tenors)", rate_layouts.is_rate_grid, rate_layouts.from_rate_grid),
    Layout(
        "a row for each swaption or rate cap (expiry, tenor and normal_vol)",
        rate_layouts.has_rate_quotes,
        rate_layouts.with_rate_types,
    ),
    Layout(
        "a grid (expiries against strikes or deltas)",
        fits=lambda table, _: is_grid_header(table.header),
        reshape=lambda table, options: reshaping.from_grid(table, options.axis),
    ),
    Layout(
        "a chain with calls beside puts",
        fits=lambda table, options: bool(reshaping.sides_of(table)) and not _missing_parts(table, options),
        reshape=lambda table, _: reshaping.from_side_by_side(table),
    ),
    Layout(
        "a row for each quote (expiry, strike and vol or prices; or an exchange's symbol)",
        fits=lambda table, options: not _missing_parts(table, options),
    ),
)


def read_many_surfaces(path: FilePath, reading: Reading, columns: Mapping[str, str]) -> Table:
    """A table of any length, whose parts `read_layout` can take."""
    table = headers.read_quote_table(path, read_file(path), reading, _VOCABULARY, columns, most_rows=math.inf)
    return symbols.with_terms_from_symbols(table)


def read_layout(
    source: FilePath | Table, model: Model, reading: Reading, options: QuoteOptions
) -> tuple[Table, QuoteOptions]:
    """With the options as the file completes them."""
    if isinstance(source, Table):
        table = source
    else:
        data = read_file(source)
        if (market := ore.read_market(source, data, reading, model, options)) is not None:
            return ore.option_quotes(market)
        table = headers.read_quote_table(source, data, reading, _VOCABULARY, options.columns)
    constants = headers.constants_of(table, _VOCABULARY, options.columns)
    if not isinstance(source, Table):
        table = symbols.with_terms_from_symbols(table)
    if "expiry" in options.columns and "expiry" not in constants:
        options = dataclasses.replace(options, expiry_column=table.header[table.keys.index("expiry")])
    if is_fx_table(table) or "delta" in table.keys or is_grid_header(table.header):
        table, pair = pairs.of_one_pair(table, options)
        if pair is not None:
            pairs.check_wings(table, pair)
            options = pairs.with_market_conventions(options, pair, pair.spot_delta_until)
            table = table.with_notice(f"the pair is {pair}, whose market's conventions hold where no option gives them")
    for layout in LAYOUTS:
        if layout.fits(table, options):
            return headers.with_constants(layout.reshape(table, options), constants), options
    raise _unknown_layout(table, options)


def _unknown_layout(table: Table, options: QuoteOptions) -> InputError:
    missing = _missing_parts(table, options)
    remedies = [remedy for part, remedy in zip(_PARTS_OF_A_QUOTE, _REMEDIES, strict=True) if part in missing]
    looked_for = "; ".join(layout.description for layout in LAYOUTS)
    return table.error(
        f"unknown layout: no column for the {', nor for the '.join(missing)} among {table.header[:30]}; give "
        f"{'; and '.join(remedies)}. Looked for: {looked_for}; and ORE's key-value market file"
    )
