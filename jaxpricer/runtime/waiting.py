"""What the process is waiting for, so that a command can say so. It imports no JAX."""

import contextlib
import logging
import time
from collections.abc import Iterator
from typing import NamedTuple


class Wait(NamedTuple):
    reason: str
    began: float
    """By `time.monotonic`."""


_log = logging.getLogger("jaxpricer")
_waits: list[Wait] = []


@contextlib.contextmanager
def waiting_for(reason: str) -> Iterator[None]:
    _log.info(reason)
    wait = Wait(reason, time.monotonic())
    _waits.append(wait)
    try:
        yield
    finally:
        _waits.remove(wait)


def longest_wait() -> Wait | None:
    """Among all threads."""
    return next(iter(_waits), None)
