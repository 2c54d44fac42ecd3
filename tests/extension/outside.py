"""A model, a volatility, two products and a kind of quote, written as a user would in a package of their own."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

import calibration
import jaxpricer as jp
from jaxpricer.core import NON_NEGATIVE, POSITIVE, Role, Search, number
from jaxpricer.models.transform import Moment, Transform
from jaxpricer.models.volatility import VolatilityStep
from jaxpricer.products import Legs, PathProduct, Payoff


class VarianceGamma(jp.Model):
    """Madan, Carr and Chang (1998), with deterministic rates."""

    kind = "variance_gamma"
    sigma: float = number(POSITIVE, search=Search(0.01, 2.0, unit=0.05))
    nu: float = number(POSITIVE)
    theta: float = number()

    def transform(self, dates, resolution):
        start = jnp.zeros_like(dates.expiry) if dates.start is None else dates.start

        def base(s):
            return 1 - self.nu * (self.theta * s + self.sigma**2 * s * s / 2)

        def at(s):
            # Increments are independent, and those before the start cancel or have the mean 1.
            log = (dates.expiry - start)[:, None] / self.nu * (s * jnp.log(base(1.0)) - jnp.log(base(s)))
            return Moment.exact(log)._replace(exploded=base(s.real) <= 0)

        variance = (self.sigma**2 + self.nu * self.theta**2) * (dates.expiry - start)
        return Transform(at, variance, two_dates=dates.start is not None)


class InPercent(jp.Volatility):
    """A constant volatility, quoted in percent."""

    kind = "in_percent"
    points: float = number(NON_NEGATIVE)

    def transform(self, problem):
        return jp.Constant(sigma=self.points / 100).transform(problem)

    def raised_by(self, bump):
        return InPercent(points=self.points + 100 * bump)

    def initial_state(self):
        return self.points / 100

    def advance(self, state, step):
        shock = state * jnp.sqrt(step.length) * step.normal
        return VolatilityStep(state, state * step.length, state**2 * step.length, shock, 0 * state)


class DeskHeston(jp.Heston):
    kind = "desk_heston"


class IndexForward(jp.Product):
    """Pays the index less `delivery_price`."""

    payoff = Payoff.SWAP
    trade_types: ClassVar = {"index_forward": {}}
    delivery_price: float = number(NON_NEGATIVE, role=Role.INDEX_LEVEL)
    expiry: float = number(NON_NEGATIVE, role=Role.TIME)

    def legs(self):
        return Legs.single(expiry=self.expiry, strike=self.delivery_price, is_call=True, weight=self.notional, base=1.0)


class Cliquet(PathProduct):
    """Pays the sum of the periods' returns, each at least `local_floor`."""

    trade_types: ClassVar = {"ratchet": {}}
    local_floor: float = number(default=0.0)

    def path_payoff(self, ratios, lengths):
        return jnp.where(lengths > 0, jnp.maximum(ratios - 1, self.local_floor), 0.0).sum()


class ForwardVols(calibration.QuoteKind):
    """Volatilities of performance calls, from `start` to `expiry`."""

    types = ("performance_call",)

    def products(self):
        quotes = self.quotes
        return [
            (np.arange(len(quotes)), jp.Performance(strike=quotes.strike, start=quotes.start, expiry=quotes.expiry))
        ]
