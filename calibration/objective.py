"""The least-squares problem: fast residuals for the compiled loop, and the true ones that correct them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxpricer as jp
from calibration import optimiser
from calibration.quotes import MAX_QUOTES, Quotes
from calibration.space import Space, moves_matrix
from jaxpricer import extension as ext

_FLOOR = 1e-9  # of the forward: the least time value that the loop tells from none
_LOOSE = 1e-2  # a rough price is better than none, since the correction mends it
_SWAP_WEIGHT = 3000.0  # in volatility points for a unit of rate, so that 1 bp of rate costs 30 of volatility
_FEW_PARAMETERS = 10
_SIZES = ext.Sizes(row_cost=100, widths=(8, 16, 32, 64, 256), most_rows=MAX_QUOTES)
MARGIN = 0.015
"""Free correlations are steered back once they come this near to being impossible."""


class Inputs(NamedTuple):
    """All that may change without compiling again. Rows are the quotes, then any swap rates."""

    model: ext.Model
    space: Space
    grid: Any
    """For calls and puts: the product with a row for each expiry, and each quote's place in it."""
    prices: Any
    target: np.ndarray
    """What the fast values should be, with the correction taken off."""
    weight: np.ndarray
    penalty: tuple[np.ndarray, np.ndarray]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Structure:
    names: tuple[str, ...]
    settings: jp.Cosine | jp.Contour
    optimiser: Any
    caps: tuple[tuple[tuple[int, ...], ext.Product], ...]
    """Their dates stay concrete, so that trades share each period's transform."""
    swaps: jp.YearOnYearSwap | None


def _model_at(structure: Structure, inputs: Inputs, z: ext.Values) -> ext.Model:
    return ext.replaced(inputs.model, dict(zip(structure.names, inputs.space.values(z), strict=True)))


def _fast_values(structure: Structure, inputs: Inputs, z: Array) -> Array:
    def vols(z: Array, product: ext.Product, price: ext.Values = None) -> Array:
        return ext.fitted_vols(_model_at(structure, inputs, z), product, structure.settings, _LOOSE, _FLOOR, price)

    if inputs.grid is None:
        rows = [np.array(rows) for rows, _ in structure.caps]
        parts = [
            vols(z, product, None if inputs.prices is None else inputs.prices[some])
            for some, (_, product) in zip(rows, structure.caps, strict=True)
        ]
        values = jnp.concatenate(parts)[np.argsort(np.concatenate(rows))]
    elif isinstance(structure.settings, jp.Contour) and len(z) > _FEW_PARAMETERS:
        # Each quote has its own contour, so its gradient in reverse costs the same however many parameters there are.
        fixed = lax.stop_gradient(z)
        values, slopes = jax.vmap(jax.value_and_grad(vols), (None, 0))(fixed, inputs.grid[0])
        values += slopes @ (z - fixed)
    else:
        values = vols(z, inputs.grid[0]).ravel()[inputs.grid[1]]
    if structure.swaps is None:
        return values
    swaps = jp.fair_rate(_model_at(structure, inputs, z), structure.swaps, structure.settings, tolerance=_LOOSE)
    return jnp.concatenate([values, swaps.rate])


@functools.partial(ext.compiled, work=lambda *_: ext.Work.INTRICATE)
def _descend(structure: Structure, inputs: Inputs, starts: Array, max_iterations: Array) -> optimiser.Outcome:
    def room(z: Array) -> Array:
        return ext.correlation_room(_model_at(structure, inputs, z))

    def residuals(z: Array) -> Array:
        errors = _fast_values(structure, inputs, z) - inputs.target
        wall = jnp.maximum(1 - room(z) / MARGIN, 0) ** 2 * moves_matrix(inputs.model, structure.names)
        return jnp.concatenate([inputs.weight * errors, inputs.penalty[0] @ z - inputs.penalty[1], wall])

    def retract(valid: Array, wanted: Array) -> Array:
        if not moves_matrix(inputs.model, structure.names):
            return wanted

        def halve(turn: Array, share: Array) -> Array:
            further = jnp.minimum(share + 0.5**turn, 1)
            return jnp.where((room(valid + further * (wanted - valid)) > 0).all(), further, share)

        share = lax.fori_loop(0, 16, halve, jnp.zeros(()))
        return jnp.where(share == 1, wanted, valid + share * (wanted - valid))

    bounds = tuple(jnp.arcsinh(limit / inputs.space.unit) for limit in (inputs.space.low, inputs.space.high))
    count = len(inputs.target) + len(inputs.penalty[1]) + jax.eval_shape(room, starts[0]).size

    def run(start: Array) -> optimiser.Outcome:
        start = retract(starts[0], start) if len(starts) > 1 else start
        return optimiser.minimise(residuals, retract, structure.optimiser, start, bounds, count, max_iterations)  # type: ignore[arg-type]

    return jax.vmap(run)(starts) if len(starts) > 1 else jax.tree.map(lambda leaf: leaf[None], run(starts[0]))


