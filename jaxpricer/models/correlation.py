"""Correlations between named Brownian motions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpricer.errors import InputError, unknown
from jaxpricer.node import CORRELATION, Node, Values, as_numbers, namespace, static

ROUNDING = 1e-10
"""How far below zero an eigenvalue may lie."""


class Correlation(Node):
    """A mapping from pairs, as `"index.d1"` in either order, to correlations. Pairs that are not given are 0."""

    pairs: tuple[tuple[str, str], ...] = static(default=())
    values: tuple[Values, ...] = ()

    @classmethod
    def read(cls, given: Any, names: Sequence[str]) -> "Correlation":
        """From `{"index.d1": x}`, `{("index", "d1"): x}` or `{"index": {"d1": x}}`."""
        if isinstance(given, Correlation):
            given = dict(zip(given.pairs, given.values, strict=True))
        if not isinstance(given, Mapping):
            raise InputError(f"correlation is {given!r}, but must map pairs such as 'index.d1' to numbers")
        found: dict[tuple[str, str], Values] = {}
        for key, entry in given.items():
            path = tuple(key.split(".")) if isinstance(key, str) else tuple(key)
            entries = [((*path, k), v) for k, v in entry.items()] if isinstance(entry, Mapping) else [(path, entry)]
            for pair, value in entries:
                label = ".".join(["correlation", *map(str, pair)])
                for name in pair:
                    if name not in names:
                        raise InputError(f"{label}: {unknown('Brownian motion', name, names)}")
                if len(pair) != 2 or pair[0] == pair[1]:
                    raise InputError(f"{label} must name two different Brownian motions, as in correlation.index.d1")
                if set(pair) == {"index", "vol"}:
                    raise InputError(f"{label} is the volatility's rho; give it there")
                if pair in found or pair[::-1] in found:
                    raise InputError(f"{label} is given twice")
                found[pair] = as_numbers(label, value, CORRELATION)
        pairs = sorted(found, key=lambda pair: sorted(map(names.index, pair)))
        return cls(pairs=tuple(pairs), values=tuple(found[pair] for pair in pairs))

    def __getitem__(self, pair: str | tuple[str, str]) -> Values:
        wanted = set(pair.split(".") if isinstance(pair, str) else pair)
        return next((value for own, value in zip(self.pairs, self.values, strict=True) if set(own) == wanted), 0.0)

    def _links(self, name: str) -> bool:
        """Whether any pair names it, whatever the value."""
        return any(name in pair for pair in self.pairs)

    def _matrix(self, names: Sequence[str], rho: Values) -> Values:
        """With `rho` between the first two names. The numbers' own axes come first."""
        xp = namespace(self, rho)
        entries = [
            1.0 if i == j else rho if i + j == 1 else self[first, second]
            for i, first in enumerate(names)
            for j, second in enumerate(names)
        ]
        flat = xp.stack(xp.broadcast_arrays(*entries), -1)
        return flat.reshape(*flat.shape[:-1], len(names), len(names))


def cholesky(matrices: Values) -> tuple[Values, Values]:
    """The lower factors of a stack of small matrices, and their pivots, which are positive unless one is invalid."""
    xp, size = namespace(matrices), matrices.shape[-1]
    rest, columns, pivots = matrices + ROUNDING * np.eye(size)[None], [], []
    for k in range(size):
        pivots.append(rest[:, k, k, None])
        columns.append(rest[:, k] * np.tri(size)[None, :, k] / xp.sqrt(xp.where(pivots[-1] > 0, pivots[-1], 1.0)))
        rest = rest - columns[-1][:, None] * columns[-1][:, :, None]
    return xp.stack(columns, -1), xp.concatenate(pivots, -1)
