"""The most that a simulation will take on, and the checks of a model that a grid shares. See docs/simulation.md."""

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import Values, is_traced
from jaxpricer.models import Model
from jaxpricer.models.cross_asset import CrossAsset
from jaxpricer.models.leverage import Leverage
from jaxpricer.models.names import check_single

MOST_PATHS = 2**30
MOST_STEPS_A_YEAR = 100_000
MOST_STEPS = 2**20
"""On one path."""
MOST_PATH_STEPS = 2**38
"""On all the paths together, which is an hour or two on one core."""
MOST_RECORDED = 2**30
"""Paths times times, which `simulate` returns three numbers for."""
MOST_LEVERAGE_VALUES = 20_000

MOST_ADDED_PATHS = 2**25
MOST_ADDED_STEPS = 2**13
"""Refinement stops at these two, where the error then says what is left."""


def check_within(what: str, count: float, most: float, remedy: str) -> None:
    if not count <= most:
        raise InputError(f"the simulation needs {count:,.0f} {what}, but the limit is {most:,.0f}; {remedy}")


def check_model(model: Model) -> None:
    for part in model.indices.values() if isinstance(model, CrossAsset) else [model]:
        if isinstance(leverage := getattr(part, "leverage", None), Leverage):
            values = max(map(len, leverage.values)) * len(leverage.values)
            check_within("values of the leverage", values, MOST_LEVERAGE_VALUES, "give it fewer slices or levels")
    check_single(model)


def check_work(paths: int, steps: Values) -> None:
    """`steps` are those of each block."""
    if not is_traced(steps):
        check_within("steps on all its paths", paths * int(steps.sum()), MOST_PATH_STEPS, "take fewer paths or steps")
