"""Compiled kernels on disk, for the command.

JAX's own cache is keyed by the traced code, so it spares no tracing. This one is keyed by the source and the shapes.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxpricer.atomic import atomic_path

_MOST_KEPT = 256
_DIGEST_BYTES = 32
_folder: Path | None = None


def keep_in(folder: Path | None) -> None:
    """Entries hold machine code, so nobody else may be able to write to the folder."""
    global _folder
    _folder = folder


def fetch(function: Callable[..., Any], signature: Any, build: Callable[[], Any]) -> Any:
    """The executable that `build` makes. The function's source and the signature's `repr` must determine it."""
    if _folder is None:
        return build()
    sources = [_source(package) for package in ("jaxpricer", function.__module__.partition(".")[0])]
    with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
        key = repr((function.__module__, function.__qualname__, signature, sources, _machine()))
    if " at 0x" in key:  # an address says nothing of what another process keeps there
        return build()
    path = _folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"
    if (executable := _load(path)) is None:
        _save(executable := build(), path)
    return executable


@functools.cache
def _source(package: str) -> str:
    files = sorted(Path(sys.modules[package].__path__[0]).rglob("*.py"))
    return hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()


@functools.cache
def _machine() -> list[Any]:
    """All else that the code depends on. Machines with other processors may share the folder."""
    processor = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = sorted({line for line in lines if line.startswith(("flags", "Features"))}) or processor
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX_")))
    devices = [(device.client.platform_version, device.device_kind) for device in jax.devices()]
    return [sys.version, jax.__version__, jaxlib.__version__, np.__version__, processor, settings, devices]


def _load(path: Path) -> Any:
    """None for an entry that is missing or damaged, which only costs a compilation."""
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST_BYTES:]).digest() != content[:_DIGEST_BYTES]:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        (code, takes, gives), ids = pickle.loads(content[_DIGEST_BYTES:])
        devices = [device for device in jax.devices() if device.id in ids]
        return serialize_executable.deserialize_and_load(code, takes, gives, execution_devices=devices)
    except (OSError, RuntimeError):
        return None


def _save(executable: Any, path: Path) -> None:
    """And drop the entries that have gone unused for longest. A full disk is no reason to lose the result."""
    with contextlib.suppress(OSError, RuntimeError, ValueError):
        ids = {device.id for place in jax.tree.leaves(executable.output_shardings) for device in place.device_set}
        content = pickle.dumps((serialize_executable.serialize(executable), ids))
        with atomic_path(path) as partial:
            partial.write_bytes(hashlib.sha256(content).digest() + content)
        for old in sorted(path.parent.glob("*.kernel"), key=lambda entry: -entry.stat().st_mtime)[_MOST_KEPT:]:
            old.unlink()
