"""Each trade as cash flows that are valued exactly, and contracts that are valued by regression."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxpricer.core.node import is_built_in, unchecked
from jaxpricer.engines.black_terms import with_base
from jaxpricer.engines.book import Book
from jaxpricer.engines.contract_book import Tree, flattened, take
from jaxpricer.engines.simulation.contracts.dates import dates_of, without_padding
from jaxpricer.engines.simulation.exposure import strips
from jaxpricer.models import Model
from jaxpricer.models.model import dividends_of
from jaxpricer.products import Contract, Legs, PathProduct, Payoff, Product, RateProduct
from jaxpricer.products.assets import Placement
from jaxpricer.products.dated.fixings import HALF_A_DAY
from jaxpricer.products.exercisable import RightToEnterASwap, SwapPeriods
from jaxpricer.products.rates import SwapOptions
from jaxpricer.runtime.padding import with_last_repeated

_FORCED = -1


class Flows(NamedTuple):
    """Each pays its `amount` times a ratio of two bonds as it stood at its fixing, and for `on_index` the index.

    The ratio is the bond for `start`, which is the foreign one for `on_index`, over the domestic one for `end`.
    """

    amount: np.ndarray
    payment: np.ndarray
    fixing: np.ndarray
    start: np.ndarray
    end: np.ndarray
    spread_years: np.ndarray
    """Over which the amount grows at the projection spread."""
    on_index: np.ndarray
    spot_date: np.ndarray
    first_exercise: np.ndarray
    last_exercise: np.ndarray
    """The dates of the trade's contract on which an exercise enters it, by number; or -1 if it is owed anyway."""

    @classmethod
    def of(cls, amount: np.ndarray, payment: np.ndarray, **given: np.ndarray | float) -> Self:
        """By default they are cash, which is owed anyway."""
        fields = dict.fromkeys(cls._fields, 0.0) | {"first_exercise": _FORCED, "last_exercise": _FORCED}
        merged = fields | given | {"amount": amount, "payment": payment}
        return cls._make(np.broadcast_to(merged[name], np.shape(payment)).ravel() for name in cls._fields)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        flows = cls._make(map(np.concatenate, zip(*parts, strict=True)))
        return take(flows, np.flatnonzero((flows.amount != 0) & (flows.payment > 0)))

    @property
    def has_ratio(self) -> np.ndarray:
        return (self.start != self.end) | (self.on_index != 0)


class Stream(NamedTuple):
    """One contract of one trade."""

    contract: Contract
    """Each of its terms is one number."""
    dates: np.ndarray
    notional: float
    width: int | None = None
    """Of the dates that it is shown. With None they may be padded."""


class Holding(NamedTuple):
    placement: Placement
    streams: list[Stream]
    flows: Flows | None = None
    """Any that depend on an exercise follow the first stream's."""

    @property
    def last_date(self) -> float:
        payments = [] if self.flows is None else self.flows.payment.tolist()
        return max([0.0, *payments, *(stream.dates[-1] for stream in self.streams)])


def holdings_of(product: Product, placement: Placement, model: Model) -> Iterator[Holding]:
    """For each of the flat trades. `model` is the placement's own."""
    count = math.prod(product.shape)
    if not count:
        return
    if isinstance(product, Contract):
        contracts = flattened(product).as_decided_at(model.spot_or_one)
        dates = dates_of(contracts, count)
        width = None if is_built_in(product) else dates.shape[1]
        for row in range(count):
            yield _of_contract(placement, _one(contracts, row), without_padding(dates[row : row + 1])[0], width)
    elif isinstance(product, RateProduct):
        options = flattened(product).aligned().swap_options()
        shape = count, options.expiry.shape[-1]
        options = jax.tree.map(lambda field: np.broadcast_to(field, shape + field.shape[2:]), options)
        for row in range(count):
            yield _of_swap_options(placement, _one(options, row))
    else:
        yield from _of_legs(product, placement, model)


def _one(flat: Tree, row: int) -> Tree:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[row], flat)


def _of_contract(placement: Placement, contract: Contract, dates: np.ndarray, width: int | None) -> Holding:
    stream = Stream(contract, dates, float(contract.notional), width)
    entered = contract._entered() if isinstance(contract, RightToEnterASwap) else None
    if entered is None:
        return Holding(placement, [stream])
    starts = np.asarray(entered.starts)[: len(dates) - 1] - HALF_A_DAY
    fixed, floating = map(np.asarray, entered.periods)
    amount = stream.notional * entered.sign
    for_fixed, for_floating = (np.searchsorted(starts, own[:, 0]) - 1 for own in (fixed, floating))
    parts = [Flows.of(-amount * fixed[:, 2] * (for_fixed >= 0), fixed[:, 1], first_exercise=0, last_exercise=for_fixed)]
    parts += _coupons(
        amount * (for_floating >= 0), floating, floating[:, 0], first_exercise=0, last_exercise=for_floating
    )
    return Holding(placement, [stream], Flows.joined(parts))


