"""The layouts in which quotes come. Each is brought to an FX table, or to a long table with a row for each quote."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.files import key_value, key_value_rates, rate_quotes, reshaping, symbols
from calibration.files.fx_table import is_fx_table, with_sides_in_header
from calibration.files.options import QuoteOptions
from calibration.files.vocabulary import COLUMNS, QUOTE_COLUMNS, header_score, is_grid_header
from calibration.quotes import MAX_QUOTES
from jaxpricer import Model
from jaxpricer.core import FilePath, InputError
from jaxpricer.files.tables import Reading, Table, as_plain_text, read_file, read_table, without_margins

_PARTS_OF_A_QUOTE = {
    "expiry": ("expiry",),
    "strike, moneyness or delta": ("strike", "moneyness", "delta"),
    "volatility, price, or bid and ask": QUOTE_COLUMNS,
}


class Layout(NamedTuple):
    description: str
    fits: Callable[[Table, QuoteOptions], bool]
    reshape: Callable[[Table, QuoteOptions], Table]


def _missing_parts(table: Table, options: QuoteOptions) -> list[str]:
    keys = set(table.keys)
    if options.expiry_column is not None:
        keys.add("expiry")
    if reshaping.sides_of(table):
        keys.add("price")
    return [part for part, meanings in _PARTS_OF_A_QUOTE.items() if all(keys.isdisjoint(COLUMNS[m]) for m in meanings)]


LAYOUTS = (
    Layout(
        "an FX table (tenor, ATM, and such as 25D RR and 25D BF)",
        fits=lambda table, _: is_fx_table(table),
        reshape=lambda table, _: table,
    ),
    Layout("a grid of swaptions (expiries against tenors)", rate_quotes.is_rate_grid, rate_quotes.from_rate_grid),
    Layout(
        "a row for each swaption or rate cap (expiry, tenor and normal_vol)",
        fits=rate_quotes.has_rate_quotes,
        reshape=lambda table, _: table,
    ),
    Layout(
        "a grid (expiries against strikes or deltas)",
        fits=lambda table, _: is_grid_header([name.partition(" (")[0] for name in table.header]),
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
        reshape=lambda table, _: table,
    ),
)


def read_layout(path: FilePath, model: Model, reading: Reading, options: QuoteOptions) -> Table:
    data = read_file(path)
    text = as_plain_text(path, data, reading)
    if text is not None and key_value.is_key_value(text):
        entries = key_value.read_entries(str(path), text, model)
        if key_value_rates.wants_rates(entries, options, has_others=key_value.has_index_options(entries)):
            return key_value_rates.read_rate_options(str(path), entries, options)
        table = key_value.read_index_options(str(path), entries, model, options)
    else:
        table = _only_quotes(read_table(path, header_score, reading, data))
    for layout in LAYOUTS:
        if layout.fits(table, options):
            return layout.reshape(table, options)
    raise _unknown_layout(table, options)


def _only_quotes(table: Table) -> Table:
    """Without the rows that are none, and with the terms that symbols hold."""
    if len(table) > MAX_QUOTES:
        raise table.error(f"there are {len(table)} rows of quotes, but must be 1 to {MAX_QUOTES}")
    table = with_sides_in_header(table)
    has_symbol = np.any(symbols.holds_symbol(table).to_numpy(), 1)
    table = without_margins(table, is_data=has_symbol).require_whole_rows()
    if not len(table):
        raise table.error(f"there are no rows of quotes under the header {table.header[:20]}")
    return symbols.with_terms_from_symbols(table)


def _unknown_layout(table: Table, options: QuoteOptions) -> InputError:
    looked_for = "; ".join(layout.description for layout in LAYOUTS)
    return table.error(
        f"unknown layout: no column for the {', nor for the '.join(_missing_parts(table, options))} among "
        f"{table.header[:30]}. Looked for: {looked_for}; and ORE's key-value market file"
    )
