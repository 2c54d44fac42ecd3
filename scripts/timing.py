"""Two pieces of work timed against each other, as a row of a table."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

HEADER = (
    "| Work | Ours, ms | Error | First call, s | Against | Theirs, ms | Error | Ours is |\n"
    "|---|--:|--:|--:|---|--:|--:|--:|"
)
_BURST, _BUDGET, _LEAST_TURNS = 0.1, 3.0, 3


class Side:
    """Work that has been run once, which compiles it. Its warm time is for one of its `units`."""

    def __init__(self, work: Callable[[], Any], units: int = 1) -> None:
        self.work = work
        self.units = units
        self.first = self.seconds() * units

    def seconds(self) -> float:
        began = time.perf_counter()
        self.value = jax.block_until_ready(self.work())
        return (time.perf_counter() - began) / self.units


def medians(*sides: Side) -> list[float]:
    """The sides take turns, so that a machine whose speed drifts slows them alike."""
    times: list[list[float]] = [[] for _ in sides]
    turns, end = 0, time.perf_counter() + _BUDGET
    while turns < _LEAST_TURNS or time.perf_counter() < end:
        for side, own in zip(sides, times, strict=True):
            pause = time.perf_counter() + _BURST
            while time.perf_counter() < pause:
                own.append(side.seconds())
        turns += 1
    return [float(np.median(own)) for own in times]


def verdict(ours: float, theirs: float) -> str:
    ratio = max(ours, theirs) / min(ours, theirs)
    return f"{ratio:,.{1 if ratio < 10 else 0}f} times {'quicker' if ours <= theirs else 'slower'}"


def row(work: str, ours: Side, peer: str, theirs: Side, reference: Any = None) -> None:
    errors = [
        "" if reference is None else f"{np.max(abs(np.asarray(side.value) - reference)):.0e}" for side in (ours, theirs)
    ]
    seconds = medians(ours, theirs)
    times = [f"{time * 1e3:,.{2 if time < 0.1 else 0}f}" for time in seconds]
    print(
        "|",
        " | ".join([work, times[0], errors[0], f"{ours.first:.1f}", peer, times[1], errors[1], verdict(*seconds)]),
        "|",
        flush=True,
    )
