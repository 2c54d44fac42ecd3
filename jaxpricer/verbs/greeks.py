"""Every Greek of every option, by forward-mode differentiation in one pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.compiled import compiled
from jaxpricer.engines.fourier import Job, Market, Valued, value_on
from jaxpricer.engines.monte_carlo import REFUSAL
from jaxpricer.errors import InputError
from jaxpricer.models import names
from jaxpricer.models.mercurio_moreni import MercurioMoreni
from jaxpricer.models.model import Model
from jaxpricer.node import Values
from jaxpricer.products.product import Legs, Product
from jaxpricer.verbs import driver, methods, pricing
from jaxpricer.verbs.methods import Method

NAMED = ("delta", "gamma", "vega", "volga", "vanna", "theta", "rho_domestic", "rho_foreign")


class Greeks(NamedTuple):
    """Plain derivatives, times the notional, with the model's other numbers and the trade's `base` held.

    One that the model lacks is NaN, as are all those of an option whose status is not OK.
    """

    price: Array
    status: Array
    delta: Array
    """In `spot`."""
    gamma: Array
    vega: Array
    """In today's volatility: `sqrt(v0)`, `vol0` or `sigma`."""
    volga: Array
    vanna: Array
    theta: Array
    """Per year, as the trade's dates come nearer while curves and knots stay put in time to maturity."""
    rho_domestic: Array
    """In a parallel shift of the continuous zero rates."""
    rho_foreign: Array
    parameters: dict[str, Array]
    """In each of the model's numbers, by dotted name."""


class _Sensitive(NamedTuple):
    value: Array
    error: Array
    status: Array
    named: Array
    direct: Array
    curves: Array


def column_names(model: Model) -> list[str]:
    return [*NAMED, *(f"d_{name}" for name in names.parameters(model))]


def greeks(model: Model, product: Product, method: Method = "auto", *, tolerance: Values = None) -> Greeks:
    """The price, its status and every Greek. It does not raise for a price that fails. Simulation is refused.

    >>> import jaxpricer as jp
    >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.0))
    >>> round(float(jp.greeks(model, jp.European(strike=100.0, expiry=1.0)).delta), 6)
    0.539828
    """
    result, columns = evaluate_with_greeks(model, product, method, tolerance)
    price, status, *arrays = pricing.as_array([result.price, result.status, *columns.values()])
    by_name = dict(zip(names.parameters(model), arrays[len(NAMED) :], strict=True))
    return Greeks(price, status, *arrays[: len(NAMED)], parameters=by_name)  # type: ignore[call-arg, misc]


def evaluate_with_greeks(
    model: Model, product: Product, method: Method, tolerance: Values
) -> tuple[pricing.Evaluation, dict[str, Values]]:
    methods.check_arguments(model, product)
    if methods.simulation(method):
        raise InputError(REFUSAL)
    book, legs = driver.run(_greek_tile, model, product, method, tolerance, smooth=True)
    found: dict[str, Values] = {}
    for group, values in zip((NAMED, *_routes(model)), (legs.named, legs.direct, legs.curves), strict=True):
        found |= zip(group, book.spoil(book.total(values)), strict=True)
    found["spot"] = found["delta"]
    return pricing.summarise(book, legs), {name: found[name.removeprefix("d_")] for name in column_names(model)}


def _routes(model: Model) -> tuple[list[str], list[str]]:
    """The numbers that the transform depends on, and those of the curves. A market model's rates are among both."""
    numbers = [name for name in names.parameters(model) if name != "spot"]
    outside = "foreign." if getattr(model, "libor", None) else ("domestic.", "foreign.")
    curves = [name for name in numbers if name.startswith(("domestic.", "foreign."))]
    return [name for name in numbers if not name.startswith(outside)], curves


@compiled
def _greek_tile(job: Job, model: Model, legs: Legs, tolerance: Values) -> _Sensitive:
    """Each direction moves only the transform, so the strikes' sines are shared, and a Greek costs one more sum.

    Curves and spot reach a price only through a few numbers for each row, so theirs come by the chain rule.
    """
    numbers, market, (direct, curves) = names.parameters(model), Market.read(model, legs), _routes(model)

    def moved(among: list[str], time: Array, bumps: Array) -> tuple[Model, Legs]:
        nearer = legs._replace(start=None if legs.start is None else legs.start - time, expiry=legs.expiry - time)
        return names.replaced(model, {name: numbers[name] + bumps[n] for n, name in enumerate(among)}), nearer

    def value(vol: Array, bumps: Array) -> tuple[Array, Valued]:
        forward, variance, more_vol, time = bumps[:4]
        bumped, nearer = moved(direct, time, bumps[4:])
        bumped = bumped._with(volatility=bumped.volatility._bumped(vol + more_vol))
        valued = value_on(job, bumped, nearer, tolerance, market, noise=(forward, variance))
        return valued.value, valued

    def first_order(vol: Array) -> tuple[Array, Valued]:
        slopes, valued = jax.jacfwd(value, 1, has_aux=True)(vol, jnp.zeros(4 + len(direct)))
        return jnp.moveaxis(slopes, -1, 0), valued

    # Today's volatility reaches little of the transform, so differentiating again in that alone is cheap.
    slopes, in_vol, valued = jax.jvp(first_order, (0.0,), (1.0,), has_aux=True)
    price, (in_forward, in_variance, vega, in_time) = valued.value, slopes[:4]

    pending, tilt = False if legs.start is None else legs.start[:, None] > 0, job.form.tilt
    in_start = jnp.where(pending, tilt * price - in_forward, 0.0)
    exposure = jax.jacfwd(lambda bumps: Market.read(*moved(curves, bumps[0], bumps[1:])))(jnp.zeros(1 + len(curves)))
    # Each row of weights moves time and the curves' numbers: theta, the two rhos, and then each number alone.
    shifts = [getattr(model, side)._parallel_shift(f"{side}.") for side in ("domestic", "foreign")]
    single = jnp.eye(1 + len(curves))
    weights = jnp.array([[0.0, *(shift.get(name, 0.0) for name in curves)] for shift in shifts])
    weights = jnp.concatenate([single[:1], weights, single[1:]])
    a, b, c = ((weights @ field.T)[..., None] for field in exposure)
    moves = a * price[None] + b * in_forward[None] + c * in_start[None]
    if shared := [name for name in direct if name in curves]:
        in_shared = slopes[4:][np.isin(direct, shared)]
        moves += jnp.tensordot(weights[:, np.isin(["time", *curves], shared)], in_shared, 1)

    spot = jnp.nan if model.spot is None else model.spot
    delta = (in_forward + in_start) / spot
    gamma = jnp.where(pending, 0 * price, 2 * in_variance) / spot**2
    vanna = jnp.where(pending, tilt * vega, in_vol[0]) / spot
    theta = moves[0] + (jnp.nan if isinstance(model, MercurioMoreni) else in_time)  # its trades cannot leave its dates
    named = jnp.stack([delta, gamma, vega, in_vol[2], vanna, theta, moves[1], moves[2]])
    return _Sensitive(price, valued.error, valued.status, named, slopes[4:], moves[3:])
