"""What the engines ask of any model."""

import datetime
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpricer.errors import InputError
from jaxpricer.models.problem import Dates, Resolution, Transform
from jaxpricer.models.rates import Rates
from jaxpricer.node import POSITIVE, Node, Values, as_numbers, number, static


class Model(Node):
    """The market that every model shares. `domestic` is nominal and `foreign` real, or the dividend yield."""

    spot: Values = number(POSITIVE)
    volatility: Any
    domestic: Rates
    foreign: Rates = Rates(rate=0.0)
    valuation_date: datetime.date | None = static(default=None)

    def discount(self, time: Values) -> Array:
        """Today's domestic value of 1 paid in `time` years."""
        return jnp.exp(self.domestic._log_discount(as_numbers("time", time)))

    def foreign_discount(self, time: Values) -> Array:
        """The foreign, dividend or real discount factor."""
        return jnp.exp(self.foreign._log_discount(as_numbers("time", time), self.domestic))

    def forward(self, time: Values) -> Array:
        """The forward index."""
        return self._spot * jnp.exp(self._log_growth(as_numbers("time", time)))

    @property
    def _spot(self) -> Values:
        return 1.0 if self.spot is None else self.spot

    def _log_growth(self, time: Values) -> Values:
        return self.foreign._log_discount(time, self.domestic) - self.domestic._log_discount(time)

    def _check(self) -> None:
        if self.foreign is None:
            self.__dict__["foreign"] = Rates(rate=0.0)
        for name in ("domestic", "foreign"):
            if not isinstance(getattr(self, name), Rates):
                raise InputError(f"{name} is {getattr(self, name)!r}, but must be Rates, such as Rates(rate=0.02)")
        if self.domestic.zc_swap_rates is not None:
            raise InputError("domestic.zc_swap_rates cannot be: inflation swap rates give the foreign (real) curve")
        if self.valuation_date is not None and type(self.valuation_date) is not datetime.date:
            raise InputError(f"valuation_date is {self.valuation_date!r}, but must be a date such as 2024-03-15")

    def _transform(self, dates: Dates, resolution: Resolution) -> Transform:
        raise NotImplementedError

    def _check_approximation(self, approximation: str | None) -> None:
        """Refuse a transform that the model does not have."""
        raise NotImplementedError

    def _solves_pde(self, approximation: str | None) -> bool:
        return False

    def _room(self) -> Values:
        """Numbers that are all positive if the correlations can hold together."""
        raise NotImplementedError

    def _is_consistent(self) -> Values:
        return (self._room() > 0).all()

    def _covers(self, time: Array) -> Values:
        """Whether a payoff may depend on the index at each of these times."""
        return jnp.ones(time.shape, bool)
