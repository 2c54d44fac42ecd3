"""The no-arbitrage bounds of quoted prices, from the curves alone."""

from typing import NamedTuple

import numpy as np

from calibration.quotes.curves import discounts, forwards
from jaxpricer import Model, Product
from jaxpricer.engines import Book


class ForwardLegs(NamedTuple):
    """A product's legs as if the index followed its forwards, with a row for each trade."""

    expiry: np.ndarray
    forward: np.ndarray
    strike: np.ndarray
    sign: np.ndarray
    annuity: np.ndarray


class PriceBounds(NamedTuple):
    intrinsic: np.ndarray
    most: np.ndarray


def forward_legs(model: Model, product: Product) -> ForwardLegs:
    book = Book.of(product)
    legs = book.legs
    reference = np.asarray(model.spot_or_one if legs.base is None else legs.base)
    if legs.start is not None:
        reference = np.where(legs.start > 0, forwards(model, legs.start), reference)
    annuity = discounts(model, legs.expiry) * np.asarray(legs.weight) * reference**book.tilt
    fields = legs.expiry, forwards(model, legs.expiry) / reference, legs.strike, legs.sign, annuity
    return ForwardLegs._make(np.reshape(field, book.shape) for field in fields)


def price_bounds(model: Model, products: list[tuple[np.ndarray, Product]]) -> PriceBounds:
    """They leave out a year-on-year period's convexity, which matters only where the time value is next to nothing."""
    bounds = PriceBounds(*np.zeros((2, sum(len(rows) for rows, _ in products))))
    for rows, product in products:
        legs = forward_legs(model, product)
        bounds.intrinsic[rows] = (legs.annuity * np.maximum(legs.sign * (legs.forward - legs.strike), 0)).sum(-1)
        bounds.most[rows] = (legs.annuity * np.where(legs.sign > 0, legs.forward, legs.strike)).sum(-1)
    return bounds
