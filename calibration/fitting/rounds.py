"""Descend on the fast residuals, measure how far the true errors are from them, and repeat until that settles."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from calibration.fitting import robust
from calibration.fitting.interrupts import deferred_interrupts
from calibration.fitting.objective import Adjustments, Descent, Objective, TrueErrors
from calibration.fitting.space import Penalty
from calibration.quotes.kind import root_mean_square
from jaxpricer import PricingError, Status
from jaxpricer.runtime import beside_compilation

_MOST_ROUNDS = 15
_FULL_CORRECTIONS = 5  # later ones are halved, in case they oscillate
_WARM_UP_ITERATIONS = 40  # in all
_MOST_REWEIGHTINGS = 40
_TRUST_SETTLED = 1e-3
_GAP_SETTLED = 1e-4  # volatility points, which is 0.01 bp


class Round(NamedTuple):
    descent: Descent
    adjustments: Adjustments
    """Those under which it descended."""
    robust_scale: float | None
    true: TrueErrors
    gap: np.ndarray
    """The true residuals less the fast ones."""
    loss: float
    """The true one, in which a quote without a volatility counts in full."""


class Pull(NamedTuple):
    """Penalties whose strength is in proportion to a misfit."""

    rows: slice
    """Among the residuals."""
    misfit: np.ndarray
    """The weighted errors whose length that is."""


class Rounds:
    """One fit's progress, which an interruption leaves readable."""

    precedes_leverage = False

    def __init__(self, objective: Objective, starts: np.ndarray, max_iterations: int, is_robust: bool) -> None:
        self.objective = objective
        self.starts = starts
        self.max_iterations = max_iterations
        self.is_robust = is_robust
        self.adjustments = objective.no_adjustments()
        self.robust_scale: float | None = None
        self.iterations = 0
        self.unpriced: tuple[Descent, Adjustments] | None = None
        """The latest descent, until it has been repriced."""
        self.best: Round | None = None
        self.is_settled = False
        self.pull: Pull | None = None

    def run(self, warm_ups: list[Penalty], tell: Callable[[str], None]) -> None:
        """`warm_ups` are stiffer penalties under which to descend first."""
        tell("compiling and fitting")
        with beside_compilation(*self.objective.warm_ups()):
            for penalty in warm_ups:
                self._descend(min(self.max_iterations, _WARM_UP_ITERATIONS // len(warm_ups)), penalty)
            self._descend_fully()
        for number in range(_MOST_ROUNDS):
            if number:
                self._descend_fully()
            latest = self._reprice()
            self.is_settled = self._has_settled(latest)
            self._keep_if_best(latest)
            errors = latest.true.repriced.counted_errors(self.objective.quotes.weight)
            tell(f"round {number + 1}: rms error {1e4 * root_mean_square(errors):.2f} bp")
            if self.is_settled:
                return
            weights = self.objective.weights(self.adjustments)
            step = latest.gap / np.where(weights > 0, weights, 1) * (1 if number < _FULL_CORRECTIONS else 0.5)
            self.adjustments = self.adjustments._replace(correction=self.adjustments.correction + step)

    def stop(self) -> None:
        """After an interruption: take account of a descent that had not been repriced."""
        self.is_settled = False
        if self.unpriced is not None:
            self._keep_if_best(self._reprice())

    def _descend(self, max_iterations: int, penalty: Penalty | None = None) -> Descent:
        with deferred_interrupts():
            descent = self.objective.descend(self.starts, self.adjustments, max_iterations, penalty)
            self.iterations += int(descent.iterations)
            self.unpriced = descent, self.adjustments
            self.starts = np.broadcast_to(descent.point, self.starts.shape)
        return descent

    def _descend_fully(self) -> None:
        descent = self._descend(self.max_iterations)
        if not self.is_robust:
            return
        weighted = np.flatnonzero(self.objective.quotes.weight)
        for _ in range(_MOST_REWEIGHTINGS):
            if not np.isfinite(descent.loss):
                return
            errors = descent.residuals[weighted] / self.objective.weights(self.adjustments)[weighted]
            self.robust_scale = robust.cauchy_scale(errors)
            trust = self.adjustments.trust.copy()
            trust[weighted] = robust.trust_in(errors, self.robust_scale)
            if abs(trust / self.adjustments.trust - 1).max() < _TRUST_SETTLED:
                return
            self.adjustments = self.adjustments._replace(trust=trust)
            descent = self._descend(self.max_iterations)

    def _reprice(self) -> Round:
        assert self.unpriced is not None
        descent, adjustments = self.unpriced
        objective = self.objective
        true = objective.true_errors(objective.model_at(descent.point))
        if (self.best is None and not np.isfinite(descent.loss)) or (true.repriced.status == Status.DIVERGES).any():
            raise _explanation(objective, true)
        weights = objective.weights(adjustments)
        fast = descent.residuals[: objective.rows]
        counted = true.errors.copy()
        counted[: len(objective.quotes)] = np.nan_to_num(true.repriced.counted_errors(objective.quotes.weight))
        change = weights * counted - fast
        # A lost quote's stand-in error says nothing of where to go, so it is no part of the correction.
        gap = np.where(np.isnan(true.errors), 0.0, np.nan_to_num(change))
        return Round(descent, adjustments, self.robust_scale, true, gap, descent.loss + change @ (change + 2 * fast))

    def _keep_if_best(self, latest: Round) -> None:
        if self.best is None or self.is_settled or latest.loss < self.best.loss:
            self.best = latest
        self.unpriced = None

    def _has_settled(self, latest: Round) -> bool:
        gap = np.linalg.norm(latest.gap)
        if not np.isfinite(latest.descent.loss):
            return False
        if gap <= _GAP_SETTLED + 2e-4 * np.sqrt(latest.descent.loss):
            return True
        # In a flat valley the parameters may drift on while the fit no longer changes.
        is_level = self.best is not None and abs(latest.loss - self.best.loss) < 1e-3 * latest.loss
        return bool(is_level and gap < 0.02 * np.sqrt(latest.loss))


def _explanation(objective: Objective, true: TrueErrors) -> PricingError:
    status = true.repriced.status
    if not status.any():
        return PricingError("the start gives no usable volatilities; start nearer, or from calibration.guess (--guess)")
    row = int(status.argmax())
    return PricingError(
        f"the quote of {objective.quotes.kind.describe(row)} cannot be priced: {Status(status[row]).message}"
    )
