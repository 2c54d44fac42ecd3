"""How a model or a product declares its fields, once, for constructors, traced calls, files and calibration."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

from jaxpricer.core.ranges import FINITE, Range


class Role(enum.Enum):
    """What a number is, for the code that must treat it apart."""

    ORDINARY = enum.auto()
    TIME = enum.auto()
    """In years. A table may give it as a tenor or a date, and it is no parameter of a model."""
    INDEX_LEVEL = enum.auto()
    """In units of the index, so never a percentage."""
    KNOT = enum.auto()
    """A level of the index at which a function is given. It is no parameter of a model."""
    CURVE = enum.auto()
    """A rate or a pillar of today's curves."""
    SKEW = enum.auto()
    """The correlation of the index with its volatility, which bounds alone can keep valid."""
    CORRELATION = enum.auto()
    """A correlation that is valid only together with the others."""
    VOL_RATE_CORRELATION = enum.auto()
    """Such a correlation, between the volatility and a rate."""
    DIVIDEND = enum.auto()
    """An amount or a share that the index pays out, and that reaches a Fourier price as the curves do."""


class Search(NamedTuple):
    """Where calibration looks for a parameter, unless it is given other bounds."""

    low: float = -math.inf
    high: float = math.inf
    unit: float = 1.0
    """Below this size the optimiser moves the parameter by steps, and above it by ratios."""


ANYWHERE = Search()
CORRELATION_SEARCH = Search(-0.99, 0.99, unit=0.7)


class Field(NamedTuple):
    """A field as it was declared."""

    name: str = ""
    default: object = dataclasses.MISSING
    allowed: Range | None = None
    """None unless the field holds numbers."""
    piecewise: bool = False
    is_list: bool = False
    role: Role = Role.ORDINARY
    search: Search = ANYWHERE
    is_flag: bool = False
    is_static: bool = False
    part_type: type | None = None
    is_table: bool = False
    choices: tuple[str, ...] = ()
    """The words for which its numbers stand."""

    @property
    def is_required(self) -> bool:
        return self.default is dataclasses.MISSING


# Like `dataclasses.field`, these stand in for a value of the field's own type, so they are typed as returning anything.


def number(
    allowed: Range = FINITE,
    *,
    default: object = dataclasses.MISSING,
    piecewise: bool = False,
    is_list: bool = False,
    role: Role = Role.ORDINARY,
    search: Search = ANYWHERE,
    is_table: bool = False,
) -> Any:
    """Declare a numeric field.

    Args:
        allowed: The range that constructors, files and traced calls hold it to.
        default: Its value if none is given. None makes it optional.
        piecewise: Whether it may be a `Piecewise`.
        is_list: Whether one model holds a list of them, along the last axis.
        role: What it is, where that matters to a reader or to calibration.
        search: Calibration's default bounds.
        is_table: Whether one model holds rows of them, which may differ in length.
    """
    field = Field(allowed=allowed, piecewise=piecewise, is_list=is_list, role=role, search=search, is_table=is_table)
    return _declare(default, field)


def flag(*, default: bool) -> Any:
    """Declare an array of booleans, such as `is_call`."""
    return _declare(default, Field(is_flag=True))


def choice(words: tuple[str, ...], *, default: str) -> Any:
    """Declare a term that is given as one of some words, and held as its place among them."""
    return _declare(float(words.index(default)), Field(allowed=Range(0.0, len(words) - 1.0), choices=words))


def static(*, default: object = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the pytree's structure, like an array's shape. A new value compiles again."""
    return _declare(default, Field(is_static=True))


def part(part_type: type, *, default: object = dataclasses.MISSING, is_list: bool = False) -> Any:
    """Declare a field that holds another node, or a list of them. It is a table in the model file."""
    return _declare(default, Field(part_type=part_type, is_list=is_list))


def _declare(default: object, field: Field) -> object:
    return dataclasses.field(default=default, metadata={"declared": field})


@functools.cache
def _fields_of_class(cls: type) -> tuple[Field, ...]:
    return tuple(
        field.metadata.get("declared", Field())._replace(name=field.name, default=field.default)
        for field in dataclasses.fields(cls)
    )


def fields_of(node: object) -> tuple[Field, ...]:
    """The fields of a node, or of its class, in the order of their declaration."""
    cls: type = node if isinstance(node, type) else type(node)
    return _fields_of_class(cls)
