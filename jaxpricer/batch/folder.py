"""A batch's folder: its manifest, and the record of each finished part. docs/batch.md gives the format."""

import contextlib
import dataclasses
import errno
import hashlib
import json
from collections.abc import Collection, Iterator
from importlib import metadata
from pathlib import Path
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import filelock
import jax

import jaxpricer
from jaxpricer.core.errors import InputError
from jaxpricer.core.types import FilePath
from jaxpricer.runtime import atomic, sources

FORMAT = 1
_LOCK = ".lock"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)

Total: TypeAlias = dict[str, str | float | None]
"""A scenario's label, its counts of trades and failures, and a sum for each column."""


class Fingerprint(NamedTuple):
    sha256: str
    lines: int


def fingerprint(path: FilePath) -> Fingerprint:
    digest = hashlib.sha256()
    lines = 0
    try:
        with Path(path).open("rb") as file:
            if not file.seekable():
                raise InputError(f"{path}: is a pipe, but a batch must be able to read its input again")
            while block := file.read(2**22):
                digest.update(block)
                lines += block.count(b"\n")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return Fingerprint(digest.hexdigest(), lines)


def running_code() -> str:
    """What makes this process's prices. The version alone would miss a checkout that has moved on."""
    source = sources.digest_at_import("jaxpricer")[:12]
    calendars = f"holidays {metadata.version('holidays')}"
    plugins = "".join(f", {plugin}" for plugin in sources.describe_plugins())
    return f"jaxpricer {jaxpricer.__version__} (source {source}), JAX {jax.__version__}, {calendars}{plugins}"


@dataclasses.dataclass(frozen=True)
class AnyInputs:
    """All that the caller gave which decides the results."""

    model: str


SomeInputs = TypeVar("SomeInputs", bound=AnyInputs)


@dataclasses.dataclass(frozen=True)
class Inputs(AnyInputs):
    trades: str
    scenarios: str | None
    method: str | dict[str, str]
    tolerance: float | None
    greeks: bool
    totals_only: bool
    part_rows: int
    reading: dict[str, str | None]
    fixings: str | None = None


class Record(NamedTuple):
    """What is kept of a finished part."""

    totals: list[Total]
    blanks: dict[str, int]
    """How many of its trades took each term's default among others that gave it."""
    code: str | None
    """None if a version wrote it that did not say."""
    unused: dict[str, int] | None = None
    """By header, how many gave a term that their type lacks."""


@dataclasses.dataclass(frozen=True)
class Folder(Generic[SomeInputs]):
    path: Path
    inputs: SomeInputs

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Start the folder, or take up one made from the same inputs. Any other is left as it is."""
        with contextlib.ExitStack() as stack:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                self._check_or_empty()  # before the lock, which would leave a file in it
                stack.enter_context(self._lock())
                if not self._check_or_empty():
                    self.write_manifest(None)
                self._remove_partial_files()
            except OSError as error:
                raise InputError(f"{self.path}: cannot be used as a folder: {error.strerror}") from None
            yield

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        lock = filelock.FileLock(self.path / _LOCK, blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            if _has_locks(self.path / _LOCK):
                raise InputError(f"{self.path}: another batch is writing to it") from None
        except NotImplementedError:  # some network file systems have no locks
            pass
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
        try:
            yield
        finally:
            lock.release()

    def _check_or_empty(self) -> bool:
        """Whether it has a manifest."""
        if (self.path / "manifest.json").exists():
            self.check()
            return True
        if any(entry.suffix != atomic.PARTIAL and entry.name != _LOCK for entry in self.path.iterdir()):
            raise InputError(f"{self.path}: is neither empty nor a batch's folder; choose another")
        return False

    def check(self) -> None:
        manifest = _read_object(self.path / "manifest.json")
        if not isinstance(stored := manifest.get("inputs"), dict):
            raise InputError(f"{self.path}: has no readable batch manifest; on a cluster, is the folder shared?")
        if manifest.get("format") != FORMAT:
            raise InputError(f"{self.path}: has format {manifest.get('format')!r}, but this version reads {FORMAT}")
        if changed := [name for name, value in dataclasses.asdict(self.inputs).items() if stored.get(name) != value]:
            raise InputError(f"{self.path}: was made from other inputs ({', '.join(changed)}); choose another folder")

    def clear_if_finished_with_others(self) -> None:
        """For results that a new run may replace. An unfinished one's work is never thrown away."""
        manifest = _read_object(self.path / "manifest.json")
        if manifest.get("complete") is True and manifest.get("inputs") != dataclasses.asdict(self.inputs):
            with contextlib.suppress(OSError), self._lock():  # `claimed` then says why it cannot be used
                self.tidy(())
                self.write_manifest(None)

    def write_manifest(self, parts: int | None) -> None:
        """With the number of parts, once all are finished."""
        manifest = {
            "format": FORMAT,
            "complete": parts is not None,
            "parts": parts,
            "code": running_code(),
            "inputs": dataclasses.asdict(self.inputs),
        }
        atomic.write_text(self.path / "manifest.json", json.dumps(manifest, indent=2) + "\n")

    def reopen(self) -> None:
        """Before a part is valued again, so that a crash cannot leave old totals beside new rows."""
        self.write_manifest(None)
        self.totals_path.unlink(missing_ok=True)

    def tidy(self, parts: Collection[str]) -> None:
        """Remove what a dead worker left, and the parts of other code that cut the book otherwise."""
        self._remove_partial_files()
        for file in [*self.path.glob("done/part-*.json"), *self.path.glob("parts/part-*.parquet")]:
            if file.stem not in parts:
                file.unlink()

    def _remove_partial_files(self) -> None:
        for leftover in self.path.rglob(f".*{atomic.PARTIAL}"):
            leftover.unlink(missing_ok=True)

    @property
    def totals_path(self) -> Path:
        return self.path / "totals.csv"

    def rows_path(self, part: str) -> Path:
        return self.path / "parts" / f"{part}.parquet"

    def _record_path(self, part: str) -> Path:
        return self.path / "done" / f"{part}.json"

    def _size_of_rows(self, part: str) -> int | None:
        return self.rows_path(part).stat().st_size if self.rows_path(part).exists() else None

    def forget(self, part: str) -> None:
        self._record_path(part).unlink(missing_ok=True)

    def write_record(self, part: str, record: Record) -> None:
        """After the part's rows, so that it vouches for them."""
        atomic.write_text(self._record_path(part), json.dumps({"bytes": self._size_of_rows(part), **record._asdict()}))

    def read_record(self, part: str) -> Record | None:
        """None unless the part is finished."""
        stored = _read_object(self._record_path(part))
        totals = stored.get("totals")
        if stored.get("bytes", -1) != self._size_of_rows(part) or not isinstance(totals, list):
            return None
        blanks, unused = (own if isinstance(own := stored.get(name), dict) else {} for name in ("blanks", "unused"))
        code = stored.get("code")
        return Record(totals, blanks, code if isinstance(code, str) else None, unused)


def _has_locks(path: Path) -> bool:
    """Older versions of filelock take a file system's want of locks for a lock that is held."""
    try:
        import fcntl

        with path.open("a") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except ImportError:
        return True
    except OSError as error:
        return error.errno not in _NO_LOCKS
    return True


def _read_object(path: Path) -> dict[str, object]:
    """Empty if the file is missing or damaged."""
    try:
        content = json.loads(path.read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
