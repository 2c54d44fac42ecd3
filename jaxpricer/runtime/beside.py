"""Work for the other cores: a share of some calls, or what can be done while the first waits for XLA."""

import collections
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from jaxpricer.runtime import devices

Result = TypeVar("Result")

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
        waiting: list[Callable[[], object]] = [lambda: beside.submit(context.run, _in_64_bits, work_through)]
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


def on_all_cores(works: Sequence[Callable[[], Result]], threads: int) -> list[Result]:
    """This thread and some helpers each take the next work that is left, so none waits for a helper that is busy."""
    left = collections.deque(enumerate(works))
    results: dict[int, Result] = {}

    def work_through() -> None:
        try:
            while True:
                try:
                    number, work = left.popleft()
                except IndexError:
                    return
                results[number] = work()
        finally:
            left.clear()

    helpers = [_helpers().submit(_in_64_bits, work_through) for _ in range(threads - 1)]
    work_through()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [results[number] for number in range(len(works))]


def on_all_devices(works: Sequence[Callable[[], Result]]) -> list[Result]:
    """The works are dealt to the local devices in turn. On a CPU they share all its cores."""
    places = devices.local_devices()
    threads = devices.cores() if devices.platform() == "cpu" else len(places)
    if len(places) == 1:
        return on_all_cores(works, threads)

    def on_device(number: int) -> Result:
        with jax.default_device(places[number % len(places)]):
            return works[number]()

    return on_all_cores([functools.partial(on_device, number) for number in range(len(works))], threads)


def started(work: Callable[[], Result]) -> Callable[[], Result]:
    """On a thread of its own. The function that it returns waits for the result."""
    thread = ThreadPoolExecutor(1)
    future = thread.submit(contextvars.copy_context().run, lambda: _in_64_bits(work))
    thread.shutdown(wait=False)
    return future.result


def _in_64_bits(work: Callable[[], Result]) -> Result:
    """A caller's 64-bit scope does not reach other threads."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return work()
    with jax.enable_x64(True):
        return work()


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    """They are kept, since starting a thread takes as long as a small grid."""
    return ThreadPoolExecutor(devices.cores(), thread_name_prefix="jaxpricer")
