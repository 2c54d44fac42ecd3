"""A digest of the source that this process runs, for whatever outlives the process."""

import functools
import hashlib
from pathlib import Path
from typing import NamedTuple


class _Package(NamedTuple):
    folder: Path
    digest: str


_packages: dict[str, _Package] = {}


def note_package(name: str, init_file: str) -> None:
    """Called as a package is imported, before any of its modules can be."""
    folder = Path(init_file).parent
    _packages[name] = _Package(folder, _read_digest(folder))


def is_noted(module: str) -> bool:
    return module.partition(".")[0] in _packages


def digest_at_import(package: str) -> str:
    return _packages[package].digest


def is_unchanged(package: str) -> bool:
    """Modules load on first use, so after an edit the process may be running the old code, the new, or both."""
    return _read_digest(_packages[package].folder) == _packages[package].digest


def _read_digest(folder: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(folder.rglob("*.py"), key=Path.as_posix):
        try:
            source = file.read_bytes()
        except OSError:  # an editor's dangling link
            continue
        digest.update(source.replace(b"\r\n", b"\n") + b"\0")
    return digest.hexdigest()


@functools.cache
def describe_plugins() -> list[str]:
    """The installed packages that add models or products, with their versions."""
    from importlib import metadata

    entries = metadata.entry_points(group="jaxpricer.plugins")
    return sorted({f"{entry.dist.name} {entry.dist.version}" for entry in entries if entry.dist})
