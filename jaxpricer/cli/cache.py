"""The per-user compilation cache."""

import os
import sys
from pathlib import Path

from jaxpricer.cli.terminal import say


def location() -> Path:
    if chosen := os.environ.get("JAXPRICER_CACHE_DIR"):
        return Path(chosen)
    root = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(root or Path.home() / ".cache") / "jaxpricer"


def enable(is_off: bool) -> None:
    """The cache holds machine code, so it is used only if nobody else can write to it."""
    from jaxpricer import kernel_cache

    kernel_cache.keep_in(None)
    if is_off:
        return
    try:
        folder = location()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        details = folder.stat()
    except (OSError, RuntimeError) as error:
        say(f"note: the compilation cache is off: {error}")
        return
    if hasattr(os, "getuid") and (details.st_uid != os.getuid() or details.st_mode & 0o022):
        say(f"note: the compilation cache is off, because others may write to {folder}")
        return
    kernel_cache.keep_in(folder)