class Truth(NamedTuple):
    """The quotes as `jaxpricer price` would value them."""

    model_vol: np.ndarray
    market_vol: np.ndarray
    price: np.ndarray
    status: np.ndarray
    errors: np.ndarray
    """Of the quotes, then of any swap rates."""


class Objective:
    def __init__(
        self,
        model: ext.Model,
        quotes: Quotes,
        names: list[str],
        space: Space,
        penalty: Any,
        method: Any,
        optimiser: Any,
    ) -> None:
        self.model, self.quotes, self.names, self.space, self.method = model, quotes, names, space, method
        self.products = quotes._products()
        approximation = ext.ladder(method, model)[0].approximation
        # The proxy knows nothing of the volatility's correlation with the rates, so it cannot fit that.
        if isinstance(model, jp.Hybrid) and not any(name.startswith("corr") and ".vol" in name for name in names):
            approximation = "proxy"
        times, self.swap_rates = np.array(sorted((quotes.yoy_swap_rates or {}).items())).reshape(-1, 2).T
        self.structure = Structure(
            names=tuple(names),
            settings=_settings(model, quotes, approximation),
            optimiser=optimiser,
            caps=tuple((tuple(rows.tolist()), product) for rows, product in self.products) * quotes._are_caps,
            swaps=jp.YearOnYearSwap(strike=0.0, expiry=times) if len(times) else None,
        )
        self.inputs = Inputs(
            model=dataclasses.replace(model, valuation_date=None),
            space=space,
            grid=None if quotes._are_caps else _grid(quotes, isinstance(self.structure.settings, jp.Contour)),
            prices=quotes.price,
            target=np.append(0 * quotes.expiry if quotes.vol is None else quotes.vol, self.swap_rates),
            weight=np.append(100 * np.sqrt(quotes.weight / quotes.weight.sum()), 0 * times + _SWAP_WEIGHT),
            penalty=penalty,
        )

    def model_at(self, z: np.ndarray) -> ext.Model:
        return ext.replaced(self.model, dict(zip(self.names, self.space.values(z), strict=True)))

    def descend(self, starts: np.ndarray, correction: np.ndarray, max_iterations: int, **changes: Any) -> Any:
        """The outcome of the best start. Its residuals are weighted, and hold the correction."""
        inputs = self.inputs._replace(target=self.inputs.target - correction, **changes)
        outcomes = jax.device_get(_descend(self.structure, inputs, starts, max_iterations))
        return optimiser.Outcome(*(field[outcomes.loss.argmin()] for field in outcomes))

    def compile_truth(self) -> None:
        """A PDE's kernel serves any quotes, so it can be made before they are fitted."""
        settings: Any = ext.ladder(self.method, self.model)[0]
        if not self.quotes._are_caps and self.model._solves_pde(settings.approximation):
            one = jp.European(strike=self.quotes.strike[0], expiry=self.quotes.expiry[0])
            ext.evaluate_with_vol(self.model, one, settings, None)

    def truth(self, model: ext.Model) -> Truth:
        vol, price, status = (np.zeros(len(self.quotes), kind) for kind in (float, float, int))
        market = np.zeros_like(vol) if self.quotes.vol is None else self.quotes.vol
        for rows, product in self.products:
            result, vol[rows] = ext.evaluate_with_vol(model, product, self.method, None)
            price[rows], status[rows] = result.price, result.status
            if self.quotes.price is not None:
                market[rows] = ext.vol_of_price(model, product, self.method, self.quotes.price[rows])
        swaps = self.structure.swaps
        rates = np.zeros(0) if swaps is None else np.asarray(jp.fair_rate(model, swaps, self.method).rate)
        return Truth(vol, market, price, status, np.append(vol - market, rates - self.swap_rates))


def _settings(model: ext.Model, quotes: Quotes, approximation: str | None) -> jp.Cosine | jp.Contour:
    """A fit with a smile's worth of freedom runs to heavy tails, where a few strikes cost less by contour."""
    expiries = len(np.unique(quotes.expiry))
    is_flexible = expiries == 1 or any(".values." in name for name in jp.parameters(model))
    if is_flexible and not quotes._are_caps and len(quotes) <= 16 * expiries:
        return jp.Contour(approximation=approximation, points=80)
    return jp.Cosine(approximation=approximation, aim=2e-9)


def _grid(quotes: Quotes, is_flat: bool) -> tuple[jp.European, np.ndarray]:
    """Rows of one expiry, padded to a few widths, so that tomorrow's quotes compile nothing."""
    if is_flat:
        calls = jax.tree.map(lambda leaf: np.broadcast_to(leaf, len(quotes)), quotes._products()[0][1])
        return calls, np.arange(len(quotes))
    take, place = ext.arrange(np.unique(quotes.expiry, return_inverse=True)[1], _SIZES)
    return jp.European(strike=quotes.strike[take[0]], expiry=quotes.expiry[take[0, :, :1]]), place
