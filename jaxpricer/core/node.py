"""The frozen pytree from which models and products derive.

It stands in place of Equinox's `Module` so that each field declares its range once, and so that flattening, which
every eager call does, is as quick as Python allows.
"""

import abc
import dataclasses
import functools
import operator
import textwrap
from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import Field, choice, fields_of, flag, number, part, static
from jaxpricer.core.ranges import as_flags, as_numbers, as_rows
from jaxpricer.core.types import Values, is_traced

_LINE_WIDTH = 100
_OUR_PACKAGES = {"jaxpricer", "calibration"}


# mypy is not told that they are frozen, because it would then forget that inherited fields are converted.
@dataclass_transform(kw_only_default=True, field_specifiers=(number, flag, choice, static, part))
class Node(abc.ABC):  # noqa: B024  (its subclasses declare the abstract methods)
    """Subclasses are frozen, keyword-only dataclasses, and pytrees. Only their constructors check values."""

    needs_concrete_knots: ClassVar[bool] = False
    """Whether the knots of its piecewise parts must stay numbers inside a kernel."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)(cls)
        _register_pytree(cls)

    def __post_init__(self) -> None:
        for field in fields_of(self):
            self._store(field.name, converted(field, getattr(self, field.name)))
        self.check()

    def check(self) -> None:  # noqa: B027  (most nodes have nothing more to check)
        """Raise `InputError` for what the fields' own ranges do not cover. Values may be traced."""

    def _store(self, name: str, value: object) -> None:
        """For `check`, to put a field in its standard form."""
        vars(self)[name] = value

    def __eq__(self, other: object) -> bool:
        if jax.tree.structure(self) != jax.tree.structure(other):  # type: ignore[operator]
            return False
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        return all(mine is theirs or np.array_equal(mine, theirs) for mine, theirs in pairs)

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def __repr__(self) -> str:
        """As it would be typed, without the fields that hold nothing."""
        arguments = []
        for field in fields_of(self):
            value = getattr(self, field.name)
            if field.choices and not is_traced(value):
                value = np.take(field.choices, np.asarray(value, int), mode="clip")
            text = as_typed(value)
            if text not in ("None", "[]", "{}") or field.is_required:
                arguments.append(f"{field.name}={text}")
        return bracketed(f"{type(self).__name__}(", arguments, ")")


SomeNode = TypeVar("SomeNode", bound=Node)


def bracketed(opening: str, items: list[str], closing: str) -> str:
    """On one line if they fit, or else one to a line."""
    line = f"{opening}{', '.join(items)}{closing}"
    if len(line) <= _LINE_WIDTH and "\n" not in line:
        return line
    body = "".join(f"{item},\n" for item in items)
    return f"{opening}\n{textwrap.indent(body, '    ')}{closing}"


def as_typed(value: object) -> str:
    """A field's value as Python, with plain numbers and lists."""
    if isinstance(value, tuple):
        return f"[{', '.join(map(as_typed, value))}]"
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, jax.core.Tracer):
        if value.size > np.get_printoptions()["threshold"]:
            return np.array2string(np.asarray(value), separator=", ")
        return repr(value.tolist())
    return repr(value)


def converted(field: Field, value: object) -> object:
    """As a node holds it, if it is in range."""
    if value is None and field.default is None:
        return None
    if field.is_flag:
        return as_flags(field.name, value)
    if field.part_type is not None:
        return _checked_part(field, field.part_type, value)
    if field.allowed is None:
        return value
    if field.choices and not is_traced(value) and np.asarray(value).dtype.kind in "UO":
        words = np.asarray(value, str)
        for word in set(words.ravel().tolist()) - set(field.choices):
            raise unknown(field.name, word, field.choices)
        value = np.vectorize(field.choices.index, [float])(words)
    if field.is_table:
        return as_rows(field.name, value, field.allowed)
    if field.piecewise and isinstance(value, Node):
        for values in jax.tree.leaves(value):
            as_numbers(field.name, values, field.allowed)
        return value
    return as_numbers(field.name, value, field.allowed)


def _checked_part(field: Field, part_type: type, value: object) -> object:
    if field.is_list:
        if isinstance(value, list | tuple) and all(isinstance(item, part_type) for item in value):
            return tuple(value)
        raise InputError(f"{field.name} is {value!r}, but must be a list of {part_type.__name__}")
    if value is None and not field.is_required:
        return field.default
    if not isinstance(value, part_type):
        raise InputError(f"{field.name} is {value!r}, but must be {part_type.__name__}")
    return value


def unchecked(cls: type[SomeNode], **fields: object) -> SomeNode:
    """A node with these fields, and the defaults of the rest, whatever their ranges."""
    node = object.__new__(cls)
    vars(node).update({field.name: field.default for field in fields_of(cls)}, **fields)
    return node


def with_fields(node: SomeNode, **changes: object) -> SomeNode:
    """As `dataclasses.replace`, but unchecked."""
    fields = {field.name: getattr(node, field.name) for field in fields_of(node)}
    return unchecked(type(node), **(fields | changes))


def node_classes(node: Node) -> Iterator[type[Node]]:
    """Its own, and those of all its parts."""
    pending: list[PyTreeDef] = [jax.tree.structure(node)]
    for structure in pending:
        pending += structure.children()
        if (data := structure.node_data()) is not None and issubclass(data[0], Node):
            yield data[0]


def is_built_in(node: Node) -> bool:
    """Whether no part is of a user's class. Those are given their terms as they are, and never padded or traced."""
    if "_is_built_in" not in vars(node):
        packages = {cls.__module__.partition(".")[0] for cls in node_classes(node)}
        vars(node)["_is_built_in"] = packages <= _OUR_PACKAGES
    return vars(node)["_is_built_in"]


def in_range(tree: object) -> Values | np.bool_:
    """Whether every declared number of a tree lies in its range: the constructors' check, for traced values."""
    checks: list[Values | np.bool_] = [np.True_]
    for node in jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, Node)):
        if not isinstance(node, Node):
            continue
        for field in fields_of(node):
            value = getattr(node, field.name)
            if field.allowed is not None:
                numbers = value.values if isinstance(value, Node) else value  # type: ignore[attr-defined]
                checks += [field.allowed.holds(leaf).all() for leaf in jax.tree.leaves(numbers)]
            elif not field.is_static:
                checks.append(in_range(value))
    return functools.reduce(operator.and_, checks)


def _register_pytree(cls: type[Node]) -> None:
    static_names = tuple(field.name for field in fields_of(cls) if field.is_static)
    child_names = tuple(field.name for field in fields_of(cls) if not field.is_static)
    keys = [jax.tree_util.GetAttrKey(name) for name in child_names]
    read_children = _reader(child_names)
    read_structure = _reader(static_names)

    def flatten(node: Node) -> tuple[tuple[object, ...], tuple[object, ...]]:
        return read_children(node.__dict__), read_structure(node.__dict__)

    def flatten_with_keys(node: Node) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Node:
        node = object.__new__(cls)  # unchecked: a tree of sensitivities obeys no range
        node.__dict__.update(zip(static_names + child_names, (*structure, *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def _reader(names: tuple[str, ...]) -> Callable[[dict[str, object]], tuple[object, ...]]:
    """`operator.itemgetter`, but a tuple for fewer than two names too."""
    if len(names) > 1:
        return operator.itemgetter(*names)
    if names:
        return lambda state: (state[names[0]],)
    return lambda _: ()
