"""The least-squares problem: fast residuals for the compiled loop, and the true errors that correct them.

Rows are the quotes, then any swap rates, then the penalties, then the wall that keeps correlations valid.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from calibration.fitting.levenberg import Bounds
from calibration.fitting.optimiser import LeastSquares, Outcome, minimise
from calibration.fitting.space import Penalty, Space, moves_correlations
from calibration.quotes import Quotes
from calibration.quotes.curves import as_pillars
from calibration.quotes.kind import Repriced
from calibration.quotes.residuals import LOOSE_TOLERANCE, FastVols
from calibration.quotes.vanillas import shares_one_shape
from jaxpricer import Cosine, Model, YearOnYearSwap, fair_rate
from jaxpricer.core import Role
from jaxpricer.core.node import with_fields
from jaxpricer.engines import Method
from jaxpricer.models import Parameter, with_unchecked_parameters
from jaxpricer.models.transform import Solver
from jaxpricer.runtime import Work, kernel
from jaxpricer.verbs import Pricer

_SWAP_WEIGHT = 3000.0  # in volatility points for a unit of rate, so that 1 bp of rate costs 30 of volatility
_RETRACTION_HALVINGS = 16
_MOST_SLOPES_WHEN_SHORT = 2048
WALL_MARGIN = 0.015
"""Free correlations are steered back once a pivot of their matrix falls below this."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    """All that compiles again when it changes."""

    names: tuple[str, ...]
    moves_correlations: bool
    optimiser: optax.GradientTransformation | None
    swaps: YearOnYearSwap | None
    approximation: str | None


class Inputs(NamedTuple):
    """All that does not."""

    model: Model
    space: Space
    fast_vols: FastVols
    target: np.ndarray
    """What the fast values should be, with the correction taken off."""
    weight: np.ndarray
    """Takes an error to a residual in volatility points, whose squares add up to the weighted mean square."""
    penalty: Penalty


def model_at(structure: Structure, inputs: Inputs, point: Array) -> Model:
    values = inputs.space.traced_values(point)
    return with_unchecked_parameters(inputs.model, dict(zip(structure.names, values, strict=True)))


def residuals_at(structure: Structure, inputs: Inputs, point: Array) -> Array:
    moved_to = functools.partial(model_at, structure, inputs)
    values = inputs.fast_vols.at(moved_to, point)
    if structure.swaps is not None:
        settings = Cosine(approximation=structure.approximation)
        swaps = fair_rate(moved_to(point), structure.swaps, settings, tolerance=LOOSE_TOLERANCE)
        values = jnp.concatenate([values, swaps.rate])
    rows = [inputs.weight * (values - inputs.target), inputs.penalty.matrix @ point - inputs.penalty.target]
    if structure.moves_correlations:
        rows.append(jnp.maximum(1 - moved_to(point).correlation_pivots() / WALL_MARGIN, 0) ** 2)
    return jnp.concatenate(rows)


def _is_short(structure: Structure, inputs: Inputs, starts: np.ndarray, _: int) -> bool:
    """A descent is one call, so it cannot change to full code on the way."""
    work = math.prod(starts.shape) * inputs.target.shape[0]
    return structure.optimiser is None and work <= _MOST_SLOPES_WHEN_SHORT


@kernel(Work.INTRICATE, purpose="the fit", is_light=_is_short)
def descend(structure: Structure, inputs: Inputs, starts: np.ndarray, max_iterations: int) -> Outcome:
    """From each of the starts, along the first axis."""

    def pivots(point: Array) -> Array:
        return jnp.asarray(model_at(structure, inputs, point).correlation_pivots())

    def retract(valid: Array, wanted: Array) -> Array:
        if not structure.moves_correlations:
            return wanted

        def go_further(turn: Array, share: Array) -> Array:
            further = jnp.minimum(share + 0.5**turn, 1)
            return jnp.where((pivots(valid + further * (wanted - valid)) > 0).all(), further, share)

        share = lax.fori_loop(0, _RETRACTION_HALVINGS, go_further, jnp.zeros(()))
        return jnp.where(share == 1, wanted, valid + share * (wanted - valid))

    space = inputs.space
    size = len(inputs.target) + len(inputs.penalty.target)
    if structure.moves_correlations:
        size += jax.eval_shape(pivots, starts[0]).size
    bounds = Bounds(jnp.arcsinh(space.low / space.unit), jnp.arcsinh(space.high / space.unit))
    problem = LeastSquares(functools.partial(residuals_at, structure, inputs), size, bounds, retract)

    def from_start(start: Array) -> Outcome:
        return minimise(problem, structure.optimiser, start, jnp.asarray(max_iterations))

    if len(starts) == 1:
        return jax.tree.map(lambda leaf: leaf[None], from_start(starts[0]))
    return jax.vmap(lambda start: from_start(retract(starts[0], start)))(starts)


class TrueErrors(NamedTuple):
    repriced: Repriced
    errors: np.ndarray
    """Model less market: of the quotes, then of any swap rates. NaN for a quote that has no volatility."""


class Adjustments(NamedTuple):
    """What the rounds of a fit change between descents, for each quote and swap rate."""

    correction: np.ndarray
    """The true error less the fast one."""
    trust: np.ndarray
    """The factor by which a robust loss multiplies the weight of the squared error."""


class Objective:
    def __init__(
        self,
        model: Model,
        quotes: Quotes,
        free: list[Parameter],
        space: Space,
        penalty: Penalty,
        method: Method = "auto",
        optimiser: optax.GradientTransformation | None = None,
    ) -> None:
        self.model = model
        self.quotes = quotes
        self.free = free
        self.names = [parameter.name for parameter in free]
        self.space = space
        self.method = method
        swap_times, self.swap_rates = as_pillars(quotes.yoy_swap_rates or {})
        swaps = YearOnYearSwap(strike=0.0, expiry=swap_times) if len(swap_times) else None
        self.structure = Structure(tuple(self.names), moves_correlations(free), optimiser, swaps, self._approximation())
        quoted_vols = np.zeros(len(quotes)) if quotes.vol is None else quotes.vol
        weights = 100 * np.sqrt(quotes.weight / quotes.weight.sum())
        fast_vols = quotes.kind.fast_vols(model, self.structure.approximation)
        self.inputs = Inputs(
            model=model.undated(),
            space=space,
            fast_vols=with_fields(fast_vols, reversible=optimiser is not None),
            target=np.append(quoted_vols, self.swap_rates),
            weight=np.append(weights, np.full(len(swap_times), _SWAP_WEIGHT)),
            penalty=penalty,
        )

    def _approximation(self) -> str | None:
        """The fast one knows nothing of the volatility's correlation with the rates, but the expansion does."""
        engine = Pricer(self.model, self.method).fourier
        if any(parameter.role is Role.VOL_RATE_CORRELATION for parameter in self.free):
            return "expansion" if engine.solver is Solver.PDE else engine.ladder.approximation
        return self.model.fast_approximation() or engine.ladder.approximation

    def without_approximation(self) -> tuple[Structure, FastVols]:
        """Those of residuals that can be traced, by the method that was asked for."""
        approximation = Pricer(self.model, self.method).fourier.ladder.approximation
        structure = dataclasses.replace(self.structure, approximation=approximation)
        return structure, self.quotes.kind.fast_vols(self.model, approximation)

    @property
    def rows(self) -> int:
        """How many quotes and swap rates there are."""
        return len(self.inputs.target)

    def no_adjustments(self) -> Adjustments:
        return Adjustments(np.zeros(self.rows), np.ones(self.rows))

    def weights(self, adjustments: Adjustments) -> np.ndarray:
        return self.inputs.weight * np.sqrt(adjustments.trust)

    def model_at(self, point: np.ndarray) -> Model:
        return with_unchecked_parameters(self.model, dict(zip(self.names, self.space.values(point), strict=True)))

    def descend(
        self, starts: np.ndarray, adjustments: Adjustments, max_iterations: int, penalty: Penalty | None = None
    ) -> "Descent":
        """The outcome of the best start."""
        count = len(self.quotes)
        fast_vols, size = self.padded_vols
        spare = np.full(size - count, count)  # where the padding goes, which has no weight
        inputs = self.inputs._replace(
            fast_vols=fast_vols,
            target=np.insert(self.inputs.target - adjustments.correction, spare, 0.0),
            weight=np.insert(self.weights(adjustments), spare, 0.0),
            penalty=penalty or self.inputs.penalty,
        )
        outcomes = jax.device_get(descend(self.structure, inputs, starts, max_iterations))
        best = Descent._make(field[outcomes.loss.argmin()] for field in outcomes)
        residuals, jacobian = (np.delete(rows, slice(count, size), 0) for rows in (best.residuals, best.jacobian))
        return best._replace(residuals=residuals, jacobian=jacobian)

    @functools.cached_property
    def padded_vols(self) -> tuple[FastVols, int]:
        return self.inputs.fast_vols.padded(len(self.quotes))

    def warm_ups(self) -> list[Callable[[], object]]:
        """Work that compiles what `true_errors` will need."""
        works: list[Callable[[], object]] = [lambda: self.quotes.kind.warm_up(Pricer(self.model, self.method))]
        if (swaps := self.structure.swaps) is not None:
            works.append(lambda: fair_rate(self.model, swaps, self.method))
        return works

    def true_errors(self, model: Model) -> TrueErrors:
        repriced = self.quotes.kind.reprice(Pricer(model, self.method, in_batch=shares_one_shape()))
        errors = repriced.model_vol - repriced.market_vol
        if self.structure.swaps is not None:
            rates = np.asarray(fair_rate(model, self.structure.swaps, self.method).rate)
            errors = np.append(errors, rates - self.swap_rates)
        return TrueErrors(repriced, errors)


class Descent(NamedTuple):
    """An `Outcome` on the host. Its residuals are weighted, and hold the correction."""

    point: np.ndarray
    loss: float
    residuals: np.ndarray
    jacobian: np.ndarray
    iterations: int
    converged: bool
