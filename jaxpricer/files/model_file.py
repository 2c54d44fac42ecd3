"""The model file, in TOML. docs/files.md describes it."""

from __future__ import annotations

import contextlib
import datetime
import json
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import Field, fields_of
from jaxpricer.core.named import Named
from jaxpricer.core.node import Node, SomeNode
from jaxpricer.core.notices import notify
from jaxpricer.core.piecewise import Piecewise
from jaxpricer.core.types import FilePath
from jaxpricer.files import series
from jaxpricer.files.tables import encoding
from jaxpricer.market.conventions import SwapConventions
from jaxpricer.market.dates import DAYS_IN_A_YEAR
from jaxpricer.models import Model
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.cross_asset import CrossAsset, Index
from jaxpricer.models.gaussian import GaussianRates
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.rates import Rates
from jaxpricer.models.volatility import Volatility
from jaxpricer.runtime import write_text

FORMAT = 1
_MAX_BYTES = 2**20

Document: TypeAlias = dict[str, object]


def load_model(path: FilePath) -> Model:
    """Read a model file.

    Args:
        path: A TOML file, in any usual encoding.

    Returns:
        A model of the class that the file names, which is `Hybrid` unless it has a `model` key; or
        `GaussianRates`, if it has neither a spot nor a volatility.

    Raises:
        InputError: For an unusable file, naming the line and the key.

    Examples:
        >>> import jaxpricer as jp
        >>> from jaxpricer.cli import example_files
        >>> jp.load_model(example_files("piterbarg")["model.toml"]).volatility
        Heston(v0=0.0075, kappa=0.1, theta=0.04, sigma=0.14, rho=-0.6)
    """
    return load_completed(path, lambda document: document)


def save_model(model: Model, path: FilePath) -> None:
    """Write a model file, atomically. Loading it gives the same bits.

    Args:
        model: One model.
        path: The file, which is replaced if it exists.

    Examples:
        >>> import tempfile
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jp.save_model(model, f"{folder}/model.toml")
        ...     jp.load_model(f"{folder}/model.toml") == model
        True
    """
    write_text(path, model_text(model))


# Reading.


class _ErrorAtKey(InputError):
    def __init__(self, key: str, message: object) -> None:
        super().__init__(str(message))
        self.key = key


