"""A batch's folder: its manifest, and the record of each finished part. docs/batch.md gives the format."""

import contextlib
import dataclasses
import hashlib
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxpricer import atomic
from jaxpricer.errors import InputError

FORMAT = 1


def fingerprint(path: str | os.PathLike[str]) -> tuple[str, int]:
    """A file's SHA-256, and its number of lines."""
    digest, lines = hashlib.sha256(), 0
    try:
        with Path(path).open("rb") as file:
            if not file.seekable():
                raise InputError(f"{path}: is a pipe, but a batch must be able to read its input again")
            while block := file.read(2**22):
                digest.update(block)
                lines += block.count(b"\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return digest.hexdigest(), lines


@dataclasses.dataclass(frozen=True)
class Folder:
    path: Path
    inputs: dict[str, Any]
    """All that decides the results."""

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Start the folder, or take up one made from the same inputs. Any other is left as it is."""
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                if sys.platform != "win32":
                    stack.callback(os.close, handle := os.open(self.path, os.O_RDONLY))
                    self._lock(handle)
                if (self.path / "manifest.json").exists():
                    self.check()
                elif any(entry.suffix != atomic.PARTIAL for entry in self.path.iterdir()):
                    raise InputError(f"{self.path}: is neither empty nor a batch's folder; choose another")
                else:
                    self.write_manifest(None)
                self.sweep()
            except OSError as error:
                raise InputError(f"{self.path}: cannot be used as a folder: {error.strerror}") from None
            yield

    def sweep(self) -> None:
        for leftover in self.path.rglob(f".*{atomic.PARTIAL}"):
            leftover.unlink(missing_ok=True)

    def _lock(self, handle: int) -> None:
        import fcntl

        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self.path}: another batch is writing to it") from None
        except OSError:  # some network file systems have no locks
            pass

    def check(self) -> None:
        manifest = _read(self.path / "manifest.json")
        if not isinstance(manifest, dict) or not isinstance(manifest.get("inputs"), dict):
            raise InputError(f"{self.path}: has no readable batch manifest; on a cluster, is the folder shared?")
        if manifest.get("format") != FORMAT:
            raise InputError(f"{self.path}: has format {manifest.get('format')!r}, but this version reads {FORMAT}")
        if changed := [name for name, value in self.inputs.items() if manifest["inputs"].get(name) != value]:
            raise InputError(f"{self.path}: was made from other inputs ({', '.join(changed)}); choose another folder")

    def write_manifest(self, parts: int | None) -> None:
        manifest = {"format": FORMAT, "complete": parts is not None, "parts": parts, "inputs": self.inputs}
        atomic.write_text(self.path / "manifest.json", json.dumps(manifest, indent=2) + "\n")

    def rows_of(self, part: str) -> Path:
        return self.path / "parts" / f"{part}.parquet"

    def record(self, part: str, totals: list[dict[str, Any]]) -> None:
        """Written after the part's rows, so that it vouches for them."""
        size = None if self.inputs["totals_only"] else self.rows_of(part).stat().st_size
        atomic.write_text(self.path / "done" / f"{part}.json", json.dumps({"bytes": size, "totals": totals}))

    def recorded(self, part: str) -> list[dict[str, Any]] | None:
        record, rows = _read(self.path / "done" / f"{part}.json"), self.rows_of(part)
        size = rows.stat().st_size if rows.exists() else None
        return record["totals"] if isinstance(record, dict) and record.get("bytes", -1) == size else None


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return None
