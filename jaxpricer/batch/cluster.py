"""Parts on a dask.distributed cluster that shares the folder."""

import logging
import pickle
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from jaxpricer.batch.part import Part, Totals
from jaxpricer.errors import InputError

_CONNECT_SECONDS = 10


def _run(pickled: bytes) -> Totals:
    return pickle.loads(pickled).run()


def run_parts(address: str, parts: Iterator[Part], waiting: Callable[[], None]) -> Iterator[tuple[Part, Totals]]:
    """In the order in which they finish. The scheduler keeps each task, and gives a dead worker's to another."""
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask; install it with: pip install 'jaxpricer[dask]'") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"the scheduler at {address} cannot be reached: {error}") from None
    running: dict[Any, Part] = {}
    try:
        while True:
            workers = len(client.nthreads())
            while len(running) < 2 * max(workers, 1) and (part := next(parts, None)) is not None:
                with warnings.catch_warnings(action="ignore"):  # a piece of the book is meant to be large
                    running[client.submit(_run, pickle.dumps(part), pure=False)] = part
            if not running:
                return
            if not workers:
                waiting()
            done = [future for future in running if future.done()]
            time.sleep(0 if done else 0.05)
            for future in done:
                yield running.pop(future), future.result()
    except InputError:
        raise
    except Exception as error:  # whatever a cluster may raise, the finished parts are safe
        raise InputError(f"the cluster at {address} failed: {error!r}; the same command resumes the batch") from None
    finally:
        client.close()
