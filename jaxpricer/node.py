"""Frozen pytrees with keyword fields, whose numbers declare their allowed range once."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeAlias, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from jaxpricer.errors import InputError

Values: TypeAlias = Any
"""A float, a NumPy array or a JAX array."""


def is_traced(*trees: Any) -> bool:
    return any(issubclass(kind, jax.core.Tracer) for kind in set(map(type, jax.tree_util.tree_leaves(trees))))


def namespace(*trees: Any) -> ModuleType:
    """NumPy for concrete values, which keeps them concrete even inside a caller's `jit`."""
    return jnp if is_traced(*trees) else np


class Range(NamedTuple):
    """The finite numbers from `low` to `high`."""

    low: float = -math.inf
    high: float = math.inf
    excludes_low: bool = False

    def holds(self, value: Values) -> Values:
        above = value > self.low if self.excludes_low else value >= self.low
        return above & (value <= self.high) & (abs(value) < math.inf)

    def __str__(self) -> str:
        if self.high < math.inf:
            return f"between {self.low:g} and {self.high:g}"
        if self.low > -math.inf:
            return f"finite and {'above' if self.excludes_low else 'at least'} {self.low:g}"
        return "finite"


FINITE = Range()
NON_NEGATIVE = Range(0.0)
POSITIVE = Range(0.0, excludes_low=True)
CORRELATION = Range(-1.0, 1.0)


def number(
    allowed: Range = FINITE, *, default: Any = dataclasses.MISSING, piecewise: bool = False, is_list: bool = False
) -> Any:
    """Declare a numeric field."""
    return dataclasses.field(default=default, metadata={"range": allowed, "piecewise": piecewise, "is_list": is_list})


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the tree's structure, like an array's shape."""
    return dataclasses.field(default=default, metadata={"static": True})


def as_numbers(name: str, value: Any, allowed: Range = FINITE) -> Values:
    """`value` as float64, checked against `allowed` unless it is traced."""
    if is_traced(value):
        return jnp.asarray(value, dtype=float)
    try:
        if np.asarray(value).dtype.kind not in "iuf":
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(f"{name} is {value!r}, but must be a number") from None
    array = np.array(value, dtype=np.float64)
    inside = allowed.holds(array)
    if not inside.all():
        raise InputError(f"{name} is {float(array[~inside].flat[0])!r}, but must be {allowed}")
    array.flags.writeable = False
    return array[()]


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(number, static))
class Node:
    """Subclasses are frozen dataclasses and pytrees. Only their constructors check values."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if "static" in field.metadata)
        moving = tuple(field.name for field in fields if "static" not in field.metadata)
        keys = [jax.tree_util.GetAttrKey(name) for name in moving]
        read_moving, read_fixed = _reader(moving), _reader(fixed)

        def flatten(node: Node) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
            return read_moving(node.__dict__), read_fixed(node.__dict__)

        def flatten_with_keys(node: Node) -> tuple[list[Any], tuple[Any, ...]]:
            children, structure = flatten(node)
            return list(zip(keys, children, strict=True)), structure

        def unflatten(structure: tuple[Any, ...], children: Any) -> Node:
            node = object.__new__(cls)  # a tree of sensitivities obeys no range
            node.__dict__.update(zip(fixed + moving, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def __post_init__(self) -> None:
        for field in fields_of(self):
            value = getattr(self, field.name)
            if "range" not in field.metadata or (value is None and field.default is None):
                continue
            if isinstance(value, Piecewise) and field.metadata["piecewise"]:
                as_numbers(field.name, value.values, field.metadata["range"])
            else:
                self.__dict__[field.name] = as_numbers(field.name, value, field.metadata["range"])
        self._check()

    def _check(self) -> None:
        """Check, and put in standard form, what the fields' ranges do not cover."""

    def __eq__(self, other: object) -> bool:
        (mine, structure), (theirs, other_structure) = jax.tree.flatten(self), jax.tree.flatten(other)
        return structure == other_structure and all(  # type: ignore[operator]
            a is b or np.array_equal(a, b) for a, b in zip(mine, theirs, strict=True)
        )

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def _with(self, **changes: Any) -> Self:
        """A copy with other fields, unchecked."""
        node = object.__new__(type(self))
        node.__dict__.update({field.name: self.__dict__[field.name] for field in fields_of(self)}, **changes)
        return node


def _reader(names: tuple[str, ...]) -> Callable[[dict[str, Any]], tuple[Any, ...]]:
    """Every bare call flattens its model, so this is as quick as Python allows."""
    if len(names) > 1:
        return operator.itemgetter(*names)
    return (lambda state: (state[names[0]],)) if names else lambda _: ()


def fields_of(node: Node | type[Node]) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(node)  # type: ignore[arg-type]


def in_range(tree: Any) -> Values:
    """Whether every declared number of a tree lies in its range: the constructors' check, under tracing."""
    checks = []
    for node in jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, Node)):
        for field in fields_of(node) if isinstance(node, Node) else ():
            value = getattr(node, field.name)
            if "range" in field.metadata:
                checks += [field.metadata["range"].holds(leaf).all() for leaf in jax.tree.leaves(value)]
            elif "static" not in field.metadata:
                checks.append(in_range(value))
    return functools.reduce(operator.and_, checks, np.True_)


