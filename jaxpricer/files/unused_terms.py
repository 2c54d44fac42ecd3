"""Cells that give a term which their row's type does not have, such as a barrier on a TARF."""

from collections.abc import Iterable

import numpy as np

from jaxpricer.core.fields import fields_of
from jaxpricer.files.tables import Table, header_key
from jaxpricer.products import Product

# Desks use these for terms that go by other names here, or that no type has.
_LIKE_TERMS = ("dates", "barrier", "knockin", "knockout", "leverage", "multiplier", "participation")
_NOTHING = r"(?i)^([\s0.,%-]*|nan|n/?a)$"


def unused_terms(table: Table, read_by_type: Iterable[tuple[np.ndarray, set[int | None]]]) -> dict[str, np.ndarray]:
    """The rows, by the column's header. Each type comes as a mask of its rows, and the columns that it reads."""
    terms = {
        header_key(field.name)
        for kind in set(Product.by_trade_type.values())
        for field in fields_of(kind)
        if field.allowed is not None
    }
    columns = [column for column, key in enumerate(table.keys) if key in terms or key in _LIKE_TERMS]
    found: dict[str, np.ndarray] = {}
    for is_member, read in read_by_type:
        for column in columns:
            if column in read:
                continue
            rows = np.flatnonzero(is_member)
            rows = rows[~table.text(column)[rows].str.contains(_NOTHING).to_numpy()]
            if len(rows):
                header = table.header[column]
                found[header] = np.union1d(found.get(header, rows), rows)
    return found


def unused_notice(header: str, where: str) -> str:
    return f"the column {header!r} is not used on {where}, whose type has no such term"
