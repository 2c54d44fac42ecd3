"""Cholesky's factors of small matrices that may be singular, or not positive semi-definite at all."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpricer.core.types import Values, namespace

ROUNDING = 1e-10
"""How far below zero an eigenvalue may lie."""


class Cholesky(NamedTuple):
    lower: Array
    pivots: Array
    """All positive if the matrix is positive semi-definite, and smooth in its entries."""


def cholesky(matrices: Values) -> Cholesky:
    """Of a stack of matrices along the first axis."""
    xp = namespace(matrices)
    size = matrices.shape[-1]
    rest = matrices + ROUNDING * np.eye(size)[None]
    columns = []
    pivots = []
    for k in range(size):
        pivot = rest[:, k, k, None]
        column = rest[:, k] * np.tri(size)[None, :, k] / xp.sqrt(xp.where(pivot > 0, pivot, 1.0))
        rest = rest - column[:, None] * column[:, :, None]
        pivots.append(pivot)
        columns.append(column)
    return Cholesky(xp.stack(columns, -1), xp.concatenate(pivots, -1))
