"""The two exceptions, and the words that messages share."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A parameter, file or option that cannot be used. The message names the cause."""


class PricingError(ArithmeticError):
    """A price that could not be had to the tolerance. The message names the remedy."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.4)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    listed = ", ".join(names[:16]) + (", ..." if len(names) > 16 else "")
    return InputError(f"unknown {what} {name!r}; {hint}(known: {listed})")
