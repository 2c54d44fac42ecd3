"""A grid's settings."""

import dataclasses

import jax

from jaxpricer.core.ranges import check_count

MOST_REFINEMENT = 64


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Grid:
    """Finite differences. A price is extrapolated from the finest two of three grids, and the third gives its error.

    An eager call goes on to finer grids until the tolerance is met. Under `jit`, `vmap` or `grad` the first three are
    the only ones.

    Args:
        refinement: Multiplies the time steps of the first grids, and their nodes along every axis. Up to 64.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.05))
        >>> round(float(jp.price(model, jp.American(strike=100.0, expiry=1.0, is_call=False), jp.Grid())), 3)
        6.09
    """

    refinement: int = 1

    def __post_init__(self) -> None:
        check_count("refinement", self.refinement, 1, MOST_REFINEMENT)
