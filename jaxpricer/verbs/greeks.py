"""Every Greek of every option, by forward-mode differentiation in one pass."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
    columns: Array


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
    totals = book.total(legs.columns)
    columns = {name: book.spoil(totals[..., n]) for n, name in enumerate(column_names(model))}
    return pricing.summarise(book, legs), columns


@functools.partial(jax.jit, static_argnums=0)
def _greek_tile(job: Job, model: Model, legs: Legs, tolerance: Values) -> _Sensitive:
    """Curves and spot reach a price only through a few numbers for each row, so theirs come by the chain rule."""
    numbers, is_market_model = names.parameters(model), isinstance(model, MercurioMoreni)
    curves = [name for name in numbers if name.startswith(("domestic.", "foreign."))]
    direct = [name for name in numbers if name not in (*curves, "spot")]
    direct += [name for name in curves if name.startswith("domestic.") and getattr(model, "libor", None)]

    def moved(among: list[str], bumps: Array) -> Model:
        return names.replaced(model, {name: numbers[name] + bumps[n] for n, name in enumerate(among)})

    def value(bumps: Array) -> tuple[Array, Valued]:
        forward, vol, time = bumps[:3]
        nearer = legs._replace(start=None if legs.start is None else legs.start - time, expiry=legs.expiry - time)
        market, bumped = Market.read(model, nearer), moved(direct, bumps[3:])
        bumped = bumped._with(volatility=bumped.volatility._bumped(vol))
        valued = value_on(job, bumped, nearer, tolerance, market._replace(forward=market.forward + forward))
        return valued.value, valued

    def along(first: Array, second: Array) -> tuple[Valued, Array, Array, Array]:
        def slope(bumps: Array) -> tuple[tuple[Array, Array], Valued]:
            price, change, valued = jax.jvp(value, (bumps,), (first,), has_aux=True)
            return (price, change), valued

        (_, in_first), (in_second, in_both), valued = jax.jvp(slope, (jnp.zeros_like(first),), (second,), has_aux=True)
        return valued, in_first, in_second, in_both

    # Three pairs of directions give the second derivatives, and each further pair two first ones.
    count = 3 + len(direct)
    pairs = np.array([(0, 0), (1, 1), (0, 1), *((n, min(n + 1, count - 1)) for n in range(2, count, 2))])
    valued, in_first, in_second, in_both = jax.vmap(along, out_axes=(None, 0, 0, 0))(*np.eye(count)[pairs.T])
    price, in_forward, vega = valued.value, in_first[0], in_first[1]
    theta, *slopes = ((in_first, in_second)[n % 2][2 + n // 2] for n in range(2, count))
    found = dict(zip(direct, slopes, strict=True))

    pending, tilt = False if legs.start is None else legs.start[:, None] > 0, job.form.tilt
    in_start = jnp.where(pending, tilt * price - in_forward, 0.0)
    exposure = jax.jacfwd(lambda bumps: Market.read(moved(curves, bumps), legs))(jnp.zeros(len(curves)))
    for n, name in enumerate(curves):
        parts = (part * field[:, n, None] for part, field in zip((price, in_forward, in_start), exposure, strict=True))
        found[name] = sum(parts, found.get(name, jnp.zeros(())))
    rhos = [
        sum(found[f"{side}.{name}"] * slope for name, slope in getattr(model, side)._parallel_shift().items())
        for side in ("domestic", "foreign")
    ]
    spot = jnp.nan if model.spot is None else model.spot
    found["spot"] = (in_forward + in_start) / spot
    gamma = jnp.where(pending, 0 * price, in_both[0] - in_forward) / spot**2
    vanna = jnp.where(pending, tilt * vega, in_both[2]) / spot
    theta = theta * jnp.nan if is_market_model else theta  # its trades cannot leave its dates
    columns = [found["spot"], gamma, vega, in_both[1], vanna, theta, *rhos, *(found[name] for name in numbers)]
    return _Sensitive(price, valued.error, valued.status, jnp.stack(columns, -1))
