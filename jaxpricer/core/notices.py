"""What a user should know of a result that stands: a reader or a command collects it, and otherwise it is a warning."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_COLLECTED = contextvars.ContextVar[list[str] | None]("the notices so far", default=None)


def notify(notice: str) -> None:
    collected = _COLLECTED.get()
    if collected is None:
        warnings.warn(notice, stacklevel=2)
    elif notice not in collected:
        collected.append(notice)


@contextlib.contextmanager
def collecting_notices() -> Iterator[list[str]]:
    collected: list[str] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)
