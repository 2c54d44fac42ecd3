"""Black's prices and implied volatilities."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.compiled import compiled
from jaxpricer.engines.fourier import Valued
from jaxpricer.engines.settings import Fourier
from jaxpricer.models.model import Model
from jaxpricer.node import NON_NEGATIVE, POSITIVE, Values, as_numbers, is_traced, namespace
from jaxpricer.numerics import black
from jaxpricer.numerics.special import safe_sqrt
from jaxpricer.products.product import Product
from jaxpricer.status import Status
from jaxpricer.verbs import methods, pricing
from jaxpricer.verbs.driver import Book
from jaxpricer.verbs.methods import Method
from jaxpricer.verbs.pricing import Evaluation

_UNDETERMINED = 1e-3  # an error estimate of more than this share of the volatility; 5% from simulation
_REFINE_ABOVE = 5e-5
_NEWTON_STEPS = 12


class ImpliedVol(NamedTuple):
    vol: Array
    status: Array


def black_price(
    *, vol: Values, forward: Values, strike: Values, expiry: Values, discount: Values = 1.0, is_call: Values = True
) -> Array:
    """Black's (1976) price. It keeps relative accuracy far out of the money."""
    vol, expiry = as_numbers("vol", vol, NON_NEGATIVE), as_numbers("expiry", expiry, NON_NEGATIVE)
    return _black_price(vol, expiry, *_terms(forward, strike, discount, is_call))


def black_implied_vol(
    price: Values, *, forward: Values, strike: Values, expiry: Values, discount: Values = 1.0, is_call: Values = True
) -> ImpliedVol:
    """The volatility at which `black_price` is `price`. Outside the no-arbitrage bounds it is NaN, with a status.

    >>> found = black_implied_vol([7.965567455405804, 120.0], forward=100.0, strike=100.0, expiry=1.0)
    >>> round(float(found.vol[0]), 14), Status(int(found.status[1])).name
    (0.2, 'OUT_OF_BOUNDS')
    """
    price = price if is_traced(price) or isinstance(price, jax.Array) else np.asarray(price, float)
    expiry = as_numbers("expiry", expiry, POSITIVE)
    return _black_implied_vol(price, expiry, *_terms(forward, strike, discount, is_call))


def _terms(forward: Values, strike: Values, discount: Values, is_call: Values) -> list[Values]:
    methods.check_precision()
    named = {"forward": forward, "strike": strike, "discount": discount}
    return [*(as_numbers(name, value, POSITIVE) for name, value in named.items()), namespace(is_call).asarray(is_call)]


def _normalised(*terms: Array) -> tuple[Array, ...]:
    first, expiry, forward, strike, discount, is_call = jnp.broadcast_arrays(*terms)
    return first, safe_sqrt(expiry), forward * discount, black.log_ratio(strike, forward), jnp.where(is_call, 1.0, -1.0)


@compiled
def _black_price(*terms: Array) -> Array:
    vol, root, unit, x, sign = _normalised(*terms)
    return unit * black.price(x, vol * root, sign)


@compiled
def _black_implied_vol(*terms: Array) -> ImpliedVol:
    price, root, unit, x, sign = _normalised(*terms)
    vol = black.implied_deviation(price / unit, x, sign) / root
    return ImpliedVol(vol, jnp.where(jnp.isfinite(vol), Status.OK.value, Status.OUT_OF_BOUNDS.value))


def implied_vol(model: Model, product: Product, method: Method = "auto", *, tolerance: Values = None) -> Array:
    """Black's volatility of each price, on the index or its ratio; for a cap, one flat volatility.

    It is NaN where it has no meaning, as for digitals and swaps, or where the price's error leaves it undetermined.
    Called bare, it prices far wings by contour integration, and raises as `price` does.
    """
    result, vol = evaluate_with_vol(model, product, method, tolerance)
    pricing.require_ok(result.status)
    return pricing.as_array(vol)


