"""The robust loss: Cauchy's, `scale^2 log(1 + (error / scale)^2)`, minimised by reweighting the squares."""

import numpy as np

_SCALE_IN_MEDIANS = 2.385 * 1.4826  # of the absolute errors: 95% efficient if they are normal
_LEAST_SCALE = 1e-3  # 10 bp, so that a near-perfect fit distrusts nothing for its rounding
OUTLIER_TRUST = 0.1
"""A quote with less is three scales off."""


def cauchy_scale(errors: np.ndarray) -> float:
    return max(_SCALE_IN_MEDIANS * float(np.median(abs(errors))), _LEAST_SCALE)


def trust_in(errors: np.ndarray, scale: float) -> np.ndarray:
    """The factor on each squared error's weight."""
    return 1 / (1 + (errors / scale) ** 2)


def influence_slope(trust: np.ndarray) -> np.ndarray:
    """The derivative of `trust * error` in the error, over `trust`."""
    return 2 * trust - 1
