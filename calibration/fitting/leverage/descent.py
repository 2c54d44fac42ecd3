"""Gauss-Newton for the leverage's logs."""

import dataclasses
from collections.abc import Callable

import numpy as np

from calibration.fitting import robust
from calibration.fitting.leverage.knots import Knots
from calibration.fitting.leverage.smiles import Misses, Smiles, Stage
from calibration.fitting.leverage.smoothness import Linearised, likeliest_smoothness
from calibration.quotes.kind import root_mean_square
from jaxpricer import Hybrid
from jaxpricer.core import Values

BOUNDS = (0.02, 20.0)
"""Of the leverage."""
_MOST_ROUGH_STEPS = 20
_MOST_FINE_STEPS = 4
_MOST_HALVINGS = 3
_LONGEST_STEP = 0.7  # in a log
_LAST_ROUGH_STEP = 0.005  # as `Smiles.last_step`
_OUT_OF_REACH = 2.0  # times the slope in log L; a variance that goes as L^2 can fall by half of its slope
_NEARLY_MET = 5e-4
_FAR_BEYOND_REACH = 0.25  # a restraint


class Descent:
    """One fit's progress, which an interruption leaves readable."""

    def __init__(self, unlevered: Hybrid, knots: Knots, smoothness: float | None, is_robust: bool) -> None:
        """Without a `smoothness`, as a volatility, the quotes choose it."""
        self.unlevered = unlevered
        self.knots = knots
        self.roughness = knots.roughness()
        self.given_smoothness = smoothness
        self.smoothness = smoothness or 0.0
        self.is_robust = is_robust
        self.point = np.zeros(knots.edges[-1])
        self.trust: np.ndarray | float = 1.0
        self.restraint: np.ndarray | float = 1.0
        """Huber's weights for quotes beyond reach, which would otherwise drag the earlier expiries down with them."""
        self.slopes: Values | None = None
        """Of the time values."""
        self.expected_errors = np.zeros(0)
        self.iterations = 0
        self.is_settled = False

    def model_at(self, point: np.ndarray) -> Hybrid:
        return dataclasses.replace(self.unlevered, leverage=self.knots.leverage(point))

    def weights(self, smiles: Smiles) -> np.ndarray:
        weight = smiles.quotes.weight
        return np.sqrt(weight / weight.sum() * self.trust * self.restraint)

    def on_bounds(self) -> np.ndarray:
        return (self.point <= np.log(BOUNDS[0]) + 1e-9) | (self.point >= np.log(BOUNDS[1]) - 1e-9)

    def run(self, smiles: Smiles, tell: Callable[[str], None]) -> None:
        for stage in smiles.stages(lambda: self.model_at(self.point)):
            self._settle(smiles, stage, tell)

    def _settle(self, smiles: Smiles, stage: Stage, tell: Callable[[str], None]) -> None:
        weight = smiles.quotes.weight

        def misses_at(point: np.ndarray) -> Misses:
            return stage.misses(self.model_at(point))

        self.is_settled = False
        misses = misses_at(self.point)
        for _ in range(_MOST_ROUGH_STEPS if stage.is_rough else _MOST_FINE_STEPS):
            self.iterations += 1
            self.expected_errors = misses.errors
            tell(f"leverage, {stage.label}: rms error {1e4 * root_mean_square(misses.errors[weight > 0]):.2f} bp")
            if stage.is_rough or self.slopes is None:
                self.slopes = smiles.jacobian(self.model_at(self.point)).in_logs
            if self.is_robust:
                self.trust = robust.trust_in(misses.errors, robust.cauchy_scale(misses.errors[weight > 0]))
            slopes = misses.per_time_value[:, None] * self.slopes
            self._restrain(smiles, misses.errors, slopes)
            weights = self.weights(smiles)
            offsets = self._offsets(smiles, weights * (misses.per_time_value > 0))
            step = self._step(Linearised(weights * misses.errors, weights[:, None] * slopes, offsets))
            if np.linalg.norm(weights * (slopes @ step) / smiles.quotes.vol) < (
                _LAST_ROUGH_STEP if stage.is_rough else smiles.last_step
            ):
                self.point = self.point + step
                self.expected_errors = misses.errors + slopes @ step
                self.is_settled = True
                return
            loss = self._loss(weights * misses.errors, self.point)
            for _ in range(_MOST_HALVINGS):
                trial = misses_at(self.point + step)
                if self._loss(weights * trial.errors, self.point + step) < loss:
                    break
                step = step / 2
            else:  # no step gains more than the slopes' noise
                self.is_settled = True
                return
            self.point = self.point + step
            misses = trial

    def _restrain(self, smiles: Smiles, errors: np.ndarray, slopes: np.ndarray) -> None:
        """A quote is beyond reach once it lies further below the model than its own slice's leverage can go."""
        own = self.knots.slice_of(smiles.quotes.expiry)
        own_slopes = np.add.reduceat(slopes, self.knots.edges[:-1], axis=1)[np.arange(len(own)), own]
        nearly_met = max(_NEARLY_MET, self.smoothness)
        # It stays so until it is nearly met, or its weight and its slice's leverage would chase each other.
        is_beyond_reach = (errors > _OUT_OF_REACH * abs(own_slopes)) | (np.asarray(self.restraint) < 1)
        restraint = np.where(is_beyond_reach, nearly_met / np.maximum(errors, nearly_met), 1.0)
        self.restraint = restraint
        is_counted = smiles.quotes.weight > 0
        is_far = restraint[is_counted] < _FAR_BEYOND_REACH
        is_spent = np.bincount(own[is_counted], np.where(is_far, 1, -1), len(self.knots.ends)) > 0
        self.roughness = self.knots.roughness(may_fall=np.flatnonzero(is_spent))

    def _offsets(self, smiles: Smiles, weights: np.ndarray) -> np.ndarray:
        columns = weights[:, None] * np.eye(len(self.knots.ends))[self.knots.slice_of(smiles.quotes.expiry)]
        columns = columns[:, columns.any(0)]
        return columns / np.linalg.norm(columns, axis=0)

    def _loss(self, residuals: np.ndarray, point: np.ndarray) -> float:
        return float(residuals @ residuals + ((self.smoothness * self.roughness @ point) ** 2).sum())

    def _step(self, near: Linearised) -> np.ndarray:
        from scipy.optimize import lsq_linear

        if self.given_smoothness is None:
            self.smoothness = likeliest_smoothness(near, self.point, self.roughness)
        penalty = self.smoothness * self.roughness
        low, high = (np.clip(np.log(bound) - self.point, -_LONGEST_STEP, _LONGEST_STEP) for bound in BOUNDS)
        factor, triangle = np.linalg.qr(np.vstack([near.jacobian, penalty]))
        target = -np.append(near.residuals, penalty @ self.point) @ factor
        return np.asarray(lsq_linear(triangle, target, (low, high), method="bvls").x)
