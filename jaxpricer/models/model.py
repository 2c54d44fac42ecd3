"""What the engines ask of any model."""

import datetime
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpricer.errors import InputError
from jaxpricer.models.problem import Dates, Resolution, Transform
from jaxpricer.models.rates import Rates
from jaxpricer.node import POSITIVE, Node, Values, number, static


class Model(Node):
    """The market that every model shares. `domestic` is nominal and `foreign` real, or the dividend yield."""

    spot: Values = number(POSITIVE)
    volatility: Any
    domestic: Rates
    foreign: Rates = Rates(rate=0.0)
    valuation_date: datetime.date | None = static(default=None)

    def discount(self, time: Values) -> Array:
        """Today's domestic value of 1 paid in `time` years."""
        return jnp.exp(self.domestic._log_discount(jnp.asarray(time, float)))

    def foreign_discount(self, time: Values) -> Array:
        """The foreign, dividend or real discount factor."""
        return jnp.exp(self.foreign._log_discount(jnp.asarray(time, float), self.domestic))

    def forward(self, time: Values) -> Array:
        """The forward index."""
        return self._spot * jnp.exp(self._log_growth(jnp.asarray(time, float)))

    @property
    def _spot(self) -> Values:
        return 1.0 if self.spot is None else self.spot

    def _log_growth(self, time: Array) -> Array:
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

    def _is_consistent(self) -> Values:
        """Whether the correlations can hold together: the constructor's check, under tracing."""
        raise NotImplementedError

    def _covers(self, time: Array) -> Values:
        """Whether a payoff may depend on the index at each of these times."""
        return jnp.ones(time.shape, bool)
