"""A table of netting sets: a row for each, or several where its hazard rates change."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import fields_of
from jaxpricer.core.notices import notify
from jaxpricer.core.piecewise import Piecewise
from jaxpricer.core.types import FilePath
from jaxpricer.counterparty.netting import NettingSet
from jaxpricer.counterparty.portfolio import NETTING_KEYS
from jaxpricer.files.tables import Reading, Table, header_key, read_table
from jaxpricer.models import Model

_SYNONYMS = {
    "hazard": ("hazard", "hazardrate"),
    "recovery": ("recovery", "recoveryrate"),
    "own_hazard": ("ownhazard", "ownhazardrate"),
    "own_recovery": ("ownrecovery", "ownrecoveryrate"),
    "threshold": ("threshold",),
    "margin_period": ("marginperiod", "mpor", "marginperiodofrisk"),
    "until": ("until", "time", "tenor", "date"),
}
_TIMES = ("margin_period", "until")


def load_netting_sets(
    path: FilePath, model: Model, reading: Reading, defaults: Mapping[str, float]
) -> dict[str, NettingSet]:
    """The `defaults` fill the cells that are empty."""
    table = read_table(path, _header_score, dataclasses.replace(reading, sheet=None)).require_whole_rows()
    of_names = table.require("netting_set", NETTING_KEYS)
    columns = {name: column for name, keys in _SYNONYMS.items() if (column := table.find(keys)) is not None}
    if not columns:
        raise table.error(f"it gives no terms of a netting set, which are {', '.join(_SYNONYMS)}")
    if unread := [
        name for column, name in enumerate(table.header) if name and column not in (of_names, *columns.values())
    ]:
        notify(f"{path}: the columns {', '.join(map(repr, unread))} are not read; the terms are {', '.join(_SYNONYMS)}")
    values = {}
    for name, column in columns.items():
        parsed = (
            table.times(column, model.valuation_date)
            if name in _TIMES
            else table.in_header_unit(column, table.numbers(column))
        )
        values[name] = table.strictly(column, parsed)
    labels = table.text(of_names).str.strip_chars().to_numpy()
    sets = {}
    for label in dict.fromkeys(labels.tolist()):
        rows = np.flatnonzero(labels == label)
        try:
            sets[label] = NettingSet(**{**defaults, **_terms({name: own[rows] for name, own in values.items()})})  # type: ignore[arg-type]
        except InputError as error:
            raise _at(table, rows[0], columns, error) from None
    return sets


def _at(table: Table, row: int, columns: Mapping[str, int], error: InputError) -> InputError:
    return table.error(str(error), row, columns.get(str(error).split()[0].split("[")[0]))


def _header_score(row: list[str]) -> int:
    return sum(header_key(cell) in NETTING_KEYS for cell in row)


def _terms(values: dict[str, np.ndarray]) -> dict[str, float | Piecewise]:
    """A hazard rate holds up to its row's time, and the last one from then on."""
    terms: dict[str, float | Piecewise] = {}
    for field in fields_of(NettingSet):
        own = values.get(field.name, np.zeros(0))
        is_given = ~np.isnan(own)
        if len(distinct := np.unique(own[is_given])) == 1:
            terms[field.name] = float(distinct[0])
        elif len(distinct) and field.piecewise and "until" in values:
            until = values["until"][is_given]
            order = np.argsort(until)
            terms[field.name] = Piecewise(until=until[order][:-1], values=own[is_given][order])
            if len(np.unique(until)) < len(until):
                raise InputError("until has one time twice for this netting set")
        elif len(distinct):
            remedy = "add a column 'until'" if field.piecewise else "give it once"
            raise InputError(f"{field.name} has several values for this netting set; {remedy}")
    return terms
