"""Options on the index, and on its growth from a start date."""

from typing import ClassVar

from jaxpricer.node import NON_NEGATIVE, Values, number
from jaxpricer.products.product import Dated, Form, Legs, Product


class _OnIndex(Product):
    strike: Values = number(NON_NEGATIVE)
    expiry: Values = number(NON_NEGATIVE)
    is_call: Values = True

    def _legs(self) -> Legs:
        return self._single_leg(None, self.expiry, self.strike, self.is_call, 1.0)


class European(_OnIndex):
    """A call pays `max(I(expiry) - strike, 0)`, in domestic currency; a put the reverse.

    >>> European(strike=[90.0, 100.0, 110.0], expiry=[[1.0], [2.0]]).shape
    (2, 3)
    """

    _form: ClassVar[Form] = Form("option")


class Digital(_OnIndex):
    """A call pays 1 if `I(expiry) > strike`, and a put if `I(expiry) < strike`."""

    _form: ClassVar[Form] = Form("digital")


class _OnGrowth(Dated):
    strike: Values = number(NON_NEGATIVE)
    expiry: Values = number(NON_NEGATIVE)
    is_call: Values = True

    def _legs(self) -> Legs:
        return self._single_leg(self.start, self.expiry, self.strike, self.is_call, self.base)


class Performance(_OnGrowth):
    """A call pays `max(I(expiry) / I(start) - strike, 0)`. Once it has started, `I(start)` is `base`."""

    _form: ClassVar[Form] = Form("option")


class ForwardStart(_OnGrowth):
    """A call pays `max(I(expiry) - strike * I(start), 0)`. Once it has started, `I(start)` is `base`."""

    _form: ClassVar[Form] = Form("option", tilt=1)
