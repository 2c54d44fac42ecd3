"""Discount curves: flat, or log-linear in the discount factor between pillars."""

from typing import Self

import jax
import numpy as np

from jaxpricer.errors import InputError
from jaxpricer.node import POSITIVE, Node, Range, Values, check_increasing, check_length, namespace, number

_PILLARS = ("zero_rates", "discount_factors", "zc_swap_rates")


class Curve(Node):
    """A continuous `rate`, or `times` in years with one list of pillars. The last forward rate extends."""

    rate: Values = number(default=None)
    times: Values = number(POSITIVE, default=None, is_list=True)
    zero_rates: Values = number(default=None, is_list=True)
    discount_factors: Values = number(POSITIVE, default=None, is_list=True)
    zc_swap_rates: Values = number(Range(-1.0, excludes_low=True), default=None, is_list=True)

    def _check(self) -> None:
        given = [name for name in ("rate", *_PILLARS) if getattr(self, name) is not None]
        if len(given) != 1 or (given == ["rate"]) != (self.times is None):
            raise InputError(f"rate, or else times with one of {', '.join(_PILLARS)}, must be given")
        if self.times is not None:
            check_increasing("times", self.times)
            check_length(given[0], getattr(self, given[0]), self.times.shape[-1], "one for each of times")

    def _log_discount(self, time: Values, nominal: "Curve | None" = None) -> Values:
        """Zero-coupon inflation swap rates give real discount factors, by way of the `nominal` ones."""
        xp = namespace(self, time, nominal)
        if self.times is None:
            return -self.rate * xp.asarray(time)
        if self.zero_rates is not None:
            pillars = -self.zero_rates * self.times
        elif self.discount_factors is not None:
            pillars = xp.log(self.discount_factors)
        else:
            assert nominal is not None
            pillars = nominal._log_discount(self.times) + self.times * xp.log1p(self.zc_swap_rates)
        times, pillars = xp.pad(self.times, (1, 0)), xp.pad(pillars, (1, 0))
        # A pillar belongs to the interval before it, which is where it goes as time passes.
        left = (xp.expand_dims(times[1:-1], tuple(range(np.ndim(time)))) < xp.asarray(time)[..., None]).sum(-1)
        return pillars[left] + (xp.diff(pillars) / xp.diff(times))[left] * (time - times[left])

    def _parallel_shift(self, prefix: str) -> dict[str, Values]:
        """How each number moves, by its name, as the continuous zero rates rise."""
        if self.times is None:
            return {f"{prefix}rate": 1.0}
        name = next(name for name in _PILLARS if getattr(self, name) is not None)
        slopes = jax.jvp(lambda shift: getattr(self._shifted(shift), name), (0.0,), (1.0,))[1]
        return {f"{prefix}{name}.{n}": slope for n, slope in enumerate(slopes)}

    def _shifted(self, shift: Values) -> Self:
        """With `shift` added to the continuous zero rates."""
        if self.times is None:
            return self._with(rate=self.rate + shift)
        if self.zero_rates is not None:
            return self._with(zero_rates=self.zero_rates + shift)
        xp = namespace(self, shift)
        if self.discount_factors is not None:
            return self._with(discount_factors=self.discount_factors * xp.exp(-shift * self.times))
        return self._with(zc_swap_rates=self.zc_swap_rates + (1 + self.zc_swap_rates) * xp.expm1(-shift))
