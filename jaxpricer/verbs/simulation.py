"""`simulate`, and prices by simulation."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.compiled import compiled
from jaxpricer.engines import monte_carlo
from jaxpricer.engines.dynamics import Observation
from jaxpricer.engines.fourier import Valued, value_tile
from jaxpricer.engines.monte_carlo import Chunks, MonteCarlo, refusing_derivatives
from jaxpricer.errors import InputError
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.model import Model
from jaxpricer.node import NON_NEGATIVE, Values, as_numbers, in_range, is_traced, namespace
from jaxpricer.products.product import Form, Legs, Product
from jaxpricer.status import Status
from jaxpricer.verbs import driver, methods
from jaxpricer.verbs.driver import Book

_LEGS_AT_ONCE = 256


class Estimate(NamedTuple):
    mean: Array
    error: Array
    """The standard error."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Paths:
    """Arrays with a row for each path and a column for each time."""

    times: Array
    index: Array
    discount: Array
    """The reciprocal of the domestic bank account: a payment times this, averaged, is today's value."""
    volatility: Array
    antithetic: bool = dataclasses.field(metadata={"static": True})
    """Whether rows `2k` and `2k + 1` mirror each other."""

    def estimate(self, values: Values) -> Estimate:
        """The mean of one value for each path, and its standard error, which allows for the antithetic pairs."""
        samples = (values[::2] + values[1::2]) / 2 if self.antithetic else values
        return Estimate(samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples)))


def simulate(model: Model, times: Values, method: MonteCarlo | None = None) -> Paths:
    """Paths at `times`, in years, for a payoff of your own. Derivatives through them are refused.

    >>> import jaxpricer as jp
    >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
    >>> paths = jp.simulate(model, [1.0, 2.0], jp.MonteCarlo(key=1, paths=10_000))
    >>> mean, error = paths.estimate(paths.discount[:, -1] * paths.index[:, -1])
    >>> bool(abs(mean - 100) < 3 * error)
    True
    """
    methods.check_arguments(model)
    times = as_numbers("times", times, NON_NEGATIVE).reshape(-1)
    if not isinstance(method, MonteCarlo | None) or not times.size:
        raise InputError("simulate takes a model, at least one time, and MonteCarlo settings")
    if not is_traced(times) and not is_traced(covered := model._covers(times)) and not covered.all():
        raise InputError(f"times has {times[~np.asarray(covered)][0]}, which is not among the model's")
    return _simulate(model._with(valuation_date=None), times, method or MonteCarlo())


@compiled
@refusing_derivatives
def _simulate(model: Model, times: Array, settings: MonteCarlo) -> Paths:
    chunks = jnp.arange(Chunks.of(settings).number)
    seen = lax.map(lambda chunk: monte_carlo.run_chunk([model], times, settings, chunk)[0], chunks)
    spoil = jnp.where(in_range(model) & model._is_consistent() & (times >= 0).all(), 1.0, jnp.nan)

    def by_path(values: Array) -> Array:
        paired = values.reshape(len(chunks), len(times), 2, -1).transpose(0, 3, 2, 1)
        return paired.reshape(-1, len(times))[: settings.paths] * spoil

    return Paths(times, by_path(seen.level), by_path(seen.discount), by_path(seen.volatility), settings.antithetic)


def value_legs(model: Model, product: Product, settings: MonteCarlo) -> tuple[Book, Valued]:
    """As the Fourier engines value legs. A trade's standard error is shared among its legs."""
    book, known = Book.of(product), None
    driver.check_spot(model, book)
    if not book.groups.size:
        return book, Valued._make(np.zeros(0, np.int8 if name == "status" else float) for name in Valued._fields)
    models = [model._with(valuation_date=None)]
    if settings.control_variate:
        if not (isinstance(model, Hybrid) and model._is_linked) or product._form.payoff == "path":
            raise InputError(
                "control_variate needs a hybrid model whose rates are correlated with the index or its volatility, "
                "and a product with a Fourier price"
            )
        models.append(model._unlinked()._with(valuation_date=None))
        known = book.total(driver.run(value_tile, models[1], product, "auto", None)[1].value).reshape(-1)

    xp, periods = namespace(book.legs[:2]), book.shape[-1]
    start = xp.zeros_like(book.legs.expiry) if book.legs.start is None else xp.maximum(book.legs.start, 0)
    _, first, groups = np.unique(book.groups, return_index=True, return_inverse=True)
    times = xp.concatenate([start[first], book.legs.expiry[first]])
    times, place = (times, np.arange(len(times))) if is_traced(times) else np.unique(times, return_inverse=True)
    places = place.reshape(2, -1)[:, groups].T.reshape(-1, periods, 2)
    legs = jax.tree.map(lambda field: field.reshape(-1, periods), book.legs._replace(start=start))
    terms = None
    if product._form.payoff == "path":
        terms = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, product.shape).reshape(-1), product)
    valued = _value(product._form, models, times, settings, (legs, places, terms), known)
    return book, valued if is_traced(valued) else jax.tree.map(np.asarray, valued)


