"""Each quote's expiry, checked against every other column that could give it."""

import itertools

import numpy as np

from calibration.files.rows import Rows
from calibration.files.vocabulary import COLUMNS, YEARS
from jaxpricer.core import InputError, unknown
from jaxpricer.files.tables import header_key
from jaxpricer.market import dates

# Two columns agree within a long weekend, and the few percent by which day counts differ.
_SLACK_YEARS = 4.5 / 365
_SLACK_SHARE = 0.03
_SPOT_LAG = 7 / 365  # by which a tenor may begin after today, and its end be rolled


def read_expiries(rows: Rows, otherwise: int | None = None) -> np.ndarray:
    """In years. Expired rows are dropped. `otherwise` is the column to take if no header names one."""
    _, expiry = read_times(rows, otherwise, remedy="--expiry-column '{}'")
    rows.drop(expiry <= 0, "it has expired")
    return expiry


def read_times(rows: Rows, otherwise: int | None, remedy: str) -> tuple[int, np.ndarray]:
    """The column of expiries, and their years. `remedy` is the option that chooses a column."""
    column = expiry_column(rows, otherwise)
    expiry = rows.times(column)
    rows.mark_read(column, "expiry")
    rows.require(np.isfinite(expiry), column, "years, a tenor or a date")
    if rows.options.expiry_column is None:
        for other in _candidates(rows, otherwise):
            if other != column:
                _check_agreement(rows, column, expiry, other, remedy)
    names_one_day = [other for other, key in enumerate(rows.table.keys) if key == "date" and other != column]
    check_quote_date(rows, next((other for other in names_one_day if len(_cells(rows, other)) == 1), None))
    return column, expiry


def _candidates(rows: Rows, otherwise: int | None) -> list[int]:
    return [column for column, key in enumerate(rows.table.keys) if key in COLUMNS["expiry"] or column == otherwise]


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
    column = otherwise if otherwise is not None and not rows.has("expiry") else rows.required_column("expiry")
    if not _holds_tenors(rows, column):
        return column
    # A date is exact, where the tenor beside it is only its name.
    dated = [other for other in _candidates(rows, otherwise) if _holds_dates(rows, other)]
    if dated and rows.model.valuation_date is None:
        notice = f"{table.frame.columns[dated[0]]!r} needs the model's valuation_date, so the tenors are read instead"
        rows.account.notices += [notice] * (notice not in rows.account.notices)
    return dated[0] if dated and rows.model.valuation_date is not None else column


def _cells(rows: Rows, column: int) -> set[str]:
    return set(itertools.compress(rows.table.text(column), rows.kept))


def _holds_tenors(rows: Rows, column: int) -> bool:
    return all(dates.parse_tenor(cell) is not None for cell in _cells(rows, column))


def _holds_dates(rows: Rows, column: int) -> bool:
    """Of more than one day, as the day of the quotes is not."""
    cells = _cells(rows, column)
    is_one_day = len(cells) == 1 and rows.kept.sum() > 1 and rows.table.keys[column] not in COLUMNS["expiry"]
    return not is_one_day and all(dates.parse_date(cell, "dmy") or dates.parse_date(cell, "mdy") for cell in cells)


def _check_agreement(rows: Rows, column: int, expiry: np.ndarray, other: int, remedy: str) -> None:
    if rows.table.keys[other] == "date" and len(_cells(rows, other)) == 1:  # the day of the quotes
        return
    try:
        others = rows.table.times(other, rows.model.valuation_date).values
    except InputError:  # dates that cannot be placed prove nothing
        return
    slack = _SLACK_YEARS + _SLACK_SHARE * abs(expiry) + _SPOT_LAG * _holds_tenors(rows, other)
    disagrees = rows.kept & (abs(others - expiry) > slack)
    if disagrees.any():
        row = int(disagrees.argmax())
        first, second = rows.table.frame.columns[column], rows.table.frame.columns[other]
        raise rows.table.error(
            f"{first!r} gives {expiry[row]:.4g} years, but {second!r} gives {others[row]:.4g}; check the model's "
            f"valuation_date, or choose with {remedy.format(first)} or {remedy.format(second)}",
            row,
        )


def check_quote_date(rows: Rows, otherwise: int | None) -> None:
    """`otherwise` is the column to take if no header names the quotes' day."""
    column = rows.column("quote_date") if rows.has("quote_date") else otherwise
    today = rows.model.valuation_date
    if column is None or today is None:
        return
    try:
        is_other_day = abs(rows.table.times(column, today).values) > 0
    except InputError:
        return
    rows.mark_read(column, "quote_date")
    if is_other_day.all():
        quoted_on = rows.table.text(column)[0][:30]
        rows.note(f"the quotes are dated {quoted_on!r}, but dates are counted from the model's valuation_date, {today}")
    else:
        rows.drop(is_other_day, f"it is dated other than the valuation date, {today}")
