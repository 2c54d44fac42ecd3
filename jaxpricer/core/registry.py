"""The names by which files refer to classes."""

import functools
from collections.abc import Collection, Iterator, Mapping
from importlib import metadata
from typing import TypeVar

from jaxpricer.core.errors import InputError

Entry = TypeVar("Entry", bound=type)


class Registry(Mapping[str, Entry]):
    """Classes enter as they are defined. Those of installed `jaxpricer.plugins` are defined on the first look-up."""

    def __init__(self, what: str, shared_names: Collection[str] = ()) -> None:
        """A user's class may take one of the `shared_names` from the library's."""
        self._what = what
        self._shared_names = shared_names
        self._classes: dict[str, Entry] = {}

    def add(self, name: str, cls: Entry) -> None:
        """A class may be defined again, as in a notebook, but may not take the name of another module's."""
        holder = self._classes.get(name, cls)
        gives_way = name in self._shared_names and holder.__module__.startswith("jaxpricer.")
        if holder.__module__ != cls.__module__ and not gives_way:
            raise InputError(f"the {self._what} {name!r} of {cls.__name__} belongs to {holder.__name__} already")
        self._classes[name] = cls

    def __getitem__(self, name: str) -> Entry:
        _load_plugins()
        return self._classes[name]

    def __iter__(self) -> Iterator[str]:
        _load_plugins()
        return iter(self._classes)

    def __len__(self) -> int:
        _load_plugins()
        return len(self._classes)


@functools.cache
def _load_plugins() -> None:
    for entry in metadata.entry_points(group="jaxpricer.plugins"):
        try:
            entry.load()
        except Exception as error:  # a stranger's module may raise anything
            raise InputError(f"the plugin {entry.name!r} cannot be loaded: {error!r}") from error
