"""A stock's dividends on known dates."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.fields import Role, number, static
from jaxpricer.core.node import Node, with_fields
from jaxpricer.core.ranges import NON_NEGATIVE, POSITIVE, Range, check_increasing, check_length
from jaxpricer.core.types import Numbers, OptionalNumbers, Values, namespace

ROUNDING = 3e-9
"""Years. A date that is so little before a dividend's is the same day."""
MAX_DIVIDENDS = 400
_KINDS = ("escrowed", "spot")

Carry = Callable[[Values], Values]
"""The log of the growth to some times that the curves alone give."""


class Dividends(Node):
    """On each date the index loses its `proportional` share, and then the `cash`. It is ex-dividend on the date itself.

    With "escrowed", the index is the model's random part plus the cash that is to come, valued on today's curves, so
    calls and puts keep their Fourier price. With "spot", the volatility is that of the whole index, which drops on
    each date, but not below 0.

    Args:
        kind: "escrowed" or "spot". Without `cash` they are the same.
        times: Years from today, increasing. A model file may give `dates` in their place.
        cash: In the unit of the spot, for each time.
        proportional: Shares of the index, for each time: 0.02 is 2%.

    Examples:
        >>> import jaxpricer as jp
        >>> dividends = jp.Dividends(times=[0.5, 1.5], cash=[3.0, 3.0])
        >>> model = jp.Hybrid(
        ...     spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.0), dividends=dividends
        ... )
        >>> round(float(model.forward(1.0)), 10)
        97.0
    """

    kind: str = static(default="escrowed")
    times: Numbers = number(POSITIVE, is_list=True, role=Role.TIME)
    cash: OptionalNumbers = number(NON_NEGATIVE, default=None, is_list=True, role=Role.DIVIDEND)
    proportional: OptionalNumbers = number(Range(0.0, 0.99), default=None, is_list=True, role=Role.DIVIDEND)

    def check(self) -> None:
        if self.kind not in _KINDS:
            raise InputError(f"kind: {unknown('kind of dividend', self.kind, _KINDS)}")
        if self.cash is None and self.proportional is None:
            raise InputError("cash, or proportional, or both must be given")
        check_increasing("times", self.times)
        if self.times.shape[-1] > MAX_DIVIDENDS:
            raise InputError(f"times has {self.times.shape[-1]} dividends, more than the limit of {MAX_DIVIDENDS}")
        for name in ("cash", "proportional"):
            if getattr(self, name) is not None:
                check_length(name, getattr(self, name), self.times.shape[-1], "one for each of times")

    @property
    def are_escrowed(self) -> bool:
        """Whether any cash is."""
        return self.cash is not None and self.kind == "escrowed"

    @property
    def drop_the_spot(self) -> bool:
        """Whether any cash does, so that no transform is known."""
        return self.cash is not None and self.kind == "spot"

    def after(self, elapsed: Values | float) -> Self:
        """When so much time has passed."""
        return with_fields(self, times=self.times - elapsed)

    def total(self, amounts: Values, until: Values | float) -> Array:
        """Of those that have been paid by each time."""
        xp = namespace(self, amounts, until)
        shape = (1,) * np.ndim(until) + (-1,)
        return ((self.times.reshape(shape) <= xp.asarray(until)[..., None] + ROUNDING) * amounts.reshape(shape)).sum(-1)

    def log_kept(self, until: Values | float) -> Array:
        """The log of what the proportional ones have left of the index by each time."""
        shares = 0 * self.times if self.proportional is None else self.proportional
        return self.total(namespace(shares).log1p(-shares), until)

    def present_values(self, carry: Carry) -> Array:
        """What each takes from today's spot."""
        log_growth = carry(self.times) + self.log_kept(self.times)
        return (0.0 if self.cash is None else self.cash) * namespace(self, log_growth).exp(-log_growth)

    def to_come(self, time: Values, carry: Carry, paid_until: Values | None = None) -> Array:
        """The value at each time of the cash that has not been paid by `paid_until`, which by default is that time."""
        paid_until = time if paid_until is None else paid_until
        values = self.present_values(carry)
        log_growth = carry(time) + self.log_kept(paid_until)
        return (self.total(values, np.inf) - self.total(values, paid_until)) * namespace(log_growth).exp(log_growth)
