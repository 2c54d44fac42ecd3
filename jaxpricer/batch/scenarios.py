"""Scenario tables: a row for each scenario, and a column for each number that it sets, shifts or multiplies."""

from typing import NamedTuple, Self

import numpy as np

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.named import Named
from jaxpricer.core.node import with_fields
from jaxpricer.core.types import FilePath
from jaxpricer.files.tables import Reading, Table, header_key, read_table
from jaxpricer.models import Model, resolve_names
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.models.names import parameters, with_parameters

MAX_SCENARIOS = 1_000_000
_LABELS = ("scenario", "name", "scenarioid", "scenarioname", "id", "label")
_CURVES = ("domestic", "foreign")
_ACTIONS = ("set", "factor", "shift")
"""In the order in which they apply."""


class Change(NamedTuple):
    action: str
    name: str


class Scenarios(NamedTuple):
    model: Model
    labels: list[str]
    changes: list[Change]
    values: np.ndarray
    """With a row for each scenario and a column for each change. NaN leaves a number as it is."""

    @classmethod
    def base(cls, model: Model) -> Self:
        return cls(model, ["base"], [], np.zeros((1, 0)))

    def between(self, first: int, last: int) -> Self:
        return self._replace(labels=self.labels[first:last], values=self.values[first:last])

    def model_in(self, scenario: int) -> Model:
        """Raises `InputError` if the scenario leaves no valid model."""
        numbers = parameters(self.model)
        curve_shifts = {}
        for (action, name), value in zip(self.changes, self.values[scenario], strict=True):
            if np.isnan(value):
                continue
            if name not in numbers:
                curve_shifts[name] = value
            elif action == "set":
                numbers[name] = value
            elif action == "factor":
                numbers[name] = numbers[name] * value
            else:
                numbers[name] = numbers[name] + value
        model = with_parameters(self.model, numbers)
        if isinstance(model, CrossAsset):
            shifted = {name: own.shifted(curve_shifts.get(f"rates.{name}", 0.0)) for name, own in model.rates.items()}
            return with_fields(model, rates=Named.of(shifted))
        return with_fields(model, **{side: getattr(model, side).shifted(shift) for side, shift in curve_shifts.items()})


def load_scenarios(path: FilePath, model: Model, reading: Reading) -> Scenarios:
    prefixes = {name.split(".")[0].lower() for name in parameters(model)} | {"correlation", *_LABELS}

    def header_score(row: list[str]) -> int:
        return sum(cell.strip().lower().replace(":", ".").split(".")[0] in prefixes for cell in row)

    table = read_table(path, header_score, reading).require_whole_rows()
    if not 0 < len(table) <= MAX_SCENARIOS:
        raise table.error(f"there are {len(table)} scenarios, but must be 1 to {MAX_SCENARIOS}")
    labels = _labels(table)
    columns: dict[Change, np.ndarray] = {}
    for column, header in enumerate(table.header):
        if header_key(header) in _LABELS or not header:
            continue
        try:
            model, change = _read_header(header, model)
        except InputError as error:
            raise table.error(str(error), column=column) from None
        if change in columns:
            raise table.error("the column is there twice", column=column)
        parsed = table.numbers(column)
        if change.action == "shift" and change.name.split(".")[-1] == "spot" and parsed.percent.any():
            raise table.error("a shift is added to spot; for a relative move, use spot:factor", column=column)
        columns[change] = table.strictly(column, parsed)
    changes = sorted(columns, key=lambda change: _ACTIONS.index(change.action))
    return Scenarios(model, labels, changes, np.reshape([columns[change] for change in changes], (-1, len(table))).T)


def _labels(table: Table) -> list[str]:
    column = table.find(_LABELS)
    if column is None:
        return [str(n) for n in range(len(table))]
    is_repeat = ~table.text(column).is_first_distinct()
    if is_repeat.any():
        raise table.error("two scenarios have this name", int(is_repeat.arg_true()[0]), column)
    return table.text(column).to_list()


def _read_header(header: str, model: Model) -> tuple[Model, Change]:
    """The model gains a correlation or a scale that it only implied."""
    name, _, action = (part.strip() for part in header.lower().partition(":"))
    action = action or "set"
    if action not in _ACTIONS:
        raise unknown("action", action, _ACTIONS)
    curves = list(_CURVES)
    if isinstance(model, CrossAsset):  # whose own names have capitals
        spellings = {own.lower(): own for own in (*model.rates, *model.brownian_motions)}
        known = {own.lower(): own for own in parameters(model)}
        name = known.get(name) or ".".join(spellings.get(part, part) for part in name.split("."))
        curves = [f"rates.{own}" for own in model.rates]
    if name not in curves:
        model, (name,) = resolve_names(model, [name])
    elif action != "shift":
        raise InputError(f"a whole curve can only be shifted, as in {name}:shift")
    return model, Change(action, name)
