"""FX options that are delivered some days after they expire."""

from __future__ import annotations

import numpy as np

from jaxpricer.core.fields import number
from jaxpricer.core.ranges import NON_NEGATIVE
from jaxpricer.core.types import Numbers
from jaxpricer.market.conventions import FxConventions
from jaxpricer.products.dated.terms import Built, DatedTerms
from jaxpricer.products.options import Digital, European, Forward
from jaxpricer.products.product import Legs, Product


class _Delivered(Product):
    delivery: Numbers = number(NON_NEGATIVE)
    spot_date: Numbers = number(NON_NEGATIVE)

    def legs(self) -> Legs:
        legs = super().legs()  # type: ignore[safe-super]
        return legs._replace(payment=self.delivery[..., None], spot_date=self.spot_date[..., None])


class DeliveredEuropean(_Delivered, European):
    """On the FX rate for delivery, which is paid then."""


class DeliveredDigital(_Delivered, Digital):
    """The same, for a digital."""


class DeliveredForward(_Delivered, Forward):
    """The same, for a forward."""


def forwards(terms: DatedTerms, conventions: FxConventions) -> Built:
    """A date, or a tenor's, is the value date, and its rate is fixed the settlement days before."""
    value_date = np.maximum(conventions.value_date(terms.today, terms.expiry), terms.today)
    expiry = np.maximum(terms.years(conventions.agreed(value_date)), 0)
    times = {
        "expiry": expiry,
        "delivery": terms.years(value_date),
        "spot_date": terms.years(conventions.settled(terms.today)),
    }
    return Built(DeliveredForward(**times, **terms.numbers), [])  # type: ignore[arg-type]


def options(kind: type[_Delivered], terms: DatedTerms, conventions: FxConventions) -> Built:
    expiry, delivery = map(terms.years, conventions.option_dates(terms.today, terms.expiry))
    spot_date = terms.years(conventions.settled(terms.today))
    return Built(kind(expiry=expiry, delivery=delivery, spot_date=spot_date, **terms.numbers), [])  # type: ignore[arg-type, call-arg]
