"""What commands show: tables on standard output, and progress and messages on standard error."""

import contextlib
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import typer

from jaxpricer.core.errors import InputError, PricingError
from jaxpricer.core.notices import collecting_notices
from jaxpricer.runtime.waiting import longest_wait

if TYPE_CHECKING:
    import polars as pl

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_MOST_ROWS = 1000
_PADDING = 3
_ROW_NUMBER_WIDTH = 8
_SECONDS_TO_THE_FIRST_LINE = 2
_SECONDS_BETWEEN_LINES = 5
_LONG_WAIT_SECONDS = 0.7
_MOMENT_SECONDS = 0.2

_announces_waits = False


def plain(text: object) -> str:
    """Users' text, with nothing that a terminal would obey."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), str(text))


def say(message: object) -> None:
    print(plain(message), file=sys.stderr, flush=True)


def note(notice: str) -> None:
    say(f"note: {notice}")


@contextlib.contextmanager
def exit_codes() -> Iterator[None]:
    """One message and no traceback: 2 for unusable input, and 1 for prices that fail."""
    try:
        with collecting_notices() as notices:
            yield
        for notice in notices:
            note(notice)
    except (InputError, PricingError) as error:
        say(f"error: {error}")
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def announce_waits() -> None:
    """From now on, a wait is named even while no progress is made. It is for a process that is the command's own."""
    global _announces_waits
    _announces_waits = True


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[..., None]]:
    """Yields `tell(text, done=None, total=None)`. Away from a terminal it writes a line every few seconds."""
    if not sys.stderr.isatty():
        lines = _ProgressLines(description)
        with _every_moment(lines.write_if_due):
            yield lines.tell
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    text_column = TextColumn("{task.description}{task.fields[wait]}", markup=False)
    columns = SpinnerColumn(), text_column, BarColumn(20), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as display:
        task = display.add_task(description, total=None, wait="")

        def update(text: str, done: float | None = None, total: float | None = None) -> None:
            display.update(task, description=plain(text), completed=done, total=total)

        def show_wait() -> None:
            reason = _long_wait()
            display.update(task, wait="" if reason is None else f": {reason}")

        with _every_moment(show_wait):
            yield update


class _ProgressLines:
    def __init__(self, description: str) -> None:
        self.description = description
        self.text: str | None = None
        self.written: str | None = None
        self.due = time.monotonic() + (_SECONDS_TO_THE_FIRST_LINE if _announces_waits else _SECONDS_BETWEEN_LINES)

    def tell(self, text: str, done: float | None = None, total: float | None = None) -> None:
        self.text = text
        self.write_if_due()

    def write_if_due(self) -> None:
        text = _long_wait() or self.text
        if text is not None and text != self.written and time.monotonic() > self.due:
            self.due = time.monotonic() + _SECONDS_BETWEEN_LINES
            self.written = text
            say(f"{self.description}: {text}")


def _long_wait() -> str | None:
    """A kernel that the cache holds is ready before it would be named."""
    wait = longest_wait()
    return wait.reason if wait is not None and time.monotonic() - wait.began > _LONG_WAIT_SECONDS else None


@contextlib.contextmanager
def _every_moment(act: Callable[[], None]) -> Iterator[None]:
    if not _announces_waits:
        yield
        return
    is_over = threading.Event()

    def repeat() -> None:
        while not is_over.wait(_MOMENT_SECONDS):
            act()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_over.set()
        thread.join()


def show(frame: "pl.DataFrame") -> None:
    """A table on a terminal, and CSV in a pipe. No number is cut short to fit the screen."""
    from jaxpricer.files.tables.writer import to_csv

    if not sys.stdout.isatty():
        sys.stdout.buffer.write(to_csv(frame).encode())
        sys.stdout.flush()
        return
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    if "reason" in frame.columns and frame["reason"].is_null().all():
        frame = frame.drop("reason")
    console = Console()
    shown = frame.head(_MOST_ROWS)
    pages = _pages([_cells(column) for column in shown], console.width)
    for page in pages:
        if len(pages) > 1:
            page.insert(0, ["row", *map(str, range(1, len(shown) + 1))])
        names, *rows = zip(*page, strict=True)
        table = Table(box=box.SIMPLE_HEAD, show_edge=False)
        for name in names:
            table.add_column(Text(name), justify="right", overflow="fold")
        for row in rows:
            table.add_row(*map(Text, row))
        console.print(table)
        if len(pages) > 1:
            console.line()
    if len(frame) > _MOST_ROWS:
        say(f"The first {_MOST_ROWS} of {len(frame)} rows are shown; -o FILE writes them all.")


def _cells(column: "pl.Series") -> list[str]:
    """Under the column's name."""
    from jaxpricer.files.tables.cells import as_text

    if not column.dtype.is_float():
        return [plain(column.name), *map(plain, as_text(column).fill_null(""))]
    digits = ".2g" if column.name == "error" else ".8g"
    return [plain(column.name), *("" if value is None else format(value, digits) for value in column)]


def _pages(columns: list[list[str]], screen_width: int) -> list[list[list[str]]]:
    """Columns that do not fit go on in further tables, under the same row numbers."""
    pages: list[list[list[str]]] = []
    room = 0
    for cells in columns:
        width = max(map(len, cells)) + _PADDING
        if not pages or width > room:
            pages.append([])
            room = screen_width - _ROW_NUMBER_WIDTH
        pages[-1].append(cells)
        room -= width
    return pages
