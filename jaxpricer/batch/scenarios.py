"""Scenario tables: a row for each scenario, and a column for each number that it sets, shifts or multiplies."""

import os
from typing import NamedTuple

import numpy as np

from jaxpricer.errors import InputError, unknown
from jaxpricer.files.reader import read_table
from jaxpricer.files.table import Reading, key
from jaxpricer.models import names
from jaxpricer.models.model import Model

MAX_SCENARIOS = 1_000_000
_LABELS = ("scenario", "name", "scenarioid", "scenarioname", "id", "label")
_CURVES = ("domestic", "foreign")
_ACTIONS = ("set", "factor", "shift")


class Scenarios(NamedTuple):
    model: Model
    labels: list[str]
    changes: list[tuple[str, str]]
    """Each column's action and name, in the order in which they apply."""
    values: np.ndarray
    """NaN leaves a number as it is."""

    @classmethod
    def base(cls, model: Model) -> "Scenarios":
        return cls(model, ["base"], [], np.zeros((1, 0)))

    def between(self, first: int, last: int) -> "Scenarios":
        return self._replace(labels=self.labels[first:last], values=self.values[first:last])

    def model_in(self, scenario: int) -> Model:
        """Raises `InputError` if the scenario leaves no valid model."""
        model, numbers = self.model, names.parameters(self.model)
        given = [(*change, v) for change, v in zip(self.changes, self.values[scenario], strict=True) if not np.isnan(v)]
        for action, name, value in given:
            if name not in _CURVES:
                numbers[name] = {"set": value, "factor": numbers[name] * value, "shift": numbers[name] + value}[action]
        model = names.with_parameters(model, numbers)
        return model._with(
            **{name: getattr(model, name)._shifted(value) for _, name, value in given if name in _CURVES}
        )


def load_scenarios(path: str | os.PathLike[str], model: Model, reading: Reading) -> Scenarios:
    heads = {name.split(".")[0] for name in names.parameters(model)} | {"correlation", *_LABELS}
    table = read_table(
        path, lambda row: sum(c.strip().lower().replace(":", ".").split(".")[0] in heads for c in row), reading
    )
    if not 0 < len(table) <= MAX_SCENARIOS:
        raise table.error(f"there are {len(table)} scenarios, but must be 1 to {MAX_SCENARIOS}")
    labels, label_column = [str(n) for n in range(len(table))], table.find(_LABELS)
    if label_column is not None:
        labels = table.text(label_column).to_list()
        if not (is_first := table.text(label_column).is_first_distinct()).all():
            raise table.error("two scenarios have this name", int((~is_first).arg_true()[0]), label_column)
    columns = {}
    for column, header in enumerate(table.header):
        if key(header) in _LABELS or not header:
            continue
        name, _, action = (part.strip() for part in header.lower().partition(":"))
        action = action or "set"
        try:
            if action not in _ACTIONS:
                raise unknown("action", action, _ACTIONS)
            if name in _CURVES and action != "shift":
                raise InputError(f"a whole curve can only be shifted, as in {name}:shift")
            if name not in _CURVES:
                model, (name,) = names.resolve(model, [name])
            if (action, name) in columns:
                raise InputError("the column is there twice")
        except InputError as error:
            raise table.error(str(error), column=column) from None
        parsed = table.numbers(column)
        if name == "spot" and action == "shift" and parsed.percent.any():
            raise table.error("a shift is added to spot; for a relative move, use spot:factor", column=column)
        columns[action, name] = table.strictly(column, parsed)
    changes = sorted(columns, key=lambda change: _ACTIONS.index(change[0]))
    return Scenarios(model, labels, changes, np.reshape([columns[change] for change in changes], (-1, len(table))).T)
