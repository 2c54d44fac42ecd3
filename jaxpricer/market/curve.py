"""Discount curves: flat, or log-linear in the discount factor between pillars."""

from __future__ import annotations

from typing import Self

import jax
import numpy as np
from jax import Array

from jaxpricer.core.errors import InputError
from jaxpricer.core.fields import Role, Search, number
from jaxpricer.core.node import Node, with_fields
from jaxpricer.core.ranges import POSITIVE, Range, check_increasing, check_length
from jaxpricer.core.types import OptionalNumbers, Values, namespace

_PILLARS = ("zero_rates", "discount_factors", "zc_swap_rates")
_SEARCH = Search(unit=0.01)


class Curve(Node):
    """A continuous `rate`, or `times` in years with one list of pillars. The last forward rate extends."""

    rate: OptionalNumbers = number(default=None, role=Role.CURVE, search=_SEARCH)
    times: OptionalNumbers = number(POSITIVE, default=None, is_list=True, role=Role.TIME)
    zero_rates: OptionalNumbers = number(default=None, is_list=True, role=Role.CURVE, search=_SEARCH)
    discount_factors: OptionalNumbers = number(POSITIVE, default=None, is_list=True, role=Role.CURVE, search=_SEARCH)
    zc_swap_rates: OptionalNumbers = number(
        Range(-1.0, excludes_low=True), default=None, is_list=True, role=Role.CURVE, search=_SEARCH
    )

    def check(self) -> None:
        given = [name for name in ("rate", *_PILLARS) if getattr(self, name) is not None]
        if len(given) != 1 or (given == ["rate"]) != (self.times is None):
            raise InputError(f"rate, or else times with one of {', '.join(_PILLARS)}, must be given")
        if self.times is not None:
            check_increasing("times", self.times)
            check_length(given[0], getattr(self, given[0]), self.times.shape[-1], "one for each of times")

    def log_discount(self, time: Values, nominal: Curve | None = None) -> Array:
        """Zero-coupon inflation swap rates give real discount factors, by way of the `nominal` ones."""
        xp = namespace(self, time, nominal)
        if self.rate is not None:
            return -self.rate * xp.asarray(time)
        times = xp.concatenate([np.zeros(1), self.times])
        pillars = xp.concatenate([np.zeros(1), self._log_pillars(nominal)])
        # A pillar belongs to the interval before it, which is where it goes as time passes.
        inner_times = xp.expand_dims(times[1:-1], tuple(range(np.ndim(time))))
        left = (inner_times < xp.asarray(time)[..., None]).sum(-1)
        slopes = xp.diff(pillars) / xp.diff(times)
        return pillars[left] + slopes[left] * (time - times[left])

    def _log_pillars(self, nominal: Curve | None) -> Array:
        xp = namespace(self, nominal)
        assert self.times is not None
        if self.zero_rates is not None:
            return -self.zero_rates * self.times
        if self.discount_factors is not None:
            return xp.log(self.discount_factors)
        assert nominal is not None
        return nominal.log_discount(self.times) + self.times * xp.log1p(self.zc_swap_rates)

    def shifted(self, shift: Values | float) -> Self:
        """With `shift` added to the continuous zero rates."""
        xp = namespace(self, shift)
        if self.rate is not None:
            return with_fields(self, rate=self.rate + shift)
        if self.zero_rates is not None:
            return with_fields(self, zero_rates=self.zero_rates + shift)
        if self.zc_swap_rates is not None:
            return with_fields(self, zc_swap_rates=self.zc_swap_rates + (1 + self.zc_swap_rates) * xp.expm1(-shift))
        assert self.times is not None
        return with_fields(self, discount_factors=self.discount_factors * xp.exp(-shift * self.times))

    def parallel_shift(self) -> dict[str, Array | float]:
        """How each number moves, by its dotted name within the curve, as the continuous zero rates rise."""
        if self.rate is not None:
            return {"rate": 1.0}
        name = next(name for name in _PILLARS if getattr(self, name) is not None)
        _, slopes = jax.jvp(lambda shift: getattr(self.shifted(shift), name), (0.0,), (1.0,))
        return {f"{name}.{n}": slope for n, slope in enumerate(slopes)}
