"""Options on the index, and on its growth from a start date."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from jaxpricer.core.fields import Role, flag, number
from jaxpricer.core.ranges import NON_NEGATIVE
from jaxpricer.core.types import Numbers
from jaxpricer.products.product import Legs, Payoff, Product
from jaxpricer.products.schedule import Dated


def call_and_put(prefix: str) -> Mapping[str, Mapping[str, bool]]:
    return {f"{prefix}call": {"is_call": True}, f"{prefix}put": {"is_call": False}}


class OnIndex(Product):
    strike: Numbers = number(NON_NEGATIVE, role=Role.INDEX_LEVEL)
    expiry: Numbers = number(NON_NEGATIVE, role=Role.TIME)
    is_call: Numbers = flag(default=True)

    def legs(self) -> Legs:
        return Legs.single(expiry=self.expiry, strike=self.strike, is_call=self.is_call, weight=self.notional, base=1.0)


class European(OnIndex):
    """A call pays `max(I(expiry) - strike, 0)` at its expiry, in domestic currency; a put the reverse.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        is_call: False for a put.
        notional: In units of the index: shares, or foreign currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.European(strike=[90.0, 100.0, 110.0], expiry=[[1.0], [2.0]]).shape
        (2, 3)
    """

    payoff: ClassVar[Payoff] = Payoff.OPTION
    trade_types = call_and_put("")


class Digital(OnIndex):
    """A call pays 1 at its expiry if `I(expiry) > strike`, and a put if `I(expiry) < strike`.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        is_call: False for a put.
        notional: The amount paid, in domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Digital(strike=100.0, expiry=1.0, is_call=[True, False]).shape
        (2,)
    """

    payoff: ClassVar[Payoff] = Payoff.DIGITAL
    trade_types = call_and_put("digital_")


class Forward(Product):
    """Pays `I(expiry) - strike` at its expiry, in domestic currency.

    Args:
        strike: In the unit of the spot.
        expiry: Years from today.
        notional: In units of the index; negative for a sale.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.0))
        >>> round(float(jp.price(model, jp.Forward(strike=90.0, expiry=1.0))), 10)
        10.0
    """

    payoff: ClassVar[Payoff] = Payoff.SWAP
    trade_types: ClassVar[Mapping[str, Mapping[str, bool]]] = {"forward": {}}

    strike: Numbers = number(NON_NEGATIVE, role=Role.INDEX_LEVEL)
    expiry: Numbers = number(NON_NEGATIVE, role=Role.TIME)

    def legs(self) -> Legs:
        is_purchase = np.ones(np.shape(self.expiry), bool)
        return Legs.single(expiry=self.expiry, strike=self.strike, is_call=is_purchase, weight=self.notional, base=1.0)


class _OnGrowth(Dated):
    payoff: ClassVar[Payoff] = Payoff.OPTION

    strike: Numbers = number(NON_NEGATIVE)
    is_call: Numbers = flag(default=True)

    def legs(self) -> Legs:
        return Legs.single(
            start=self.start,
            expiry=self.expiry,
            strike=self.strike,
            is_call=self.is_call,
            weight=self.notional,
            base=self.base,
        )


class Performance(_OnGrowth):
    """A call pays `max(I(expiry) / I(start) - strike, 0)` at its expiry; a put the reverse.

    Args:
        strike: A ratio: 1.1 is 10% above the index at the start.
        start: Years from today; negative if the option has begun.
        expiry: Years from today.
        base: `I(start)`, which an option that has begun must give. For a start of 0 it is spot unless given.
        is_call: False for a put.
        notional: In domestic currency.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Performance(strike=1.0, start=1.0, expiry=2.0)
        Performance(notional=1.0, expiry=2.0, start=1.0, strike=1.0, is_call=True)
    """

    trade_types = call_and_put("performance_")


class ForwardStart(_OnGrowth):
    """A call pays `max(I(expiry) - strike * I(start), 0)` at its expiry; a put the reverse.

    Args:
        strike: A ratio: 1.1 is 10% above the index at the start.
        start: Years from today; negative if the option has begun.
        expiry: Years from today.
        base: `I(start)`, which an option that has begun must give. For a start of 0 it is spot unless given.
        is_call: False for a put.
        notional: In units of the index.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.ForwardStart(strike=[0.9, 1.0, 1.1], start=1.0, expiry=2.0).shape
        (3,)
    """

    pays_reference: ClassVar[bool] = True
    trade_types = call_and_put("forward_start_")
