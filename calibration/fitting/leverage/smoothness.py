"""The smoothness that the quotes call for: by the marginal likelihood (Wahba 1985), with the roughness as a prior."""

from typing import NamedTuple

import numpy as np

_CANDIDATES = np.geomspace(2e-4, 10.0, 2000)  # as volatilities
_LEAST_FREEDOM = 4  # quotes beyond one for each slice; fewer cannot tell noise from shape


class Linearised(NamedTuple):
    """The weighted residuals near a point, in volatility."""

    residuals: np.ndarray
    jacobian: np.ndarray
    offsets: np.ndarray
    """A column for each slice, of length 1: how a shift of all its quotes moves them."""


class _Likelihood(NamedTuple):
    """For each candidate. Minus twice its log is `squares / noise + log_determinant`, and terms in the noise alone."""

    squares: np.ndarray
    log_determinant: np.ndarray


def likeliest_smoothness(near: Linearised, point: np.ndarray, roughness: np.ndarray) -> float:
    """The noise is measured within the slices, or an expiry that no leverage can reach would pass for noise."""
    from scipy.linalg import solve_triangular

    is_counted = near.offsets.any(1)
    residuals, jacobian, offsets = (field[is_counted] for field in near)
    freedom = len(residuals) - offsets.shape[1]
    if freedom < _LEAST_FREEDOM:
        return float(_CANDIDATES[0])
    wanted = jacobian @ point - residuals
    whitened = solve_triangular(np.linalg.qr(roughness, "r"), jacobian.T, trans="T").T
    within = _likelihood(*(each - offsets @ (offsets.T @ each) for each in (wanted, whitened)))
    noise = within.squares[(freedom * np.log(within.squares) + within.log_determinant).argmin()] / freedom
    whole = _likelihood(wanted, whitened)
    return float(_CANDIDATES[(whole.squares / noise + whole.log_determinant).argmin()])


def _likelihood(wanted: np.ndarray, whitened: np.ndarray) -> _Likelihood:
    axes, singular_values, _ = np.linalg.svd(whitened, full_matrices=False)
    seen = wanted @ axes
    variances = 1 + (singular_values[None] / _CANDIDATES[:, None]) ** 2
    squares = (seen[None] ** 2 / variances).sum(1) + max(wanted @ wanted - seen @ seen, 1e-30)
    return _Likelihood(squares, np.log(variances).sum(1))
