"""Each quote's expiry, checked against every other column that could give it."""

import numpy as np

from calibration.files.rows import Rows
from calibration.files.vocabulary import COLUMNS, YEARS
from jaxpricer.core import InputError, unknown
from jaxpricer.files.tables import header_key

# Two columns agree within a long weekend, and the few percent by which day counts differ.
_SLACK_YEARS = 4.5 / 365
_SLACK_SHARE = 0.03


def read_expiries(rows: Rows, otherwise: int | None = None) -> np.ndarray:
    """In years. Expired rows are dropped. `otherwise` is the column to take if no header names one."""
    table = rows.table
    column = expiry_column(rows, otherwise)
    expiry = rows.times(column)
    rows.require(np.isfinite(expiry), column, "years, a tenor or a date")
    if rows.options.expiry_column is None:
        for other, key in enumerate(table.keys):
            if other != column and (key in COLUMNS["expiry"] or other == otherwise):
                _check_agreement(rows, column, expiry, other)
    _check_quote_date(rows)
    rows.drop(expiry <= 0, "it has expired")
    return expiry


def expiry_column(rows: Rows, otherwise: int | None) -> int:
    table = rows.table
    if (name := rows.options.expiry_column) is not None:
        column = table.header.index(name) if name in table.header else table.find([header_key(name)])
        if column is None:
            raise table.error(str(unknown("expiry column", name, table.header)))
        return column
    # Beside dates that cannot be used, a column of years serves.
    if rows.model.valuation_date is None and (years := table.find(YEARS)) is not None:
        return years
    return otherwise if otherwise is not None and not rows.has("expiry") else rows.required_column("expiry")


def _check_agreement(rows: Rows, column: int, expiry: np.ndarray, other: int) -> None:
    try:
        others = rows.table.times(other, rows.model.valuation_date).values
    except InputError:  # dates that cannot be placed prove nothing
        return
    disagrees = abs(others - expiry) > _SLACK_YEARS + _SLACK_SHARE * abs(expiry)
    if disagrees.any():
        row = int(disagrees.argmax())
        first, second = rows.table.frame.columns[column], rows.table.frame.columns[other]
        raise rows.table.error(
            f"{first!r} gives {expiry[row]:.4g} years, but {second!r} gives {others[row]:.4g}; check the model's "
            f"valuation_date, or choose with --expiry-column {first!r} or --expiry-column {second!r}",
            row,
        )


def _check_quote_date(rows: Rows) -> None:
    column = rows.column("quote_date")
    today = rows.model.valuation_date
    if column is None or today is None:
        return
    try:
        is_other_day = abs(rows.table.times(column, today).values) > 0
    except InputError:
        return
    if is_other_day.all():
        quoted_on = rows.table.text(column)[0][:30]
        rows.note(f"the quotes are dated {quoted_on!r}, but dates are counted from the model's valuation_date, {today}")
    else:
        rows.drop(is_other_day, f"it is dated other than the valuation date, {today}")
