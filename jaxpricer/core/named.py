"""Parts under names of the user's choosing, in the order in which they were given."""

import re
from collections.abc import Iterator, Mapping
from typing import Generic, TypeVar

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import static
from jaxpricer.core.node import Node, bracketed

Part = TypeVar("Part", bound=Node)


class Named(Node, Mapping[str, Part], Generic[Part]):
    """A frozen mapping. JAX would sort the keys of a `dict`."""

    names: tuple[str, ...] = static(default=())
    parts: tuple[Part, ...] = ()

    @classmethod
    def of(cls, parts: Mapping[str, Part]) -> "Named[Part]":
        return cls(names=tuple(parts), parts=tuple(parts.values()))

    @classmethod
    def read(cls, field: str, given: object, part_type: type[Part]) -> "Named[Part]":
        if not isinstance(given, Mapping):
            raise InputError(f"{field} is {given!r}, but must give each {part_type.__name__} by its name")
        for name, part in given.items():
            if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]*", name):
                raise InputError(f"{field} has the name {name!r}, but one is a letter and then letters, digits, _ or -")
            if not isinstance(part, part_type):
                raise InputError(f"{field}.{name} is {part!r}, but must be {part_type.__name__}")
        return cls.of(given)

    def __getitem__(self, name: str) -> Part:
        return dict(zip(self.names, self.parts, strict=True))[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return bracketed("{", [f"{name!r}: {part!r}" for name, part in self.items()], "}")