def _flows(form: Form, spot: Values, seen: Observation, legs: Legs, places: Array, terms: Any) -> tuple[Array, ...]:
    """For one trade, by period and path: the discounted payoff, the discounted weight, and the underlying."""
    base = spot if legs.base is None else legs.base
    reference = jnp.where((legs.start > 0)[:, None], seen.level[places[:, 0]], jnp.reshape(base, (-1, 1)))
    ratio, discount = seen.level[places[:, 1]] / reference, seen.discount[places[:, 1]]
    weight = legs.weight[:, None] * discount * (reference if form.tilt else 1.0)
    gain = legs.sign[:, None] * (ratio - legs.strike[:, None])
    if terms is not None:
        paid = jax.vmap(terms._payoff, 1)(ratio) * discount[0]
        return jnp.zeros_like(ratio).at[0].set(paid), weight, ratio
    payoffs = {"option": jnp.maximum(gain, 0), "digital": jnp.heaviside(gain, 0.0), "swap": gain}
    return weight * payoffs[form.payoff], weight, ratio


@compiled
@refusing_derivatives
def _value(form: Form, models: list[Model], times: Array, settings: MonteCarlo, trades: Any, known: Any) -> Valued:
    model, legs, chunks = models[0], trades[0], Chunks.of(settings)
    pairing = 2 if settings.antithetic else 1
    width, total = chunks.size // pairing, settings.paths // pairing

    def moments(chunk: Array) -> Any:
        seen = monte_carlo.run_chunk(models, times, settings, chunk)
        share = jnp.where(chunk * width + jnp.arange(width) < total, 1 / total, 0.0)

        def of_trade(trade: Any) -> tuple[Array, Array]:
            flows = [_flows(form, model._spot, one, *trade) for one in seen]
            paid, weight, ratio = flows[0]
            by_leg = jnp.stack([paid, weight, weight * ratio]).reshape(3, -1, pairing, width).mean(2) @ share
            own, control = (flow[0].sum(0).reshape(pairing, width).mean(0) for flow in (flows[0], flows[-1]))
            return by_leg, jnp.stack([own, control, own * own, own * control, control * control]) @ share

        return lax.map(of_trade, trades, batch_size=max(_LEGS_AT_ONCE // legs.expiry.shape[1], 1))

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(moments, jnp.zeros((), int)))
    by_leg, sums = lax.fori_loop(
        0, chunks.number, lambda chunk, sums: jax.tree.map(jnp.add, sums, moments(chunk)), zero
    )
    (value, annuity, unit), (own, control, own2, both, control2) = jnp.moveaxis(by_leg, 1, 0), sums.T
    variance, periods = own2 - own**2, value.shape[1]
    if known is not None:
        covariance = both - own * control
        slope = jnp.where(control2 > control**2, covariance / (control2 - control**2), 0.0)
        value, variance = value + (slope * (known - control) / periods)[:, None], variance - slope * covariance
    error = jnp.sqrt(jnp.maximum(variance, 0) / (total - 1))[:, None] / periods

    # Where the reference is fixed, the curves give the forward exactly.
    base = model._spot if legs.base is None else legs.base
    exact = legs.weight * model.discount(legs.expiry) * (base if form.tilt else 1.0)
    annuity = jnp.where(legs.start > 0, annuity, exact)
    unit = jnp.where(legs.start > 0, unit, exact * model.forward(legs.expiry) / base)
    x = jnp.log(jnp.where(unit == 0, 1.0, legs.strike * annuity / unit))
    time_value = jnp.where(unit == 0, 0.0, value / unit) - jnp.maximum(-legs.sign * jnp.expm1(x), 0)

    status = jnp.where(jnp.isfinite(value + error), Status.OK.value, Status.INACCURATE.value)
    status = jnp.where(model._covers(times)[trades[1]].all(-1), status, Status.INVALID_TRADE.value)
    status = jnp.where(in_range(model) & model._is_consistent(), status, Status.INVALID_MODEL.value)
    fields = jnp.where(status == Status.OK.value, value, jnp.nan), error, status.astype(jnp.int8), unit, x, time_value
    return Valued(*(jnp.broadcast_to(field, value.shape).reshape(-1) for field in fields))
