"""Tables of rate quotes that name a currency, a curve or an index on each row."""

import numpy as np

from calibration.files.rows import Rows

OF_ANOTHER_SERIES = "it is of another currency or index"
_OPTIONS = {
    "--underlying": ("currency", "ccy"),
    "--rate-index": ("index", "rateindex", "floatingindex", "curve", "curvename", "curveid"),
}


def of_other_series(rows: Rows, is_quoted: np.ndarray) -> np.ndarray:
    """Which of these rows the options set aside. Several series are never spliced without a word from the user."""
    table = rows.table
    wanted = {name.strip().upper() for name in (rows.options.underlying or "", *rows.options.rate_index)}
    is_chosen = is_quoted.copy()
    for option, keys in _OPTIONS.items():
        for column in (column for column, key in enumerate(table.keys) if key in keys):
            cells = table.text(column).str.strip_chars().str.to_uppercase().to_numpy()
            # A column of row numbers is often called "index".
            names = [name for name in dict.fromkeys(cells[is_chosen]) if name[:1].isalpha()]
            if len(names) < 2:
                continue
            if wanted.isdisjoint(names):
                raise table.error(
                    f"the quotes are of both {names[0][:30]!r} and {names[1][:30]!r}; choose with {option}, or take "
                    f"them all with --column 'ignore={table.frame.columns[column]}'",
                    int((is_chosen & (cells == names[1])).argmax()),
                    column,
                )
            rows.mark_read(column)
            is_chosen &= np.isin(cells, list(wanted))
    return is_quoted & ~is_chosen
