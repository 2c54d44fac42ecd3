"""Correlations between named Brownian motions."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self, TypeAlias

from jax import Array

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import static
from jaxpricer.core.node import Node, as_typed, bracketed
from jaxpricer.core.ranges import CORRELATION, as_numbers
from jaxpricer.core.types import ArrayLike, namespace

Pair: TypeAlias = tuple[str, ...]
CorrelationLike: TypeAlias = Mapping[str, ArrayLike | Mapping[str, ArrayLike]] | Mapping[Pair, ArrayLike]
"""`{"index.d1": x}`, `{("index", "d1"): x}` or `{"index": {"d1": x}}`."""


class Correlation(Node):
    """A mapping from pairs, as `"index.d1"` in either order, to correlations. Pairs that are not given are 0."""

    pairs: tuple[Pair, ...] = static(default=())
    values: tuple[Array, ...] = ()

    @classmethod
    def read(cls, given: object, names: Sequence[str]) -> Self:
        """From a `CorrelationLike` among these Brownian motions, in their order."""
        if isinstance(given, Correlation):
            given = given.as_dict()
        if not isinstance(given, Mapping):
            raise InputError(f"correlation is {given!r}, but must map pairs such as 'index.d1' to numbers")
        found: dict[Pair, Array] = {}
        for pair, value in _entries(given):
            label = ".".join(["correlation", *map(str, pair)])
            _check_pair(pair, label, names)
            if pair in found or pair[::-1] in found:
                raise InputError(f"{label} is given twice")
            found[pair] = as_numbers(label, value, CORRELATION)
        pairs = sorted(found, key=lambda pair: sorted(map(names.index, pair)))
        return cls(pairs=tuple(pairs), values=tuple(found[pair] for pair in pairs))

    def as_dict(self) -> dict[Pair, Array]:
        return dict(zip(self.pairs, self.values, strict=True))

    def __getitem__(self, pair: str | Pair) -> Array | float:
        wanted = set(pair.split(".") if isinstance(pair, str) else pair)
        return next((value for own, value in self.as_dict().items() if set(own) == wanted), 0.0)

    def __repr__(self) -> str:
        entries = [f"{'.'.join(pair)!r}: {as_typed(value)}" for pair, value in self.as_dict().items()]
        return bracketed("{", entries, "}")

    def mentions(self, name: str) -> bool:
        """Whether any pair names it, whatever the value."""
        return any(name in pair for pair in self.pairs)

    def matrix(self, names: Sequence[str], rho: ArrayLike) -> Array:
        """With `rho` between the index and the volatility. Any axes of the numbers themselves come first."""

        def entry(first: str, second: str) -> ArrayLike:
            if first == second:
                return 1.0
            return rho if {first, second} == {"index", "vol"} else self[first, second]

        xp = namespace(self, rho)
        flat = xp.stack(xp.broadcast_arrays(*(entry(first, second) for first in names for second in names)), -1)
        return flat.reshape(*flat.shape[:-1], len(names), len(names))


def _entries(given: Mapping[str | Pair, object]) -> Iterator[tuple[Pair, object]]:
    for key, entry in given.items():
        path = tuple(key.split(".")) if isinstance(key, str) else tuple(key)
        if isinstance(entry, Mapping):
            yield from (((*path, second), value) for second, value in entry.items())
        else:
            yield path, entry


def _check_pair(pair: Pair, label: str, names: Sequence[str]) -> None:
    for name in pair:
        if name not in names:
            raise InputError(f"{label}: {unknown('Brownian motion', name, names)}")
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"{label} must name two different Brownian motions, as in correlation.index.d1")
    if set(pair) == {"index", "vol"}:
        raise InputError(f"{label} is the volatility's rho; give it there")
