"""The per-user cache folder: JAX's persistent cache for machine code, and ours for traced programs."""

import contextlib
import hashlib
import os
import platform
import sys
import time
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxpricer.core.errors import InputError
from jaxpricer.core.types import FilePath
from jaxpricer.runtime import traces

_MOST_FILES = 1024
_CLOCK_TICK = 2.0  # seconds, by which a file system may round a time down
_SHORTEST_COMPILATION = 0.05  # seconds; loading a kernel takes about as long

_our_jax_folder: str | None = None


def enable_cache(folder: FilePath | None = None) -> Path:
    """Keep traced and compiled code on disk, so that later processes start in a fraction of the time.

    It turns on JAX's persistent compilation cache, unless that has a folder already, and stores each kernel's traced
    program beside it. The command does this by itself. The folder may be deleted at any time.

    Args:
        folder: By default `$JAXPRICER_CACHE_DIR`, or else `jaxpricer` in the user's cache folder.

    Returns:
        The folder.

    Raises:
        InputError: If the folder cannot be made, or others may write to it. Entries are code.

    Examples:
        >>> import jaxpricer as jp
        >>> jp.enable_cache().is_dir()
        True
    """
    try:
        root = _default_folder() if folder is None else Path(folder).absolute()
        _make_private(root, forbidden=0o022)
        # Nobody else may even enter this one, so the modes of the files within do not matter.
        entries = root / f"code-{_processor_digest()}"
        _make_private(entries, forbidden=0o077)
    except (OSError, RuntimeError) as error:
        raise InputError(f"the cache folder cannot be used: {error}") from None
    _drop_least_used(entries)
    _drop_damaged(entries)
    traces.keep_in(entries)
    _point_jax_at(str(entries))
    return root


def disable_cache() -> None:
    """Undo `enable_cache`. A folder that the user gave JAX stays in use."""
    traces.keep_in(None)
    _point_jax_at(None)


def _point_jax_at(folder: str | None) -> None:
    global _our_jax_folder
    current = jax.config.values["jax_compilation_cache_dir"]
    if current == folder or (current and current != _our_jax_folder):
        return
    _our_jax_folder = folder
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _SHORTEST_COMPILATION)
    compilation_cache.reset_cache()


def _default_folder() -> Path:
    if chosen := os.environ.get("JAXPRICER_CACHE_DIR"):
        return Path(chosen).absolute()
    root = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(root or Path.home() / ".cache") / "jaxpricer"


def _make_private(folder: Path, forbidden: int) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    details = folder.stat()
    if hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & forbidden):
        raise InputError(f"others may write to the cache folder {folder}")


def _processor_digest() -> str:
    """Machines with other processors may share a home folder, and cannot run each other's code."""
    features = [platform.node()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        features = sorted({line for line in lines if line.startswith(("flags", "Features"))}) or features
    return hashlib.sha256("".join(features).encode()).hexdigest()[:12]


def _drop_least_used(folder: Path) -> None:
    """JAX's own size limit stops all later writes if a process is killed in the middle of one."""
    with contextlib.suppress(OSError):
        files = list(folder.iterdir())
        if len(files) > _MOST_FILES:
            files.sort(key=lambda file: file.stat().st_atime)
            for file in files[:-_MOST_FILES]:
                file.unlink()


def _drop_damaged(folder: Path) -> None:
    """JAX never replaces an entry that a killed process cut short. Each is tried in the run after its last write."""
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return
    with contextlib.suppress(OSError):
        stamp = folder / "checked"
        last_check = stamp.stat().st_mtime if stamp.exists() else 0.0
        began = time.time()
        entries = [file for file in folder.glob("*-cache") if file.stat().st_mtime >= last_check]
        for file in entries:
            try:
                decompress_executable(file.read_bytes())
            except Exception:  # of zlib or of Zstandard
                file.unlink()
        if entries:
            stamp.touch()
            os.utime(stamp, (began, began - _CLOCK_TICK))
