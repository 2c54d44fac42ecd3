"""The market model's parameters, which its transform and its simulated step both read."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.core.fields import CORRELATION_SEARCH, Role, Search, number, part, static
from jaxpricer.core.node import Node
from jaxpricer.core.ranges import CORRELATION, NON_NEGATIVE, POSITIVE, as_numbers, check_increasing, check_length
from jaxpricer.core.types import Numbers, OptionalNumbers, Times
from jaxpricer.models.model import Model
from jaxpricer.models.volatility import Variance

_SAME_DATE = 1e-6  # years
_SIGMA_SEARCH = Search(1e-5, 2.0, unit=1e-3)


class Forwards(Node):
    """The forward price indices of a `MercurioMoreni` model. That for `times[j]` has the volatility `sigma[j] sqrt(v)`.

    Args:
        times: The forwards' dates, in years, increasing.
        sigma: One factor on `sqrt(v)` for each.
        rho_vol: Each one's correlation with the variance.
        rho_previous: From the second on, its correlation with the one before.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Forwards(times=[1.0, 2.0], sigma=[0.01, 0.012], rho_vol=[-0.2, -0.1], rho_previous=[0.8]).times
        (1.0, 2.0)
    """

    times: Times = static()
    sigma: Numbers = number(NON_NEGATIVE, is_list=True, search=_SIGMA_SEARCH)
    rho_vol: Numbers = number(CORRELATION, is_list=True, role=Role.CORRELATION, search=CORRELATION_SEARCH)
    rho_previous: Numbers = number(CORRELATION, is_list=True, role=Role.CORRELATION, search=CORRELATION_SEARCH)

    def check(self) -> None:
        times = as_numbers("times", self.times, POSITIVE)
        check_increasing("times", times)
        self._store("times", tuple(times.tolist()))
        check_length("sigma", self.sigma, len(times), "one for each of times")
        check_length("rho_vol", self.rho_vol, len(times), "one for each of times")
        check_length("rho_previous", self.rho_previous, len(times) - 1, "one fewer than times")


class Libor(Node):
    """Lognormal nominal forward rates, one for the period that ends at each of the forwards' times.

    Args:
        sigma: Each rate's lognormal volatility, for a year. The first rate is fixed today.
        rho_vol: Each one's correlation with the variance.
        rho_index: From the second on, its correlation with the forward index for its period's start.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.Libor(sigma=[0.2, 0.2], rho_vol=[0.1, 0.1], rho_index=[0.5])
        Libor(sigma=[0.2, 0.2], rho_vol=[0.1, 0.1], rho_index=[0.5])
    """

    sigma: Numbers = number(NON_NEGATIVE, is_list=True, search=_SIGMA_SEARCH)
    rho_vol: Numbers = number(CORRELATION, is_list=True, role=Role.CORRELATION, search=CORRELATION_SEARCH)
    rho_index: Numbers = number(CORRELATION, is_list=True, role=Role.CORRELATION, search=CORRELATION_SEARCH)


class MarketParameters(Model):
    """The fields of `MercurioMoreni`, and the dates and rates that they imply."""

    spot: OptionalNumbers = number(POSITIVE, default=None)  # type: ignore[assignment]
    volatility: Variance = part(Variance)
    forwards: Forwards = part(Forwards)
    libor: Libor | None = part(Libor, default=None)

    def accruals(self) -> Array:
        """Today's nominal forward rate for each period, times its length."""
        return jnp.expm1(-jnp.diff(self.domestic.log_discount(jnp.asarray([0.0, *self.forwards.times]))))

    def position(self, time: Array) -> Array:
        """The number of the forward for each time."""
        return (time[:, None] - _SAME_DATE > np.array(self.forwards.times)[None, :-1]).sum(1)

    def covers(self, time: Array) -> Array:
        return (abs(time[:, None] - np.array([0.0, *self.forwards.times])[None]) <= _SAME_DATE).any(1)
