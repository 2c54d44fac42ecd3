"""Where a call will run, and how much work one launch should hold there."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import NamedTuple

import jax


class WorkSizes(NamedTuple):
    """They decide how work is cut into launches, and never what it computes."""

    paths_at_once: int
    """How many simulated paths take each step together. One chunk always does."""
    pde_rows: tuple[int, ...]
    """The numbers of expiries whose PDEs an eager call may solve together."""
    traced_pde_rows: int
    """The most that a traced call does."""
    grid_lanes: int
    """How many trades are solved side by side on grids of one state variable."""
    wide_grid_lanes: int
    """And on those of more."""


CPU_SIZES = WorkSizes(paths_at_once=1, pde_rows=(1,), traced_pde_rows=4, grid_lanes=32, wide_grid_lanes=1)
"""Small enough to stay in a core's cache. LLVM unrolls a loop over 16 lanes, and then leaves it scalar."""
ACCELERATOR_SIZES = WorkSizes(
    paths_at_once=2**17, pde_rows=(4, 16, 64), traced_pde_rows=64, grid_lanes=512, wide_grid_lanes=64
)
"""Wide, since there a launch costs more than its arithmetic."""

_CHOSEN_SIZES = contextvars.ContextVar[WorkSizes | None]("the sizes that stand in for the device's", default=None)


def platform() -> str:
    """That of `jax.default_device` if one is set, which need not be the default backend's."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None:
        return jax.default_backend()
    return chosen if isinstance(chosen, str) else chosen.platform


def local_devices() -> list[jax.Device]:
    """Those among which work may be shared: the default device alone if it is one in particular."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def work_sizes() -> WorkSizes:
    return _CHOSEN_SIZES.get() or (CPU_SIZES if platform() == "cpu" else ACCELERATOR_SIZES)


@contextlib.contextmanager
def using_sizes(sizes: WorkSizes) -> Iterator[None]:
    """Another device's sizes on this one, by which a CPU can test an accelerator's."""
    token = _CHOSEN_SIZES.set(sizes)
    try:
        yield
    finally:
        _CHOSEN_SIZES.reset(token)
