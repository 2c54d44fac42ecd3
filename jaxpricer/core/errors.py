"""The two exceptions, and the words that messages share."""

import difflib
from collections.abc import Iterable

_MOST_LISTED = 16


class InputError(ValueError):
    """A parameter, file or option that cannot be used. The message names the cause.

    Examples:
        >>> import jaxpricer as jp
        >>> try:
        ...     jp.Constant(sigma=-0.2)
        ... except jp.InputError as error:
        ...     print(error)
        sigma is -0.2, but must be finite and at least 0
    """


class PricingError(ArithmeticError):
    """A price that could not be had to the tolerance. The message names the remedy.

    Examples:
        >>> import jaxpricer as jp
        >>> model = jp.Hybrid(spot=100.0, volatility=jp.Constant(sigma=0.2), domestic=jp.Rates(rate=0.03))
        >>> try:
        ...     jp.price(model, jp.European(strike=100.0, expiry=1.0), jp.Cosine(), tolerance=1e-30)
        ... except jp.PricingError as error:
        ...     print(str(error).split(":")[0])
        1 of 1 prices failed, the first at [0] with the status 'inaccurate'
    """


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(names[:_MOST_LISTED])
    if len(names) > _MOST_LISTED:
        listed += ", ..."
    return InputError(f"unknown {what} {name!r}; {hint}(known: {listed})")