def _coupons(
    amount: np.ndarray, periods: np.ndarray, fixing: np.ndarray, **exercises: np.ndarray | float
) -> list[Flows]:
    """Floating ones: what is lent, with its interest, less what is lent."""
    start, end, payment = np.moveaxis(periods, -1, 0)
    amount = amount * (end > start)
    grown = Flows.of(amount, payment, fixing=fixing, start=start, end=end, spread_years=end - start, **exercises)
    return [grown, Flows.of(-amount, payment, **exercises)]


def _of_swap_options(placement: Placement, options: SwapOptions) -> Holding:
    """An option that is exercised becomes its swap."""
    options = take(options, np.argsort(options.expiry, kind="stable"))
    expiry, dates, accruals, strike, sign, notional, fixing = (np.asarray(field) for field in options[:-1])
    floating = (
        np.stack([dates[:, :-1], dates[:, 1:], dates[:, 1:]], -1) if options.floating is None else options.floating
    )
    is_fixed = expiry < 0
    is_option = (sign != 0) & ~is_fixed & (notional != 0)
    is_owed = (sign == 0) | (is_fixed & (sign * (fixing - strike) > 0))
    amount = (notional * np.where(sign == 0, 1.0, sign) * (is_option | is_owed))[:, None]
    number = np.where(is_option, np.cumsum(is_option) - 1, _FORCED)[:, None]
    exercises = {"first_exercise": number, "last_exercise": number}
    rate = np.where(is_fixed, fixing, 0.0) - strike
    is_first = np.arange(floating.shape[1])[None] == (floating[..., 1] > floating[..., 0]).argmax(1)[:, None]
    fixed_at = np.where(is_option[:, None] & is_first, expiry[:, None], np.maximum(floating[..., 0], 0))
    parts = [Flows.of(amount * rate[:, None] * accruals, dates[:, 1:], **exercises)]
    parts += _coupons(amount * ~is_fixed[:, None], np.asarray(floating), fixed_at, **exercises)
    if not is_option.any():
        return Holding(placement, [], Flows.joined(parts))
    fixed = np.stack([dates[:, :-1], dates[:, 1:], strike[:, None] * accruals], -1)

    def of_options(field: np.ndarray) -> np.ndarray:
        return with_last_repeated(field[is_option], strips.padded_dates(int(is_option.sum())))

    def padded(periods: np.ndarray) -> np.ndarray:
        spare = 0 if periods.shape[1] == 1 else strips.padded_dates(periods.shape[1]) - periods.shape[1]
        return of_options(np.pad(periods, ((0, 0), (0, spare), (0, 0))))

    terms = {"times": of_options(expiry), "signs": of_options(sign), "amounts": of_options(notional)}
    strip = unchecked(strips.SwapOptionStrip, periods=SwapPeriods(padded(fixed), padded(np.asarray(floating))), **terms)
    return Holding(placement, [Stream(strip, expiry[is_option], 1.0)], Flows.joined(parts))


def _of_legs(product: Product, placement: Placement, model: Model) -> Iterator[Holding]:
    book = Book.of(product)
    legs = with_base(book.legs, model)
    legs = legs._replace(
        start=0 * legs.expiry if legs.start is None else np.maximum(legs.start, 0),  # type: ignore[arg-type]
        payment=legs.expiry if legs.payment is None else legs.payment,
    )
    is_plain = book.payoff is Payoff.SWAP and model._of_own_index() is model and dividends_of(model) is None
    for row in range(math.prod(product.shape)):
        own = take(legs, slice(row * book.periods, (row + 1) * book.periods))
        found: list[tuple[strips.Strip, int]]
        flows = None
        if isinstance(product, PathProduct):
            found = [strips.path_strip(_one(flattened(product), row), own)]
        else:
            is_exact = np.asarray(
                is_plain & (own.start == 0) & ((own.spot_date is not None) | (own.payment == own.expiry))
            )
            found = [
                *strips.leg_strips(take(own, np.flatnonzero(~is_exact & (own.weight != 0))), book.payoff, book.tilt)
            ]
            flows = _forwards(take(own, np.flatnonzero(is_exact)), book.tilt)
        yield Holding(placement, [Stream(strip, np.asarray(strip.times)[:count], 1.0) for strip, count in found], flows)


def _forwards(legs: Legs, tilt: int) -> Flows:
    payment, base, expiry = (np.asarray(field) for field in (legs.payment, legs.base, legs.expiry))
    amount = np.asarray(legs.weight * legs.sign) * base**tilt
    spot_date = 0.0 if legs.spot_date is None else np.asarray(legs.spot_date)
    index = Flows.of(
        amount / base, payment, fixing=expiry, start=payment, end=payment, on_index=1.0, spot_date=spot_date
    )
    return Flows.joined([index, Flows.of(-amount * np.asarray(legs.strike), payment)])
