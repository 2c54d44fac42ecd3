"""Correlation matrices that are not valid: the pairs at fault, and values for those that were not given.

Every function takes a stack of matrices, one for each piece of a `rho`, which share all their other entries.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxpricer.core.errors import InputError
from jaxpricer.numerics.cholesky import ROUNDING

_MOST_PAIRS_NAMED = 15
_MOST_ROUNDS = 80
_NEWTON_STEPS = 30
_SETTLED = 1e-9
_APPROACH = 0.8  # of the lowest eigenvalue, by which the diagonal's help is cut in each round


def _lowest(matrices: np.ndarray) -> float:
    return float(np.linalg.eigvalsh(matrices).min(initial=1.0))


def _among(matrices: np.ndarray, rows: Sequence[int]) -> np.ndarray:
    return matrices[..., np.array(rows, int)[:, None], np.array(rows, int)[None]]


def require_valid(matrices: np.ndarray, names: Sequence[str], is_given: np.ndarray) -> None:
    """Raise with a set of motions that cannot hold together, and from which none can be left out."""
    if _lowest(matrices) >= -ROUNDING / 2:
        return
    can_be_completed = completed(matrices, is_given) is not None

    def is_at_fault(rows: list[int]) -> bool:
        own = _among(matrices, rows)
        return _lowest(own) < -ROUNDING / 2 and (can_be_completed or completed(own, _among(is_given, rows)) is None)

    worst = matrices[np.linalg.eigvalsh(matrices)[:, 0].argmin()]
    rows = list(range(len(names)))
    for row in np.argsort(abs(np.linalg.eigh(worst)[1][:, 0])).tolist():
        if is_at_fault(others := [each for each in rows if each != row]):
            rows = others
    pairs = list(itertools.combinations(rows, 2))
    given = [f"{names[i]}.{names[j]} = {worst[i, j]:.6g}" for i, j in pairs if is_given[i, j]]
    missing = [f"{names[i]}.{names[j]}" for i, j in pairs if not is_given[i, j]]
    message = f"correlation is not positive semi-definite: {_listed(given)} cannot hold together"
    if can_be_completed:
        raise InputError(
            f"{message} with {_listed(missing)} at 0; give those, or have `jaxpricer join --complete` fill them"
        )
    raise InputError(f"{message}, whatever the other pairs are; bring them nearer to 0")


def _listed(pairs: list[str]) -> str:
    return ", ".join(pairs[:_MOST_PAIRS_NAMED]) + (", ..." if len(pairs) > _MOST_PAIRS_NAMED else "")


def completed(matrices: np.ndarray, is_given: np.ndarray) -> np.ndarray | None:
    """With the entries that maximise the determinant (Dempster 1972); or None if no entries make them valid.

    Each pair that was not given is then uncorrelated once all other motions are known. The search begins with a larger
    diagonal, under which any entries are valid, and brings that back to 1.
    """
    rows, columns = np.nonzero(np.triu(~is_given))
    identity = np.eye(len(is_given))[None]
    excess = max(0.1 - _lowest(matrices), 0.0)
    for _ in range(_MOST_ROUNDS):
        matrices = _centred(matrices + excess * identity, rows, columns) - excess * identity
        if excess == 0:
            return matrices
        room = _lowest(matrices) + excess
        if room < ROUNDING / 10:
            break
        excess = max(excess - _APPROACH * room, 0.0)
    return matrices if _lowest(matrices) >= -ROUNDING / 2 else None


def _centred(matrices: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """By Newton's steps, damped as in Nesterov and Nemirovskii (1994) so that each stays positive definite."""
    from scipy.sparse.linalg import LinearOperator, cg

    def spread(entries: np.ndarray) -> np.ndarray:
        change = np.zeros(matrices.shape[1:])
        change[rows, columns] = entries
        return (change + change.T)[None]

    for _ in range(_NEWTON_STEPS if len(rows) else 0):
        inverse = np.linalg.inv(matrices)

        def curvature(entries: np.ndarray, inverse: np.ndarray = inverse) -> np.ndarray:
            return (inverse @ spread(entries) @ inverse).sum(0)[rows, columns]

        gradient = inverse.sum(0)[rows, columns]
        step, _ = cg(LinearOperator((len(rows), len(rows)), curvature), gradient, rtol=1e-10, maxiter=200)
        length = np.sqrt(max(2 * step @ curvature(step), 0.0))
        following = matrices + spread(step / (1 + length))
        if length < _SETTLED or not _lowest(following) > 0:
            break
        matrices = following
    return matrices
