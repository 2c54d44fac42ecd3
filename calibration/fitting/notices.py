"""What every kind of fit says of its quotes and its bounds."""

from collections.abc import Mapping

import numpy as np

from calibration.quotes import Quotes
from calibration.quotes.kind import first_few, name_some
from jaxpricer import Hybrid, Model

INTERRUPTED = "the fit was interrupted, and this is its best model so far"


def on_quotes(quotes: Quotes, lost: np.ndarray, outliers: np.ndarray) -> list[str]:
    notices = []
    if len(lost):
        notices.append(
            f"{len(lost)} of {len(quotes)} quotes have no volatility under the fitted model, and each counts as off by "
            f"all of its own: {name_some(quotes.kind, lost)}. If they are not meant to be fitted, filter them out"
        )
    if len(outliers):
        notices.append(
            f"the robust loss gave little weight to {len(outliers)} of the quotes: {name_some(quotes.kind, outliers)}"
        )
    return notices


def on_bounds(values: Mapping[str, float], may_be_levered: bool) -> list[str]:
    """`values` are those of the parameters that ended on one."""
    if not values:
        return []
    listed = first_few(f"{name} at {value:.3g}" for name, value in values.items())
    remedies = "give other bounds with --bound, hold parameters with --fix, or draw them to the start with --pull"
    if may_be_levered:
        remedies = f"--fit leverage can match a smile with ordinary parameters; or {remedies}"
    return [
        f"the fit ended on {'a bound' if len(values) == 1 else f'{len(values)} bounds'}: {listed}. The quotes ask for "
        f"more than the model can give, so be wary of its prices for other trades. What to try: {remedies}"
    ]


def can_be_levered(model: Model, quotes: Quotes) -> bool:
    return isinstance(model, Hybrid) and set(quotes.type) <= {"call", "put"}
