"""Parts on a dask.distributed cluster that shares the folder."""

import logging
import math
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Protocol, TypeVar

from jaxpricer.batch.folder import Record, running_code
from jaxpricer.core.errors import InputError

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10
_POLL_SECONDS = 0.05
_QUEUED_FOR_EACH_WORKER = 2
_LOOK_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 20.0
_MORE_MEMORY = "start the workers with --memory-limit 0, or with a higher limit"


class _Work(Protocol):
    def run(self) -> Record: ...


Part = TypeVar("Part", bound=_Work)


def run_parts(
    address: str, parts: Iterator[Part], waiting: Callable[[str], None], notify: Callable[[str], None]
) -> Iterator[tuple[Part, Record]]:
    """In the order in which they finish. The scheduler keeps each task, and gives a dead worker's to another."""
    client = _connect(address)
    task = _task_for(running_code())
    running: dict[Future, Part] = {}
    pauses = _Pauses(client, notify)
    try:
        client.run(task, None)  # those that join later are checked with their first part
        while True:
            workers = len(client.nthreads())
            while len(running) < _QUEUED_FOR_EACH_WORKER * max(workers, 1) and (part := next(parts, None)) is not None:
                with warnings.catch_warnings(action="ignore"):  # a piece of the book is meant to be large
                    running[client.submit(task, pickle.dumps(part), pure=False)] = part
            if not running:
                return
            if not workers:
                waiting("waiting for a worker")
            pauses.look()
            finished = [future for future in running if future.done()]
            if not finished:
                time.sleep(_POLL_SECONDS)
            for future in finished:
                yield running.pop(future), future.result()
    except InputError:
        raise
    except Exception as error:  # whatever a cluster may raise, the finished parts are safe
        cause = error if isinstance(error, RuntimeError) else repr(error)
        raise InputError(f"the cluster at {address} failed: {cause}; the same command resumes the batch") from None
    finally:
        client.close()


class _Pauses:
    """Dask pauses a worker whose memory nears its limit, and says so only in that worker's log."""

    def __init__(self, client: "Client", notify: Callable[[str], None]) -> None:
        self.client = client
        self.notify = notify
        self.named: set[str] = set()
        self.looked_at = -math.inf
        self.ran_at = time.monotonic()

    def look(self) -> None:
        now = time.monotonic()
        if now - self.looked_at < _LOOK_SECONDS:
            return
        self.looked_at = now
        workers = self.client.run_on_scheduler(
            lambda dask_scheduler: {address: worker.status.name for address, worker in dask_scheduler.workers.items()}
        )
        paused = {address for address, status in workers.items() if status == "paused"}
        for address in sorted(paused - self.named):
            self.notify(f"the worker {address} is paused for lack of memory; {_MORE_MEMORY}")
        self.named |= paused
        if not paused or len(paused) < len(workers):
            self.ran_at = now
        elif now - self.ran_at > _LONGEST_PAUSE_SECONDS and not any(self.client.call_stack().values()):
            raise RuntimeError(f"every worker is paused for lack of memory; {_MORE_MEMORY}")


def _connect(address: str) -> "Client":
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install it with: pip install 'jaxpricer[dask]'") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"the scheduler at {address} cannot be reached: {error}") from None


def _task_for(expected: str) -> Callable[[bytes | None], Record | None]:
    """A closure travels whole, so it runs on a worker with any version, and can say which that is."""

    def check_and_run(pickled_part: bytes | None) -> "Record | None":
        import socket

        try:
            from jaxpricer.batch.folder import running_code

            found = running_code()
        except ImportError:
            found = "an older jaxpricer, or none"
        if found != expected:
            raise RuntimeError(
                f"a worker on {socket.gethostname()} runs {found}, but this process runs {expected}; install the same "
                "version on every machine, and restart the workers"
            )
        return None if pickled_part is None else pickle.loads(pickled_part).run()

    return check_and_run
