"""A call, a put, a digital or a forward on the index, as a claim."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import static
from jaxpricer.core.types import Values
from jaxpricer.products import Claim, GridMarket, Legs, Outline, Payoff


class Option(Claim):
    """One unit of a leg whose strike is a level of the index. It is exercised on the forward for its delivery."""

    payoff: Payoff = static()
    expiry: Array
    strike: Array
    sign: Array
    delay: Array
    """From the expiry to the delivery."""
    spot_date: Array

    @classmethod
    def of(cls, legs: Legs, payoff: Payoff) -> Self:
        assert legs.base is not None
        none = np.zeros(legs.expiry.shape)
        return cls(
            payoff=payoff,
            expiry=legs.expiry,
            strike=legs.strike * legs.base,
            sign=legs.sign,
            delay=none if legs.payment is None else legs.payment - legs.expiry,  # type: ignore[arg-type]
            spot_date=none if legs.spot_date is None else legs.spot_date,  # type: ignore[arg-type]
        )

    def dates(self) -> Values:
        return self.expiry[:, None]

    def outline(self) -> Outline:
        grows = ((self.sign > 0) & (self.payoff is Payoff.OPTION)) | (self.payoff is Payoff.SWAP)
        return Outline(strike=self.strike, grows_with_index=grows, is_european=True)

    def before_date(self, market: GridMarket, after: Array) -> Array:
        assert market.log_carry is not None
        delivery = market.time + self.delay
        cash = market.bond(delivery)
        asset = market.index * market.foreign_bond(delivery) * jnp.exp(-market.log_carry(self.spot_date))
        gain = self.sign * (asset - self.strike * cash)
        if self.payoff is Payoff.DIGITAL:
            return cash * market.reaches(gain, 0.0)
        return market.positive_part(gain) if self.payoff is Payoff.OPTION else gain