def load_completed(path: FilePath, complete: Callable[[Document], Document]) -> Model:
    """As `load_model`, with the chance to fill in what the file leaves out."""
    text = encoding.decode(encoding.read_bytes(path, _MAX_BYTES), path).text
    try:
        return from_document(complete(_with_tables(tomllib.loads(text), Path(path).parent)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None
    except _ErrorAtKey as error:
        raise InputError(f"{path}{_locate(text, error.key)}: {error}") from None


def _with_tables(document: Document, folder: Path) -> Document:
    """Fixings and holidays may be in tables of their own, which are named from the model file's folder."""
    conventions = document.get("conventions")
    for index in indices.values() if isinstance(indices := document.get("indices"), dict) else ():
        if isinstance(index, dict):
            _with_tables({"valuation_date": document.get("valuation_date", "9999")} | index, folder)
    for name, part in conventions.items() if isinstance(conventions, dict) else ():
        for key in ("holidays", "fixings"):
            if isinstance(part, dict) and isinstance(file := part.get(key), str):
                try:
                    part[key] = (
                        series.read_holidays(folder / file) if key == "holidays" else _fixings(folder / file, document)
                    )
                except InputError as error:
                    raise _ErrorAtKey(f"conventions.{name}.{key}", error) from None
    return document


def _fixings(path: Path, document: Document) -> dict[str, float]:
    """A table that was saved later has months that were not yet published. The spot shows which was the latest."""
    fixings = series.read_monthly_fixings(path)
    this_month = str(document.get("valuation_date", "9999"))[:7]
    past = [month for month in fixings if month < this_month] or list(fixings)
    latest = max([month for month in past if fixings[month] == document.get("spot")] or past)
    if latest < max(fixings):
        notify(f"{path}: the fixings after {latest} are left out, as not yet published on the valuation date")
    return {month: value for month, value in fixings.items() if month <= latest}


def from_document(document: Mapping[str, object]) -> Model:
    fields = dict(document)
    version = fields.pop("format", FORMAT)
    if version != FORMAT or isinstance(version, bool):
        raise _ErrorAtKey("format", f"format is {version!r}, but this version of jaxpricer reads format {FORMAT}")
    has_rates_alone = "domestic" in fields and fields.keys().isdisjoint({"spot", "volatility", "jumps", "forwards"})
    kind = fields.pop("model", GaussianRates.kind if has_rates_alone else Hybrid.kind)
    if not isinstance(kind, str) or kind not in Model.kinds:
        raise _ErrorAtKey("model", unknown("model", kind, Model.kinds))
    if isinstance(date := fields.get("valuation_date"), str) and re.fullmatch(r"\d{4}-\d\d-\d\d", date):
        with contextlib.suppress(ValueError):  # the model then names it
            fields["valuation_date"] = datetime.date.fromisoformat(date)
    if kind == Hybrid.kind and isinstance(dividends := fields.get("dividends"), Mapping):
        fields["dividends"] = _dividends_in_years(dict(dividends), fields.get("valuation_date"))
    if issubclass(Model.kinds[kind], CrossAsset):
        fields |= _named_parts(fields)
    return _build(Model.kinds[kind], fields, "")


def _named_parts(fields: Document) -> Document:
    """A cross-asset model's rates, indices and conventions."""
    built: Document = {}
    for key, cls in ("rates", Rates), ("indices", Index), ("conventions", SwapConventions):
        if not isinstance(tables := fields.get(key), Mapping):
            continue
        parts = {}
        for name, table in tables.items():
            if isinstance(table, Mapping) and isinstance(dividends := table.get("dividends"), Mapping):
                try:
                    table = {**table, "dividends": _dividends_in_years(dict(dividends), fields.get("valuation_date"))}
                except _ErrorAtKey as error:
                    raise _ErrorAtKey(f"{key}.{name}.{error.key}", f"{key}.{name}.{error}") from None
            parts[name] = _build(cls, table, f"{key}.{name}")
        built[key] = parts
    return built


def _dividends_in_years(table: Document, today: object) -> Document | None:
    """From their dates, if they have those. None if all have been paid."""
    key = "dates" if "dates" in table else "times"
    given = table.get(key)
    if key == "times" and not (isinstance(given, list) and any(isinstance(day, datetime.date | str) for day in given)):
        return table
    place = f"dividends.{key}"
    if "dates" in table and "times" in table:
        raise _ErrorAtKey(place, "dividends has both dates and times; keep one")
    if type(today) is not datetime.date:
        raise _ErrorAtKey(place, f"{place} needs the model's valuation_date")
    try:
        days = [datetime.date.fromisoformat(str(day)) for day in table.pop(key)]  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        raise _ErrorAtKey(place, f"{place} is {given!r}, but must be a list of dates such as 2030-06-17") from None
    due = [n for n, day in enumerate(days) if day > today]
    if len(due) < len(days):
        notify(f"{len(days) - len(due)} of the dividends went ex on or before the valuation date, and are left out")
    for name, values in table.items():
        if isinstance(values, list) and len(values) != len(days):
            raise _ErrorAtKey(
                f"dividends.{name}", f"dividends.{name} must have one value for each of {len(days)} dates"
            )
    kept = {name: [each[n] for n in due] if isinstance(each, list) else each for name, each in table.items()}
    return kept | {"times": [(days[n] - today).days / DAYS_IN_A_YEAR for n in due]} if due else None


def _build(cls: type[SomeNode], table: object, path: str) -> SomeNode:
    if not isinstance(table, Mapping):
        raise _ErrorAtKey(path, f"{path} is {table!r}, but must be a table")
    prefix = f"{path}." if path else ""
    fields = {field.name: field for field in fields_of(cls)}
    values = {}
    for key, value in table.items():
        if key not in fields:
            known = [prefix + name for name in fields] if path else [*fields, "format", "model"]
            raise _ErrorAtKey(prefix + key, unknown("key", prefix + key, known))
        values[key] = _build_field(fields[key], value, prefix + key)
    for name, field in fields.items():
        if field.is_required and name not in values:
            raise _ErrorAtKey(path, f"{prefix}{name} is missing")
    try:
        return cls(**values)
    except InputError as error:  # its message starts with the field's name
        raise _ErrorAtKey(prefix + re.split(r"[ :,]", str(error))[0], f"{prefix}{error}") from None


def _build_field(field: Field, value: object, path: str) -> object:
    if value is None:
        return None
    if field.part_type is Volatility:
        return _build_volatility(value, path)
    if field.part_type is not None and not field.is_list:
        return _build(field.part_type, value, path)
    if field.part_type is not None and isinstance(value, list):
        return [_build(field.part_type, item, f"{path}.{n}") for n, item in enumerate(value)]
    if field.piecewise and isinstance(value, Mapping):
        return _build(Piecewise, value, path)
    if not field.is_static and not field.is_table and field.part_type is None:
        _check_one_model(value, path, field.is_list)
    return value


def _build_volatility(table: object, path: str) -> Volatility:
    if not isinstance(table, Mapping):
        raise _ErrorAtKey(path, f"{path} is {table!r}, but must be a table")
    fields = dict(table)
    kind = fields.pop("kind", None)
    key = f"{path}.kind"
    if kind is None:
        raise _ErrorAtKey(key, f"{key} is missing; it is one of {', '.join(Volatility.kinds)}")
    if not isinstance(kind, str) or kind not in Volatility.kinds:
        raise _ErrorAtKey(key, unknown(key, kind, Volatility.kinds))
    return _build(Volatility.kinds[kind], fields, path)


def _check_one_model(value: object, path: str, is_list: bool) -> None:
    """Constructors take arrays of models, but a file holds one."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            _check_one_model(item, f"{path}.{key}", is_list)
    elif isinstance(value, list) and (not is_list or any(isinstance(item, list | bool) for item in value)):
        raise _ErrorAtKey(path, f"{path} is {value!r}, but must be {'a list of numbers' if is_list else 'one number'}")


def _locate(text: str, path: str) -> str:
    """Where the key, or failing that the nearest table above it, is written."""
    wanted = path.split(".")
    table: list[str] = []
    deepest = 0
    place = ""
    for number, line in enumerate(text.split("\n"), 1):
        found = re.match(r"\s*(?P<brackets>\[*)\s*(?P<key>[\w.\"' ]+?)\s*[\]=]", line)
        if not found:
            continue
        keys = re.sub(r"[\"' ]", "", found["key"]).split(".")
        if found["brackets"]:
            table = keys
        else:
            keys = table + keys
        if keys == wanted[: len(keys)] and len(keys) > deepest:
            deepest = len(keys)
            place = f", line {number}, column {found.start('key') + 1}"
    return place


# Writing.


def model_text(model: Model) -> str:
    if not hasattr(model, "kind"):
        raise InputError(f"{type(model).__name__} has no kind, so a model file cannot name it")
    lines = [f"format = {FORMAT}"]
    if model.kind != Hybrid.kind:
        lines.append(f"model = {_literal(model.kind)}")
    tables = []
    for name, value in _entries(model).items():
        if not isinstance(value, Node):
            lines.append(f"{name} = {_literal(value)}")
        elif isinstance(value, Named):
            tables += [line for own, part in value.items() for line in ("", f"[{name}.{own}]", *_assignments(part))]
        elif assignments := _assignments(value):
            tables += ["", f"[{name}]", *assignments]
    text = "\n".join([*lines, *tables, ""])
    from_document(tomllib.loads(text))  # never write what cannot be read, such as a stack of models
    return text


def _entries(node: Node) -> Document:
    if isinstance(node, Correlation):
        return {".".join(pair): value for pair, value in node.as_dict().items()}
    entries: Document = {"kind": node.kind} if isinstance(node, Volatility) and hasattr(node, "kind") else {}
    for field in fields_of(node):
        value = getattr(node, field.name)
        if value is not None and not (field.part_type and field.is_list and not value):
            entries[field.name] = value
    return entries


def _assignments(node: Node) -> list[str]:
    tables = {field.name for field in fields_of(node) if field.is_table}
    return [f"{key} = {_rows(value) if key in tables else _literal(value)}" for key, value in _entries(node).items()]


def _rows(table: object) -> str:
    assert isinstance(table, tuple)
    return "[\n" + "".join(f"    {_literal(row)},\n" for row in table) + "]"


def _literal(value: object) -> str:
    if isinstance(value, Node):
        return "{ " + ", ".join(_assignments(value)) + " }"
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_literal, value)) + "]"
    return json.dumps(np.asarray(value).tolist(), ensure_ascii=False)  # as TOML spells them too