def check_increasing(name: str, times: Values) -> None:
    if np.ndim(times) == 0 or np.shape(times)[-1] == 0:
        raise InputError(f"{name} must be a list of at least one time")
    if not is_traced(times) and (np.diff(times) <= 0).any():
        raise InputError(f"{name} is {np.asarray(times).tolist()}, but must be increasing")


def check_length(name: str, values: Values, length: int, reason: str) -> None:
    if np.shape(values)[-1:] != (length,):
        raise InputError(f"{name} has {np.size(values)} entries, but must be a list of {length}: {reason}")


class Piecewise(Node):
    """A parameter that is `values[i]` up to `until[i]` years, and its last value from then on.

    The knots are structure, like a shape: new values compile nothing, new knots do.

    >>> Piecewise(until=[1.0, 5.0], values=[0.3, 0.2, 0.15]).until
    (1.0, 5.0)
    """

    until: Any = static()
    values: Values = number(is_list=True)

    def _check(self) -> None:
        if is_traced(self.until):
            raise InputError("until is traced, but knots must be concrete")
        knots = as_numbers("until", self.until, POSITIVE)
        if np.shape(knots) != (0,):
            check_increasing("until", knots)
        check_length("values", self.values, len(knots) + 1, "one more than until")
        self.__dict__["until"] = tuple(knots.tolist())


def knots_of(tree: Any) -> np.ndarray:
    """The times at which any parameter in the tree changes."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda item: isinstance(item, Piecewise))
    return np.unique([knot for leaf in leaves if isinstance(leaf, Piecewise) for knot in leaf.until])


def value_at(parameter: Values, time: Values) -> Values:
    """A parameter's value at these times. A knot belongs to the piece that it ends."""
    xp = namespace(parameter, time)
    if not isinstance(parameter, Piecewise):
        return xp.broadcast_to(parameter, np.shape(time))
    return xp.asarray(parameter.values)[sum((knot < time for knot in parameter.until), np.zeros(np.shape(time), int))]


def on_pieces(parameter: Values, knots: np.ndarray, piece: Values) -> Values:
    """A parameter's value on the numbered pieces between `knots`, which include its own."""
    if not isinstance(parameter, Piecewise):
        return jnp.broadcast_to(parameter, np.shape(piece))
    return jnp.asarray(value_at(parameter, np.append(knots, np.inf)))[piece]


def at_time(tree: Any, time: Values) -> Any:
    """The tree with each piecewise parameter's value at one time."""

    def pick(leaf: Any) -> Values:
        return value_at(leaf, time) if isinstance(leaf, Piecewise) else leaf

    return jax.tree.map(pick, tree, is_leaf=lambda item: isinstance(item, Piecewise))