def evaluate_with_vol(model: Model, product: Product, method: Method, tolerance: Values) -> tuple[Evaluation, Values]:
    methods.check_arguments(model, product)
    if product._form.payoff != "option":
        result = pricing.summarise(*pricing.value_legs(model, product, method, tolerance))
        return result, result.price * np.nan
    settings = methods.simulation(method) or methods.ladder(method, model)[0]
    limit = _UNDETERMINED if isinstance(settings, Fourier) else 0.05
    # A PDE's error estimate is the same for every strike, and a contour's solves cost far more.
    threshold = limit if isinstance(settings, Fourier) and model._solves_pde(settings.approximation) else _REFINE_ABOVE
    latest: list[Any] = []

    def wants_contour(book: Book, legs: Valued) -> np.ndarray:
        latest[:] = legs.error.copy(), _flat_vol(book, legs)
        loose = np.broadcast_to(~(latest[1][1] <= threshold)[..., None], book.shape).reshape(-1)
        return loose & (legs.status == Status.OK.value) & (legs.error > 1e-9 * abs(legs.unit * legs.time_value))

    book, legs = pricing.value_legs(model, product, method, tolerance, wants_contour=wants_contour)
    vol, spread = latest[1] if latest and np.array_equal(latest[0], legs.error) else _flat_vol(book, legs)
    return pricing.summarise(book, legs), book.spoil(vol * namespace(spread).where(spread <= limit, 1.0, np.nan))


def fitted_vols(model: Model, product: Product, settings: Method, tolerance: float, floor: float, price: Values) -> Any:
    """For an optimiser: the model's volatilities less those of any given prices. All stay finite, because `floor`
    is added to each time value."""
    book, legs = pricing.value_legs(model, product, settings, tolerance)
    own = jnp.minimum(legs.time_value + floor, jnp.minimum(1, jnp.exp(legs.x)) * (1 - floor))
    vol = _flat_vol(book, legs._replace(time_value=own))[0]
    return vol if price is None else vol - _quoted_vol(book, legs, price, floor)


def vol_of_price(model: Model, product: Product, method: Method, price: np.ndarray) -> np.ndarray:
    """The flat volatilities of given prices, on the model's forwards. NaN for one that has no time value."""
    return _quoted_vol(*pricing.value_legs(model, product, method, None), price, 0.0)


def _quoted_vol(book: Book, legs: Valued, price: Values, floor: float) -> Values:
    xp, shape = namespace(legs, price), legs.time_value + 1e-12
    quoted = xp.maximum(price - book.total(legs.value - legs.time_value * legs.unit), 0) + floor * book.total(legs.unit)
    share = xp.where(quoted > 0, quoted, np.nan) / book.total(shape * legs.unit)
    return _flat_vol(book, legs._replace(time_value=shape * xp.repeat(share, book.shape[-1])))[0]


def _flat_vol(book: Book, legs: Valued) -> tuple[Values, Values]:
    """Each trade's volatility, and its relative error."""
    xp = namespace(book.legs, legs)
    term = book.legs.expiry - (0.0 if book.legs.start is None else xp.maximum(book.legs.start, 0.0))
    fields = [field.reshape(-1, book.shape[-1]) for field in (legs.time_value, legs.x, legs.unit, legs.error, term)]
    count = len(fields[0])
    if xp is np and count:  # a few sizes serve every book
        size = max(256, 2 ** int(np.ceil(np.log2(count))))
        fields = [np.pad(field, ((0, size - count), (0, 0)), mode="edge") for field in fields]
    vol, spread = (xp.asarray(result)[:count].reshape(book.shape[:-1]) for result in _solve_flat(*fields))
    return vol, spread


@compiled
def _solve_flat(time_value: Array, x: Array, unit: Array, error: Array, term: Array) -> tuple[Array, Array]:
    root, sign = safe_sqrt(term), jnp.where(x >= 0, 1.0, -1.0)
    if x.shape[1] == 1:
        vol = black.implied_deviation(time_value, x, sign) / root
    else:
        weight = jnp.where(root > 0, abs(unit), 0.0)
        target = (weight * time_value).sum(1, keepdims=True)

        def improve(vol: Array) -> Array:
            """Newton's step for the log of the value, in the log of the volatility."""
            value, slope = jax.jvp(lambda vol: black.price(x, vol * root, sign), (vol,), (vol,))
            value, slope = ((weight * part).sum(1, keepdims=True) for part in (value, slope))
            return vol * jnp.exp(jnp.clip(jnp.log(target / value) * value / slope, -1, 1))

        own = lax.stop_gradient(black.implied_deviation(time_value, x, sign) / root)
        vol = jnp.take_along_axis(own, jnp.nanargmax(weight * time_value, 1, keepdims=True), 1)
        vol = lax.fori_loop(0, _NEWTON_STEPS, lambda _, vol: improve(vol), vol)
        # Steps from the root carry its implicit derivatives, to the third.
        vol = lax.fori_loop(0, 2, lambda _, vol: improve(vol), lax.stop_gradient(vol))
    vega = jnp.where(root > 0, abs(unit) * black.vega(x, vol * root) * vol * root, 0.0).sum(1)
    return vol[:, 0], lax.stop_gradient(error.sum(1) / vega)
