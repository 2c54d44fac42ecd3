"""A simulation's settings."""

import dataclasses

import jax
from jax import Array

from jaxpricer.core.errors import InputError, unknown
from jaxpricer.core.ranges import check_count
from jaxpricer.engines.limits import MOST_PATHS, MOST_STEPS_A_YEAR
from jaxpricer.models.volatility.variance.schemes import SCHEMES

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class MonteCarlo:
    """Simulation of the full model. A price's `error` is then its standard error with every bias added.

    Prices take scrambled Sobol points, in independent scramblings. Contracts, and calls and puts under a leverage, have
    their own ways to less noise, so `antithetic` and `control_variate` apply to other products and to `simulate`.

    Args:
        key: A JAX random key, or a seed. The same key gives the same paths.
        paths: At least how many, up to 2^30. Memory for a price does not grow with them.
        steps: The least number of steps in a year, up to 100,000. Near dates, and the model's own scales, add more.
        scheme: For a square-root variance: "qe" (Andersen 2008), or "euler" with full truncation. Rates take exact
            Gaussian steps.
        antithetic: Whether paths come in mirrored pairs.
        control_variate: Whether to simulate alongside the model whose rates are uncorrelated with the index and its
            volatility, whose price is known (van Haastrecht and Pelsser 2011).

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> found = jp.evaluate(model, jp.European(strike=100.0, expiry=1.0), jp.MonteCarlo(key=1, paths=10_000))
        >>> bool(abs(found.price - 9.4134) < 3 * found.error)
        True
    """

    key: int | Array = 0
    paths: int = dataclasses.field(default=65536, metadata=_STATIC)
    steps: int = 32
    scheme: str = dataclasses.field(default="qe", metadata=_STATIC)
    antithetic: bool = dataclasses.field(default=True, metadata=_STATIC)
    control_variate: bool = dataclasses.field(default=False, metadata=_STATIC)

    def __post_init__(self) -> None:
        check_count("paths", self.paths, 4, MOST_PATHS)
        # JAX rebuilds this with tracers and placeholders for `key` and `steps`, so only plain values are judged.
        if isinstance(self.steps, int | float | str):
            check_count("steps", self.steps, 1, MOST_STEPS_A_YEAR)
        if isinstance(self.key, float | str):
            raise InputError(f"key is {self.key!r}, but must be a JAX random key or a whole number")
        if isinstance(self.key, int) and not -(2**63) <= self.key < 2**63:
            raise InputError(f"the seed is {self.key}, but must fit in 64 bits")
        if self.antithetic and self.paths % 2:
            raise InputError(f"paths is {self.paths}, but must be even for antithetic pairs")
        if self.scheme not in SCHEMES:
            raise unknown("scheme", self.scheme, SCHEMES)
