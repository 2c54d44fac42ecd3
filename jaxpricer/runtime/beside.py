"""Work for a second core while the first waits for XLA."""

import collections
import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

_WAITING = contextvars.ContextVar[list[Callable[[], object]]]("work that waits for a compilation")
_IS_HELPING = contextvars.ContextVar("whether another thread works beside this one", default=False)


@contextlib.contextmanager
def beside_compilation(*works: Callable[[], object], helps: bool = True) -> Iterator[None]:
    """If this thread has to compile a kernel, another does the works meanwhile; and if it `helps`, this one joins in.

    They are done only for what they compile, so their results and errors are dropped. Within such work, or beside it,
    both cores are busy, and so no more is started.
    """
    if not works or _IS_HELPING.get():
        yield
        return
    left = collections.deque(works)

    def work_through() -> None:
        while left:
            with contextlib.suppress(Exception):
                left.popleft()()

    with ThreadPoolExecutor(1) as beside:
        helping = _IS_HELPING.set(True)
        context = contextvars.copy_context()
        waiting: list[Callable[[], object]] = [lambda: beside.submit(context.run, work_through)]
        token = _WAITING.set(waiting)
        try:
            yield
            if helps and not waiting:
                work_through()
        finally:
            left.clear()
            _WAITING.reset(token)
            _IS_HELPING.reset(helping)


def start_waiting_work() -> None:
    """Called as a compilation begins."""
    if waiting := _WAITING.get(None):
        waiting.pop()()
