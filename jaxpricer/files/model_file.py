"""The model file, in TOML. docs/files.md describes it."""

import dataclasses
import datetime
import os
import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxpricer import atomic
from jaxpricer.errors import InputError, unknown
from jaxpricer.files import encoding
from jaxpricer.models.correlation import Correlation
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.jumps import Jumps
from jaxpricer.models.mercurio_moreni import Forwards, Libor, MercurioMoreni
from jaxpricer.models.model import Model
from jaxpricer.models.rates import Factor, Rates
from jaxpricer.models.variance import Variance
from jaxpricer.models.volatility import Volatility, kinds
from jaxpricer.node import Node, Piecewise, fields_of

FORMAT = 1
_LIMIT = 2**20
_MODELS: dict[str, type[Model]] = {"hybrid": Hybrid, "mercurio_moreni": MercurioMoreni}
_TABLES: dict[str, type[Node]] = {
    "domestic": Rates,
    "foreign": Rates,
    "jumps": Jumps,
    "forwards": Forwards,
    "libor": Libor,
}


class _Misplaced(InputError):
    """An error at a known path in the file."""

    def __init__(self, path: str, message: object) -> None:
        super().__init__(str(message))
        self.path = path


def load_model(path: str | os.PathLike[str]) -> Any:
    """Read a model file. An unusable one raises `InputError`, naming the file, the line and the key."""
    return load_completed(path, lambda fields: fields)


def load_completed(path: str | os.PathLike[str], complete: Callable[[dict[str, Any]], dict[str, Any]]) -> Model:
    """As `load_model`, with the chance to fill in what the file leaves out."""
    text = encoding.decode(encoding.read_bytes(path, _LIMIT), path)[0]
    try:
        return from_mapping(complete(tomllib.loads(text)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}") from None
    except _Misplaced as error:
        raise InputError(f"{path}{_locate(text, error.path)}: {error}") from None


def from_mapping(given: Mapping[str, Any]) -> Model:
    fields = dict(given)
    version, kind = fields.pop("format", FORMAT), fields.pop("model", "hybrid")
    if version != FORMAT or isinstance(version, bool):
        raise _Misplaced("format", f"format is {version!r}, but this version of jaxpricer reads format {FORMAT}")
    if not isinstance(kind, str) or kind not in _MODELS:
        raise _Misplaced("model", unknown("model", kind, _MODELS))
    if isinstance(date := fields.get("valuation_date"), str) and re.fullmatch(r"\d{4}-\d\d-\d\d", date):
        fields["valuation_date"] = _iso_date(date)
    return _build(_MODELS[kind], fields, "")


def _iso_date(text: str) -> Any:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        return text


def _build(cls: Any, given: Any, prefix: str) -> Any:
    if not isinstance(given, Mapping):
        raise _Misplaced(prefix[:-1], f"{prefix[:-1]} is {given!r}, but must be a table")
    fields, values = {field.name: field for field in fields_of(cls)}, {}
    for key, value in given.items():
        if key not in fields:
            known = [*fields, "format", "model"] if not prefix else [prefix + name for name in fields]
            raise _Misplaced(prefix + key, unknown("key", prefix + key, known))
        values[key] = _build_field(cls, fields[key], value, prefix + key)
    for name, field in fields.items():
        if name not in values and field.default is dataclasses.MISSING:
            raise _Misplaced(prefix[:-1], f"{prefix}{name} is missing")
    try:
        return cls(**values)
    except InputError as error:
        raise _Misplaced(prefix + re.split(r"[ :,]", str(error))[0], f"{prefix}{error}") from None


def _build_field(owner: Any, field: dataclasses.Field[Any], value: Any, path: str) -> Any:
    if path == "volatility" and owner is Hybrid and isinstance(value, Mapping):
        kind = value.get("kind")
        if not isinstance(kind, str) or kind not in kinds():
            missing = f"volatility.kind is missing; it is one of {', '.join(kinds())}"
            raise _Misplaced("volatility.kind", missing if kind is None else unknown("volatility.kind", kind, kinds()))
        return _build(kinds()[kind], {key: item for key, item in value.items() if key != "kind"}, "volatility.")
    if path == "volatility" or path in _TABLES:
        return _build(_TABLES.get(path, Variance), value, f"{path}.")
    if field.name == "factors" and isinstance(value, list):
        return [_build(Factor, item, f"{path}.{n}.") for n, item in enumerate(value)]
    if field.metadata.get("piecewise") and isinstance(value, Mapping):
        return _build(Piecewise, value, f"{path}.")
    if path == "correlation":
        return _plain(value, path, is_list=False)
    return _plain(value, path, field.metadata["is_list"]) if "range" in field.metadata else value


def _plain(value: Any, path: str, is_list: bool) -> Any:
    """Constructors take arrays of models, but a file holds one."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            _plain(item, f"{path}.{key}", is_list)
    elif isinstance(value, list) and (not is_list or any(isinstance(item, list | bool) for item in value)):
        raise _Misplaced(path, f"{path} is {value!r}, but must be {'a list of numbers' if is_list else 'one number'}")
    return value


def _locate(text: str, path: str) -> str:
    """Where the key, or failing that the nearest table above it, is written."""
    wanted, best = path.split("."), (0, "")
    table: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if found := re.match(r"\s*(\[*)\s*([\w.\"' ]+?)\s*[\]=]", line):
            keys = re.sub(r"[\"' ]", "", found[2]).split(".")
            table, keys = (keys, keys) if found[1] else (table, table + keys)
            if keys == wanted[: len(keys)] and len(keys) > best[0]:
                best = len(keys), f", line {number}, column {found.start(2) + 1}"
    return best[1]


def save_model(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a model file, atomically. Loading it gives the same bits."""
    atomic.write_text(path, to_text(model))


def to_text(model: Model) -> str:
    lines, tables = [f"format = {FORMAT}"], []
    if isinstance(model, MercurioMoreni):
        lines.append('model = "mercurio_moreni"')
    for name, value in _entries(model):
        if not isinstance(value, Node):
            lines.append(f"{name} = {_literal(value)}")
        elif entries := _entries(value):
            tables += ["", f"[{name}]", *(f"{key} = {_literal(item)}" for key, item in entries)]
    text = "\n".join([*lines, *tables, ""])
    from_mapping(tomllib.loads(text))  # never write what cannot be read, such as a stack of models
    return text


def _entries(node: Node) -> list[tuple[str, Any]]:
    if isinstance(node, Correlation):
        return [(".".join(pair), value) for pair, value in zip(node.pairs, node.values, strict=True)]
    entries = [(field.name, getattr(node, field.name)) for field in fields_of(node)]
    entries = [(name, value) for name, value in entries if value is not None and (name != "factors" or value)]
    return [("kind", node.kind), *entries] if isinstance(node, Volatility) else entries


def _literal(value: Any) -> str:
    if isinstance(value, Node):
        return "{ " + ", ".join(f"{key} = {_literal(item)}" for key, item in _entries(value)) + " }"
    if isinstance(value, str | datetime.date):
        return f'"{value}"' if isinstance(value, str) else value.isoformat()
    if isinstance(value, tuple) or np.ndim(value):
        return "[" + ", ".join(map(_literal, value)) + "]"
    return repr(float(value))
